"""A user's processor file: finding it, running it, importing what lies beside it, and locating its mistakes."""

from __future__ import annotations

import importlib
import inspect
import os
import runpy
import sys
import threading
import traceback
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from coffea.processor import ProcessorABC

import homer_hep
from homer_hep.errors import HomerError, listing, near_matches
from homer_hep.io.outputs import PathLike, user_path

# No module of this name can be imported, so the classes of a user's file travel to the workers whole.
USER_MODULE = "homer_hep_user_processor"

_LOCK = threading.Lock()
# The imports that this process is set up for, the path entries that they added, and the modules it had before.
_current: list[tuple[Imports, list[str], set[str]]] = []


def examples() -> dict[str, Path]:
    """The example processors: a wheel has them inside the package, and a checkout beside it."""
    package = Path(homer_hep.__file__).parent
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "processors"
    return {path.stem: path for path in sorted(folder.glob("*.py"))}


def find_processor(name: PathLike) -> Path:
    path, known = user_path(name), examples()
    if path.is_file():
        return path.absolute()
    if os.fspath(name) in known:
        return known[os.fspath(name)]
    raise HomerError(
        f"The processor file {name} does not exist. Check the path, or name an example: {listing(known)}."
        + near_matches(path.stem, known)
    )


def _packages(path: Path) -> list[Path]:
    """The packages that hold a file, from the inside out."""
    return [path.parent, *_packages(path.parent)] if path.name and (path.parent / "__init__.py").is_file() else []


@dataclass(frozen=True)
class Imports:
    """Where one run's code imports from: `folders` first, and `others` last."""

    folders: tuple[str, ...] = ()
    others: tuple[str, ...] = ()
    run: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def beside(cls, path: Path) -> Imports:
        """As under `python path`, and for a file in a package also as under `python -m`."""
        path = path.resolve()
        return cls((str(path.parent), *(str(top.parent) for top in _packages(path)[-1:])))

    def for_workers(self) -> Imports:
        """With this process's own path, to which the user's code may have added."""
        return Imports(self.folders, tuple(str(Path(entry).absolute()) for entry in sys.path), self.run)

    def _holds(self, name: str) -> bool:
        module = sys.modules.get(name)
        places = [getattr(module, "__file__", None), *getattr(module, "__path__", ())]
        return any(place and str(Path(place).parent) in self.folders for place in places)

    def enter(self) -> None:
        """Take the place of the last run, whose modules may have been edited since, or share names with ours."""
        with _LOCK:
            if _current and _current[0][0].run == self.run:
                return
            if _current:
                last, added, before = _current.pop()
                theirs = {name for name in set(sys.modules) - before if "." not in name and last._holds(name)}
                for name in [name for name in list(sys.modules) if name.partition(".")[0] in theirs]:
                    del sys.modules[name]
                for entry in filter(sys.path.__contains__, added):
                    sys.path.remove(entry)
            others = [entry for entry in self.others if entry not in (*sys.path, *self.folders)]
            sys.path[:] = [*self.folders, *sys.path, *others]
            importlib.invalidate_caches()
            _current.append((self, [*self.folders, *others], set(sys.modules)))


def failure(doing: str, error: BaseException, source: str | None) -> HomerError:
    """Names the last line of the user's file that ran. Found by module: code loses its file name on the way."""
    if isinstance(error, HomerError):
        return HomerError(str(error))
    frames = traceback.walk_tb(error.__traceback__)
    lines = [line for frame, line in frames if str(frame.f_globals.get("__name__")).endswith(USER_MODULE)]
    place = f" in {source}, line {lines[-1]}," if lines else ""
    return HomerError(f"{doing} failed{place} with {type(error).__name__}: {str(error).strip().rstrip('.')}.")


def _candidates(names: dict[str, Any]) -> list[Any]:
    """The variable `processor`, else the file's own classes, else those it imports, else a function `process`."""
    chosen = names.get("processor")
    if not inspect.ismodule(chosen) and (hasattr(chosen, "process") or callable(chosen)):
        return [chosen]
    classes = [one for one in names.values() if inspect.isclass(one) and not inspect.isabstract(one)]
    own = [one for one in classes if one.__module__.endswith(USER_MODULE) and hasattr(one, "process")]
    true = [one for one in classes if issubclass(one, ProcessorABC)]
    found = list(dict.fromkeys([one for one in own if one in true] or own or true))
    return found or ([names["process"]] if inspect.isfunction(names.get("process")) else [])


def load_processor(path: Path) -> Any:
    """Run the file, once its `Imports` are entered, and return its processor."""
    module = ".".join([*(package.name for package in reversed(_packages(path.resolve()))), USER_MODULE])
    try:
        found = _candidates(runpy.run_path(str(path), run_name=module))
        if len(found) == 1:
            return found[0]() if inspect.isclass(found[0]) else found[0]
    except SystemExit as error:
        raise HomerError(f'{path} exits when it is loaded. Put its script under: if __name__ == "__main__":') from error
    except Exception as error:
        raise failure(f"Loading {path.name}", error, str(path)) from error
    raise HomerError(
        f"{path} must define one coffea processor class, and it has {listing(c.__name__ for c in found) or 'none'}. "
        "To choose or configure one, add a line: processor = MyProcessor(...)"
    )
