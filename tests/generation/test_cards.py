import pytest

from homer_hep import HomerError
from homer_hep.cards.card import read_card
from homer_hep.cards.pythia import configured
from homer_hep.generation.eventloop import EventSource
from homer_hep.generation.job import Job
from homer_hep.generation.unusedlines import without_effect


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("StringZ:aLund = 0.3 StringZ:bLund = 0.5", "skip StringZ:bLund"),
        ("StringZ:aLund = 0.3; StringZ:bLund = 0.5", "skip StringZ:bLund"),
        ("23:onMode = off 23:onIfAny = 5", "skip 23:onIfAny"),
        ("PDF:pSet = 13 Tune:ee = 3", "skip Tune:ee"),
        ("Random:seed = 1 StringZ:bLund = 0.5", "skip StringZ:bLund"),
        ("Beams:eCM = 13 TeV", "skip TeV"),
        ("Beams:eCM = 2 * 45.6", r"skip \* 45.6"),
        ("23:onIfAny = 1, 2, 3", "between spaces"),
        ("111:mayDecay = of", "on or off"),
        ("5:m0 = heavy", "a number"),
        ("Homer:partonIds = 2, -2", "in braces"),
        ("Merging:Process = p p > e+ e-", "without spaces"),
        ("UncertaintyBands:List = up fsr:muRfac=2", "in braces"),
        ("UncertaintyBands:List = {up fsr:muR=2}", "no variation fsr:muR. Did you mean fsr:muRfac"),
        ("VariationFrag:list = {soft frag:aLund=0.5 stiff frag:aLund=0.9}", "stiff.*comma"),
        ("VariationFrag:list = {soft frag:aLund=0,5}", "commas only between groups"),
        ("VariationFrag:list = {a frag:aLund=0.5, A frag:aLund=0.9}", "two groups"),
        ("ParticleDecays:allowPhotonRadiation = on", "HadronLevel:QED"),
        ("StringZ:deriveBLund = on", "Write StringZ:deriveLundPars = 1"),
        ("StringPT:expNSP = 0.2", "Remove this line"),
        ("StringPT:mT2suppression = on", "none does what it did"),
        ("include = nowhere.cmnd", "no such file"),
        ("StringZ:aLund = 0.3\nTune:ee = 7", "Tune:ee = 7' undoes .*aLund"),
        ("StringZ:aLund = 0.3\ninclude = tunes/Monash2013.cmnd", "Monash2013.cmnd' undoes .*aLund"),
        ("Tune:ee = 3\nTune:pp = 14", "Tune:pp = 14' undoes .*Tune:ee = 3"),
        ("Tune:ee = 7\nTune:pp = 5", "Tune:pp = 5' undoes .*Tune:ee = 7"),
        ("POWHEG:veto = 1", "POWHEG:veto does nothing without its hook"),
        ("ResonanceDecayFilter:filter = on", "filter does nothing without its hook"),
        ("JetMatching:merge = on", "needs Les Houches events"),
        ("Merging:doUserMerging = on", "MergingHooks"),
        ("Merging:doUMEPSSubt = on", "one term of a sum"),
        ("Init:plugins = {libnowhere.so::Hook}", "libnowhere.so"),
        ("VariationFrag:list = {v frag:aLund=0.5}\nStringZ:useNonstandardB = on", "useNonstandardB"),
        ("VariationFrag:list = {v frag:aLund=0}", "above 0"),
    ],
)
def test_what_pythia_would_drop_is_refused(line, message):
    with pytest.raises(HomerError, match=message):
        EventSource(read_card("z-pole", [line]), histories=False)


def test_ordinary_lines_take_effect():
    lines = [
        "StringZ:aLund = 0.2",
        "Tune:pp = 5",
        "Tune:ee = 7",
        "StringZ:aLund 0.3 softer than Monash",
        "Beams:eCM = 91.2 GeV",
        "Random:setSeed = 10",
        "/* old */ StringZ:bLund = 0.5",
        "UncertaintyBands:List = {\n up  fsr:muRfac = 2,\n# none fsr:cNS=0,\n down fsr:muRfac=0.5 }",
        "15:addChannel = 1 0.1 0 16 -211",
    ]
    pythia = configured(read_card("z-pole", lines))
    assert [pythia.parm(name) for name in ("StringZ:aLund", "StringZ:bLund", "Beams:eCM")] == [0.3, 0.5, 91.2]
    assert pythia.settings.wvec("UncertaintyBands:List") == ["up fsr:muRfac=2", "down fsr:muRfac=0.5"]


def test_includes_nest_and_are_found_beside_their_card(tmp_path, monkeypatch):
    (tmp_path / "my tunes").mkdir()
    (tmp_path / "run.cmnd").write_bytes(
        "! Réglages\ninclude = my tunes/a.cmnd ! 5 µm\nStringPT:sigma = 0.3\n".encode("latin-1")
    )
    (tmp_path / "my tunes/a.cmnd").write_text("StringZ:aLund = 0.1\ninclude b.cmnd\nStringPT:sigma = 0.2\n")
    (tmp_path / "my tunes/b.cmnd").write_text("include = tunes/Monash2013-ee.cmnd\nStringZ:aLund = 0.4\n")
    pythia = configured(read_card(tmp_path / "run.cmnd"))
    assert (pythia.parm("StringZ:aLund"), pythia.parm("StringPT:sigma")) == (0.4, 0.3)

    (tmp_path / "my tunes/b.cmnd").write_text("include = ../run.cmnd\n")
    with pytest.raises(HomerError, match=r"b\.cmnd, line 1.*include itself"):
        read_card(tmp_path / "run.cmnd")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "b.cmnd").write_text("StringZ:aLund = 0.5\n")
    with pytest.raises(HomerError, match="which differ"):
        read_card("run.cmnd")


def test_lines_without_effect_are_named():
    idle = ["Beams:eA = 100", "Random:seed = 5", "StringZ:bLund = 0.5", "UncertaintyBands:List = {up fsr:muRfac=2}"]
    busy = ["StringZ:deriveLundPars = 1", "StringZ:avgZLund = 0.5", "Main:numberOfEvents = 10", "StringPT:sigma = .3"]
    job = Job(read_card("z-pole", idle + busy), 1, 0, 1, False, 60)
    cautions = without_effect(job, 10, EventSource(job.commands, histories=False).generator.settings)
    assert sorted(caution.split("'")[1] for caution in cautions) == sorted(idle)


def test_a_prepare_function_cannot_displace_the_history_hook():
    source = EventSource(read_card("shower"), histories=True, prepare=lambda pythia: pythia.setUserHooksPtr(None))
    assert source.next() and len(source.histories.breaks) > 3
