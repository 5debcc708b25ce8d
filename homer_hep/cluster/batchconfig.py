"""Which batch system `--scheduler` names, and its settings, in dask-jobqueue's own configuration."""

import re
import signal
from pathlib import Path
from typing import Any, NamedTuple

from homer_hep.errors import HomerError, near_matches
from homer_hep.io.outputs import user_path
from homer_hep.io.textfiles import read_text


class System(NamedTuple):
    """`listing` prints each of a user's jobs with its state, which may be one of the `ended`."""

    key: str
    title: str
    submit: str
    listing: str
    ended: tuple[str, ...]


_SLURM_ENDED = ("BF", "CA", "CD", "DL", "F", "NF", "OOM", "PR", "TO")
SYSTEMS = {
    "slurm": System("slurm", "SLURM", "sbatch", "squeue --me --noheader --states=all --format='%i %t'", _SLURM_ENDED),
    "htcondor": System("htcondor", "HTCondor", "condor_submit", "condor_q -af:j JobStatus", ("3", "4")),
}
# For what dask-jobqueue demands and has no default for.
_USUAL = {"cores": 1, "memory": "4GB", "disk": "2GB"}
# dask-jobqueue still reads these, and no longer lists them.
_FORMER = ("project", "header-skip")


def names_batch_system(scheduler: str) -> bool:
    """
    >>> [names_batch_system(one) for one in ("SLURM", "site/jobs.yml", "slurm:8786")]
    [True, True, False]
    """
    return scheduler.lower() in SYSTEMS or scheduler.lower().endswith((".yaml", ".yml"))


def jobqueue() -> Any:
    """dask-jobqueue, whose import would make Ctrl-C end the program as a success."""
    handler = signal.getsignal(signal.SIGINT)
    import dask_jobqueue

    if signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return dask_jobqueue


def _read(path: Path) -> tuple[System, dict[str, Any]]:
    import yaml

    try:
        content = yaml.safe_load(read_text(path))
    except (yaml.YAMLError, RecursionError) as error:
        raise HomerError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    sections = content.get("jobqueue") if isinstance(content, dict) else None
    named = [key for key in SYSTEMS if isinstance(sections, dict) and isinstance(sections.get(key), dict)]
    if not named:
        raise HomerError(
            f"{path} has no settings for SLURM or HTCondor. Write them under jobqueue: and then slurm: or htcondor:, "
            "as dask-jobqueue does. For another batch system, pass a Dask client from Python."
        )
    if len(named) > 1:
        raise HomerError(
            f"{path} has settings for both SLURM and HTCondor. Remove one, or set DASK_CONFIG to the file and give "
            "--scheduler slurm or --scheduler htcondor."
        )
    return SYSTEMS[named[0]], content


def batch_config(scheduler: str) -> tuple[System, dict[str, Any]]:
    """The system, and Dask's whole configuration: a file's settings come on top of those that Dask finds itself."""
    import dask

    jobqueue()
    is_name = scheduler.lower() in SYSTEMS
    system, given = (SYSTEMS[scheduler.lower()], {}) if is_name else _read(user_path(scheduler))
    config = dask.config.merge(dask.config.config, given)
    own, place = config["jobqueue"][system.key], f"jobqueue.{system.key}"
    known = [*dask.config.merge(*dask.config.defaults)["jobqueue"][system.key], *_FORMER]
    for key in list(own):
        if (name := str(key).replace("_", "-")) not in known:
            raise HomerError(f"dask-jobqueue has no setting {place}.{key}.{near_matches(name, known)}")
        own[name] = own.pop(key)
    own |= {key: value for key, value in _USUAL.items() if key in own and own[key] is None}
    # A process for each core, since most of the work holds Python's lock.
    own["processes"] = own["cores"] if own["processes"] is None else own["processes"]
    if not (all(type(own[key]) is int for key in ("cores", "processes")) and 1 <= own["processes"] <= own["cores"]):
        raise HomerError(f"{place}.cores and processes must be whole numbers from 1, with a core for each process.")
    for key in {"memory", "disk"} & set(own):
        if not re.search("[a-zA-Z]", str(own[key])):
            raise HomerError(f"{place}.{key} is {own[key]}, which would be bytes. Give a unit, as in 4GB.")
    if isinstance(own.get("walltime"), int):
        raise HomerError(f'Put {place}.walltime in quotes, as in "12:00:00". YAML reads it as a number otherwise.')
    return system, config
