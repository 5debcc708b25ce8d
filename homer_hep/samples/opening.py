"""From what a user names to samples, with every option either used or refused."""

from collections.abc import Sequence

from homer_hep.errors import HomerError
from homer_hep.inputs.choices import check_chosen, find_with_either, with_weights
from homer_hep.inputs.finding import Inputs
from homer_hep.io.friends import OBSERVABLE_FRIENDS, find_friend
from homer_hep.io.outputs import PathLike, user_path
from homer_hep.io.provenance import ENERGY_TOLERANCE
from homer_hep.samples.sample import Sample
from homer_hep.samples.sources import check_energy_used, observable_sources

MINIMUM_EVENTS = 200


def open_sample(
    inputs: Inputs,
    role: str,
    observables: Sequence[PathLike],
    sqrt_s: float | None,
    holdout: float = 0.0,
    *,
    tree: str | None = None,
    weight: str | None = None,
) -> Sample:
    """`tree` and `weight` are taken if the sample has them."""
    files = with_weights(find_with_either(inputs, tree, None), weight)
    return check_size(Sample.of(observable_sources(files, observables, sqrt_s), holdout), role, holdout)


def check_size(events: Sample, role: str, holdout: float) -> Sample:
    if len(events) < MINIMUM_EVENTS:
        left = f" once {holdout:.0%} are held out" if holdout else ""
        raise HomerError(
            f"The {role} ({events.files[0].path}) has {len(events)} events{left}. At least {MINIMUM_EVENTS} are needed."
        )
    return events


def check_same_energy(sim: Sample, data: Sample) -> None:
    for source, _, _ in data.ranges:
        if abs(source.sqrt_s / sim.sqrt_s - 1) > ENERGY_TOLERANCE:
            raise HomerError(
                f"{source.file.path} is at √s = {source.sqrt_s:g} GeV and the simulation at {sim.sqrt_s:g} GeV. "
                "Generate the simulation at the energy of the data."
            )


def open_samples(
    sim: Inputs,
    data: Inputs | None,
    *,
    observables: Sequence[PathLike],
    sqrt_s: float | None,
    tree: str | None,
    weight: str | None,
    holdout: float = 0.0,
) -> tuple[Sample, Sample | None]:
    """`tree` and `weight` apply to whichever sample has them."""
    simulated = open_sample(sim, "simulation", observables, sqrt_s, holdout, tree=tree, weight=weight)
    files, measured = simulated.files, None
    if data is not None:
        measured = open_sample(data, "data", observables, sqrt_s, holdout, tree=tree, weight=weight)
        check_same_energy(simulated, measured)
        files += measured.files
    check_chosen(files, tree, weight)
    check_energy_used(files, sqrt_s)
    for folder in observables:
        if not any(find_friend(file, [user_path(folder)], OBSERVABLE_FRIENDS) for file in files):
            raise HomerError(f"--observables {folder} has no friend of these inputs. Check it, or leave it out.")
    return simulated, measured
