"""What `inspect` says of a file with an event record."""

from dataclasses import replace
from typing import Any

from homer_hep.errors import HomerError
from homer_hep.histories.examining import examined, filtered_for
from homer_hep.histories.motions import Motion
from homer_hep.histories.survey import (
    FAMILIES,
    GeneratedWith,
    check_frame,
    fitting_tunes,
    recovery_of,
    solved_share,
    survey,
)
from homer_hep.histories.tunecheck import DOUBTFUL, check_tune
from homer_hep.histories.tunes import read_tune
from homer_hep.io.eventfiles import EventFile
from homer_hep.io.outputs import PathLike


def describe_record(file: EventFile, generated_with: GeneratedWith | PathLike | None) -> dict[str, Any]:
    """From its first events. With no tune given, they are compared with a named one that fits, or else with Monash."""
    given = replace(GeneratedWith.of(generated_with or "monash"), trusted=True)
    recovery = recovery_of(file, given, tune := read_tune(given.tune, given.version))
    about: dict[str, Any] = {"record": recovery.layout.format}
    if not file.entries:
        return about
    fitting = fitting_tunes(recovery := examined(recovery))
    tune = read_tune(fitting[0]) if fitting and generated_with is None else tune
    try:
        found = survey([recovery], tune)
        check_frame(replace(recovery, trusted=not fitting), found.evidence[file.name], final=False)
    except HomerError as error:
        return about | {"recoverable": False, "reason": str(error)}
    check = check_tune(evidence := found.evidence[file.name], found.tune)
    verdict = "agrees" if check.can_tell else "too few events to tell"
    if check.p_value < DOUBTFUL or found.unknown:
        verdict = f"differs: {check.differences}"
        if hadron := filtered_for(recovery):
            verdict += f"; but each event has {hadron}, as after a generator filter"
    settings = [
        {"name": name, "claimed": claimed, "found": round(value, 4), "error": round(error, 4)}
        for name, (claimed, value, error) in check.settings.items()
    ]
    motion, undrawn = recovery.changes[:2]
    changes = {
        "boosted, rotated or mirrored (undone)": motion != Motion(),
        "decays by another program (no weight)": undrawn.foreign,
        "forced decays (no weight)": undrawn.forced,
        "photons added to decays": undrawn.radiation,
    }
    return about | {
        "recoverable": True,
        "afterPythia": [name for name, seen in changes.items() if seen] or ["no change seen"],
        "sqrtS": found.tune.generator.sqrt_s,
        "eventsChecked": int(evidence["stop"].max()),
        "solvedShare": solved_share(evidence),
        "tunesThatFit": [FAMILIES[name] for name in fitting] or ["none of the named ones"],
        "comparedWith": tune.name,
        "tuneCheck": verdict,
        "tunePValue": check.p_value,
        "tuneSettings": settings,
    }
