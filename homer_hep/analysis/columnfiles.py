"""Columns as the command line names them: a branch, or FILE.py:FUNCTION."""

import runpy
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from homer_hep.analysis.usercode import USER_MODULE, Imports, failure
from homer_hep.errors import HomerError, near_matches
from homer_hep.io.outputs import user_path
from homer_hep.samples.columns import ColumnsLike


@dataclass(frozen=True)
class _InFile:
    """A function that each worker loads from its file."""

    path: Path
    name: str
    imports: Imports

    def __call__(self, events: Any) -> Any:
        self.imports.enter()
        try:
            names = runpy.run_path(str(self.path), run_name=USER_MODULE)
        except (Exception, SystemExit) as error:
            raise failure(f"Loading {self.path.name}", error, str(self.path)) from error
        if not callable(names.get(self.name)):
            raise HomerError(f"{self.path} has no function {self.name}.{near_matches(self.name, names)}")
        return names[self.name](events)


def with_functions(columns: ColumnsLike) -> ColumnsLike:
    texts: Sequence[str] = [columns] if isinstance(columns, str) else list(columns)
    if not isinstance(columns, Sequence) or not any(".py:" in text for text in texts):
        return columns
    found: dict[str, Any] = {}
    for text in texts:
        file, _, name = text.rpartition(":") if ".py:" in text else ("", "", text)
        if name in found:
            raise HomerError(f"The column {name} is given twice. Leave one out.")
        path = user_path(file).absolute()
        found[name] = _InFile(path, name, Imports.beside(path)) if file else name
    return found
