"""The content of a report, and its one self-contained HTML page."""

import base64
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2

_LONGEST_NUMBER = 14


@dataclass
class Section:
    """`figures` are the names of PNG files, without their ending, and `captions` are by that name.

    The first of `rows` is the header.
    """

    title: str
    text: str = ""
    rows: list[list[Any]] = field(default_factory=list)
    figures: list[str] = field(default_factory=list)
    captions: dict[str, str] = field(default_factory=dict)

    def is_text(self, column: int) -> bool:
        """Text is set flush left, and numbers flush right."""
        return any(isinstance(row[column], str) and len(row[column]) > _LONGEST_NUMBER for row in self.rows[1:])

    def add_figure(self, name: str, caption: str) -> None:
        self.figures.append(name)
        self.captions[name] = caption


@dataclass
class Content:
    """`numbers` become report.json."""

    numbers: dict[str, Any]
    warnings: list[str]
    sections: list[Section] = field(default_factory=list)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def _embedded(picture: Path) -> str:
    return base64.b64encode(picture.read_bytes()).decode()


def figures_in(page: Path) -> list[str]:
    """The names of the figures beside a page that it shows."""
    text = page.read_text(encoding="utf-8", errors="replace") if page.is_file() else ""
    return [path.stem for path in page.parent.glob("*.png") if path.is_file() and f',{_embedded(path)}"' in text]


def write_page(content: Content, folder: Path, name: str) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("homer_hep.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["cell"] = _cell
    environment.filters["picture"] = lambda stem: _embedded(folder / f"{stem}.png")
    (folder / name).write_text(environment.get_template("page.html").render(content=content), encoding="utf-8")
