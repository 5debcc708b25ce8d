"""The `attach` command."""

import re
from typing import Annotated, Any

from typer import Argument, Option

import homer_hep
from homer_hep.cli import options as o
from homer_hep.cli import printing
from homer_hep.cli.startup import without_numba_extensions
from homer_hep.errors import HomerError

_JOIN, _PARTICLES = "Ntuples with event ids", "Ntuples with generator particles"
_JETS, _RECORD = "A weight for each jet", "Files with a whole event record: HepMC, Delphes, EDM4hep"


@without_numba_extensions()
def attach(
    model: Annotated[
        str,
        Argument(
            help="lep, a fitted model's folder, other settings as exact:a=0.3,b=0.9, or a TOML file of variations."
        ),
    ],
    inputs: o.Inputs,
    output: o.Folder,
    tree: o.Tree = None,
    per_break: Annotated[
        bool, Option("--per-break", help="Also store the logarithm of each string break's weight.")
    ] = False,
    uncertainty_only: Annotated[
        bool, Option("--uncertainty-only", help="Keep the nominal weight at 1, and vary about the sample's own tune.")
    ] = False,
    linear: Annotated[
        bool, Option("--linear", help="Weights of first order, 1 ± s, which serve whole pp events and any observable.")
    ] = False,
    all_breaks: Annotated[
        bool, Option("--all-breaks", help="With --linear, keep the breaks beyond |η| = 4, for forward observables.")
    ] = False,
    ignore_setting: o.IgnoreSetting = None,
    generated_with: Annotated[str | None, Option(help=o.TUNE_HELP, metavar="TUNE", rich_help_panel=_RECORD)] = None,
    trust_tune: Annotated[bool, Option("--trust-tune", help=o.TRUST_HELP, rich_help_panel=_RECORD)] = False,
    pythia_version: Annotated[str | None, Option(help=o.VERSION_HELP, rich_help_panel=_RECORD)] = None,
    write_hepmc: Annotated[
        bool,
        Option("--write-hepmc", help="Also copy each HepMC file, with the weights added.", rich_help_panel=_RECORD),
    ] = False,
    jets: Annotated[
        str | None,
        Option(
            help="Weigh each jet of this collection, such as Jet. AntiKt clusters jets above 20 GeV itself.",
            rich_help_panel=_JETS,
        ),
    ] = None,
    jet_radius: Annotated[
        float | None,
        Option(
            help="The radius of the jets.",
            show_default="found from their name, or from the jets",
            rich_help_panel=_JETS,
        ),
    ] = None,
    jet_branch: Annotated[
        list[str] | None, Option(help="The branch with the jets' pt, eta or phi, as pt=jetPt.", rich_help_panel=_JETS)
    ] = None,
    normalise: Annotated[
        str | None,
        Option(
            help="How the mean weight is set to 1 at each pT: auto, none, or as in this folder of earlier weights.",
            rich_help_panel=_JETS,
        ),
    ] = None,
    from_hadrons: Annotated[
        list[str] | None,
        Option(
            help="For NanoAOD, derive the weights from this sample of the same process, made by generate --decayed.",
            rich_help_panel=_JETS,
        ),
    ] = None,
    histories: Annotated[
        list[str] | None,
        Option(help="The sample or the event records that the ntuples were made from.", rich_help_panel=_JOIN),
    ] = None,
    ids: Annotated[
        list[str] | None,
        Option(
            "--id",
            help="Your name for an id, as event=eventNumber, or a further id. run=none ignores the run number.",
            rich_help_panel=_JOIN,
        ),
    ] = None,
    allow_unmatched: Annotated[
        bool,
        Option(
            "--allow-unmatched",
            help="Give weight 1 and the flag homerUnmatched to events that are not in --histories.",
            rich_help_panel=_JOIN,
        ),
    ] = False,
    from_particles: Annotated[
        list[str] | None,
        Option(
            help="Learn an approximate event weight from this sample of the same process, which has histories.",
            rich_help_panel=_PARTICLES,
        ),
    ] = None,
    particle_branch: Annotated[
        list[str] | None,
        Option(help="The branch with one of the particles' quantities, as pt=mc_pt.", rich_help_panel=_PARTICLES),
    ] = None,
    unit: Annotated[
        str | None,
        Option(
            help="The unit of the particles' and jets' momenta: GeV (the default) or MeV.", rich_help_panel=_PARTICLES
        ),
    ] = None,
    weight: Annotated[
        str | None,
        Option(help="The branch of the event weight in the sample of --from-particles.", rich_help_panel=_PARTICLES),
    ] = None,
    sqrt_s: o.SqrtS = None,
    overwrite: o.Overwrite = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Write a model's weights for your events or jets.

    Each input gets a friend tree: a ROOT file with a row of weights for each of its events. Inputs are never changed.
    """
    if sum(map(bool, (histories, from_particles, from_hadrons))) > 1:
        raise HomerError("Give only one of --histories, --from-particles and --from-hadrons.")
    if jets is None and (jet_radius is not None or jet_branch or normalise is not None):
        raise HomerError("--jet-radius, --jet-branch and --normalise are used only with --jets. Add --jets COLLECTION.")
    if (ids or allow_unmatched) and not histories:
        raise HomerError("--id and --allow-unmatched are used only with --histories. Add --histories DIR.")
    if (particle_branch or (unit and jets is None)) and not (from_particles or generated_with):
        raise HomerError(
            "--particle-branch and --unit describe generator particles. Add --generated-with TUNE for a whole "
            "record, or --from-particles SIM for an event-level weight."
        )
    if weight and not from_particles:
        raise HomerError("--weight is used only with --from-particles. Add --from-particles SIM, or leave it out.")
    if (trust_tune or pythia_version) and not generated_with:
        raise HomerError("--trust-tune and --pythia-version are used only with --generated-with TUNE. Add that.")
    roles, tune = o.pairs("--particle-branch", particle_branch, "pt=mc_pt"), None
    if generated_with:
        # Beside jets, the unit is also the record's only if its branches are named.
        own_unit = unit if roles or jets is None else None
        tune = homer_hep.GeneratedWith(generated_with, roles, own_unit, trust_tune, pythia_version)
    route: Any = None
    if histories:
        route = homer_hep.Join(histories, o.id_pairs(ids), allow_unmatched)
    elif from_particles:
        route = homer_hep.FromParticles(from_particles, roles, unit or "GeV", weight)
    elif from_hadrons:
        route = homer_hep.FromHadrons(from_hadrons)
    chosen = None
    if jets is not None:
        names = o.pairs("--jet-branch", jet_branch, "pt=jetPt")
        chosen = homer_hep.Jets(jets, jet_radius, names, unit or "GeV", normalise or "auto")
    done = homer_hep.attach(
        model,
        inputs,
        output,
        route=route,
        jets=chosen,
        generated_with=tune,
        linear=linear,
        all_breaks=all_breaks,
        write_hepmc=write_hepmc,
        uncertainty_only=uncertainty_only,
        tree=tree,
        per_break=per_break,
        ignore_settings=ignore_setting or (),
        sqrt_s=sqrt_s,
        overwrite=overwrite,
        client=scheduler,
        workers=workers,
    )
    _print(done, linear=linear, uncertainty_only=uncertainty_only)
    print(f"{len(done.files)} friend tree{'s' * (len(done.files) != 1)}{printing.reused(done.reused)} in {output}")
    for copy in done.hepmc:
        print(f"HepMC with the weights: {copy}")
    if done.hepmc:
        print(f"They multiply the event weight: {', '.join(done.event_weights)}")


def _print(done: Any, *, linear: bool, uncertainty_only: bool) -> None:
    from homer_hep.attaching.attach import ROUTES

    if done.tune_check is None:
        print(f"Using {next(way.uses for way in ROUTES.values() if way.number == done.route)}")
    else:
        joined = "" if done.matched is None else ", and joined by event id"
        print(f"Using histories recovered from the event record{joined}")
        printing.print_recovery(done.solved, done.tune_check)
    if done.matched is not None:
        print(f"Matched {done.matched:,} of {done.events:,} rows to a history")
    if done.jet_radius is not None:
        print(f"Jets of radius R = {done.jet_radius:g}{done.radius_from and ', '}{done.radius_from}")
    counted = "" if done.jets is None else f"{done.jets:,} jets of "
    named = [name for name in done.variation_names if not re.fullmatch(r"Eig\d+", name)]
    kinds = [f"{done.variations - len(named)} eigenvariations"] * (not named or len(named) < done.variations)
    varied = " and ".join(kinds + [f"the variation{'s' * (len(named) > 1)} {', '.join(named)}"] * bool(named))
    print(f"{done.branch} and {varied}{', to first order,' * linear} for {counted}{done.events:,} events")
    about = done.variation_names, done.variation_notes, done.variation_shares, done.variation_variances
    for name, note, share, variance in zip(*about, strict=True):
        print(f"  {name} ({f'variance {variance:.3g}' if linear else f'{share:.1%} effective'}){note and ': '}{note}")
    share = f"Effective share of {'events' if done.jets is None else 'jets'}"
    if not uncertainty_only:
        print(f"{share}: {done.effective_share:.1%}")
    elif linear:
        print("The nominal weight is 1.")
    else:
        print(f"The nominal weight is 1. {share} in the variations: at least {done.effective_share:.1%}")
    if not done.all_breaks:
        print("Breaks beyond |η| = 4 are left out. For forward jets or soft tracks, pass --all-breaks.")
    if linear and done.jets is not None:
        print("Jets' parts leave out rejected chains. For yields and efficiencies, use --linear without --jets.")
