"""The keys of a measurements file. docs/measurements.md describes them."""

from typing import Literal

from pydantic import Field

from homer_hep.io.tomlfiles import Section

Role = Literal["fit", "held-out"]


class PublishedCovariance(Section):
    """The matrix `id` of the table's own file, or that of a CSV `file`."""

    id: str = ""
    file: str = ""
    kind: Literal["covariance", "correlation"] | None = None
    scale: float = Field(default=1.0, gt=0)
    of_contents: bool = False
    rounded_to: float = Field(default=0.0, ge=0)


class BorrowedEdges(Section):
    id: str
    divided_by: float = Field(1.0, gt=0)


class TableSection(Section):
    file: str = ""
    id: str | None = None
    name: str | None = None
    observable: str
    particles: str | list[int]
    axes: Literal["all", "visible", "charged"] | None = None
    flavours: str = Field("", pattern="^[udscb]*$")
    normalisation: Literal["density", "probability", "counts"] | None = None
    per: Literal["event", "particle"] = "event"
    free_normalisation: bool = False
    scale: float = Field(1.0, gt=0)
    edges: BorrowedEdges | None = None
    point_width: float = Field(1.0, gt=0)
    range: list[float] | None = Field(None, min_length=2, max_length=2)
    role: Role = "fit"
    error_floor: float | None = Field(None, ge=0, lt=1)
    covariance: str | list[list[float]] | PublishedCovariance | None = None
    correlated: list[str] = Field(default_factory=list)
    systematics: dict[str, float | list[float]] = Field(default_factory=dict)
    family: Literal["shapes", "inclusive", "identified", "heavy", "yields"] | None = None
    experiment: str = ""


class MappingSection(Section):
    name: str
    path: str
    role: Role = "fit"
    tables: list[str] | None = Field(None, min_length=1)
    full: bool = False
    error_floor: float | None = Field(None, ge=0, lt=1)


class MeasurementsFile(Section):
    sqrt_s: float | None = Field(None, gt=0)
    error_floor: float = Field(0.0, ge=0, lt=1)
    table: list[TableSection] = Field(default_factory=list)
    mapping: list[MappingSection] = Field(default_factory=list)


class TableRow(Section):
    id: str
    row: int = Field(ge=1)


class MappedTable(TableSection):
    """A table of a mapping that ships in the package.

    `replaces` are the tables that it supersedes, as glob patterns of ANALYSIS/id. `listed_in` is where the number
    is in files that keep several in one table.
    """

    replaces: list[str] = Field(default_factory=list)
    listed_in: TableRow | None = None


class ReadyMapping(Section):
    """A mapping that ships in the package. `files` are the analysis's names in Rivet, new and old.

    `table` is the full set, `more` what the set LEP adds to it, and `other` those that are used only by name.
    `default` is the full set if empty. `repeats` gives for each id the tables that hold its data again, and
    `compilations` are tables that hold other experiments' results. Both are glob patterns, of ids or of ANALYSIS/id.
    """

    sqrt_s: float
    inspire: int
    files: list[str]
    table: list[MappedTable]
    more: list[MappedTable] = Field(default_factory=list)
    other: list[MappedTable] = Field(default_factory=list)
    default: list[str] = Field(default_factory=list)
    repeats: dict[str, list[str]] = Field(default_factory=dict)
    compilations: list[str] = Field(default_factory=list)

    @property
    def by_id(self) -> dict[str, MappedTable]:
        return {str(table.id): table for table in (*self.table, *self.more, *self.other)}
