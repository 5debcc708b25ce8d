"""What `inspect` says of a file with an event record."""

from typing import Any

from homer_hep.errors import HomerError
from homer_hep.histories.planning import GeneratedWith, source_of
from homer_hep.histories.survey import (
    DOUBTFUL,
    FAMILIES,
    HADRONS,
    best_stop_mass,
    checked,
    fitting_tunes,
    judge,
    survey,
)
from homer_hep.histories.tunes import read_tune
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.outputs import PathLike


def describe_record(file: EventFile, generated_with: GeneratedWith | PathLike | None) -> dict[str, Any]:
    """From its first events. With no tune given, they are compared with a named one that fits, or else with Monash."""
    given = generated_with if isinstance(generated_with, GeneratedWith) else GeneratedWith(generated_with or "monash")
    source, tune = source_of(file, given), read_tune(given.tune)
    about: dict[str, Any] = {"record": source.layout.format}
    if not file.entries:
        return about
    try:
        fitting = fitting_tunes(source)
        tune = read_tune(fitting[0]) if fitting and generated_with is None else tune
        found = survey((source, tune, HADRONS))
        check = checked(tune, [found])
        if found.solved.max() < 0.5:
            judge(tune, [source], [found], trusted=True)
    except HomerError as error:
        return about | {"recoverable": False, "reason": str(error)}
    verdict = "agrees" if check.can_tell else "too few events to tell"
    if check.p_value < DOUBTFUL or found.unknown:
        verdict = f"differs: {check.differences}"
    settings = [
        {"name": name, "claimed": claimed, "found": round(value, 4), "error": round(error, 4)}
        for name, (claimed, value, error) in check.settings.items()
    ]
    return about | {
        "recoverable": True,
        "sqrtS": found.sqrt_s,
        "eventsChecked": found.events,
        "solvedShare": float(found.solved[best_stop_mass([found])]),
        "tunesThatFit": [FAMILIES[name] for name in fitting] or ["none of the named ones"],
        "comparedWith": tune.name,
        "tuneCheck": verdict,
        "tunePValue": check.p_value,
        "tuneSettings": settings,
    }
