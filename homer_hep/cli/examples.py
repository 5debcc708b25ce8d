"""The examples that end each command's `--help`. The tests run them in this order, in one folder."""

EXAMPLES = {
    "generate": [
        "homer-hep generate z-pole -n 200000 --seed 1 -o sim",
        'homer-hep generate z-pole -n 200000 --seed 2 --set "StringZ:aLund = 0.5" --no-histories -o data',
    ],
    "recover": ["homer-hep recover events.hepmc3 --generated-with monash -o recovered"],
    "observables": ["homer-hep observables sim -o sim/observables"],
    "fit": [
        "homer-hep fit --sim sim --data data --holdout 0.5 -o model",
        "homer-hep fit --sim sim --data data --model lund -o lund-model",
    ],
    "scan": ["homer-hep scan --sim sim --data data --sigma 0.05 --sigma 0.1 --epochs 2 -o scan"],
    "attach": [
        "homer-hep attach lep events.hepmc3 --generated-with monash --uncertainty-only -o uncertainty",
        "homer-hep attach model sim -o weights",
        "homer-hep attach exact:a=0.5 sim -o exact-weights",
        "homer-hep attach model sim --jets AntiKt -o jet-weights",
    ],
    "process": ["homer-hep process charged_spectra sim --weights weights -o spectra.root"],
    "plot": ["homer-hep plot spectra.root --breakdown -o plots"],
    "report": ["homer-hep report model --sim sim --data data -o report"],
    "report-jets": ["homer-hep report-jets lep --sim dijets --data ATLAS_2019_I1740909.yoda.gz -o jet-report"],
    "plugin build": ["homer-hep plugin build"],
    "export": [
        "homer-hep export model --format card -o model.cmnd",
        "homer-hep export model --format correctionlib -o jets.json",
    ],
    "inspect": ["homer-hep inspect model"],
    "run": ["homer-hep run study.toml"],
    "demo": ["homer-hep demo"],
}
