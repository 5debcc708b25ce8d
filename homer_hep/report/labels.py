"""What the report calls each quantity: in the page's text, and on a figure's axis."""

from typing import NamedTuple

from homer_hep.observables.thirteen import OBSERVABLES


class Label(NamedTuple):
    """All are dimensionless. `symbol` is LaTeX."""

    name: str
    symbol: str
    meaning: str


_X = "x = 2|p| / √s"
_MOMENTS = (("mean", r"\mu_1"), ("variance", r"\mu_2"), ("third central moment", r"\mu_3"))

LABELS = {
    "oneMinusThrust": Label("1 − thrust", "(1-T)", "It is 0 for two thin jets, and ½ for a sphere."),
    "cParameter": Label("C parameter", "C", "It grows as an event leaves the shape of two jets."),
    "dParameter": Label("D parameter", "D", "It grows with the momentum out of the event's plane."),
    "wideBroadening": Label("wide jet broadening", "B_W", "The width of the wider hemisphere about the thrust axis."),
    "totalBroadening": Label("total jet broadening", "B_T", "The sum of both hemispheres' widths."),
    "nFinal": Label("total multiplicity", "n_f", "The number of final particles."),
    "nCharged": Label("charged multiplicity", r"n_\mathrm{ch}", "The number of charged final particles."),
    **{
        f"lnx{key}Moment{order}": Label(
            f"{name} of |ln x|{suffix}", symbol, f"It is taken over an event's {which} particles, with {_X}."
        )
        for key, suffix, which in (("", "", "final"), ("Charged", ", charged", "charged"))
        for order, (name, symbol) in enumerate(_MOMENTS, start=1)
    },
    "minus2LnWClass": Label(
        "classifier score", r"(-2\ln w_\mathrm{class})", "What tells data from simulation best, in the 13 observables."
    ),
    "minus2LnWExact": Label(
        "true likelihood ratio",
        r"(-2\ln w_\mathrm{exact})",
        "What tells data from simulation best, given the histories. It is the hardest test, and needs pseudo-data.",
    ),
}


def axis_labels(key: str) -> tuple[str, str]:
    name, symbol, _ = LABELS[key]
    along = OBSERVABLES.get(key) or f"{name}  ${symbol.removeprefix('(').removesuffix(')')}$"
    return along, rf"$(1/N)\ \mathrm{{d}}N/\mathrm{{d}}{symbol}$"


def column_labels(name: str) -> tuple[tuple[str, str], str]:
    """The axes and the caption of a user's column, whose unit is not known."""
    along = name.replace("$", r"\$")
    return (f"{along}, for each event", "probability density"), f"The {name}, in the unit that your files have."


def caption(key: str) -> str:
    name, _, meaning = LABELS[key]
    return f"{name[0].upper()}{name[1:]}. {meaning}"


def table_caption(name: str, fitted: bool) -> str:
    seen = "The fit used this table." if fitted else "The fit did not see this table."
    return f"{name}: the measurement (points), and the simulation before and after reweighting. {seen}"
