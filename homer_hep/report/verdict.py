"""The answers that open a report, in plain words. They follow from the numbers of report.json alone."""

from collections.abc import Mapping
from typing import Any, Literal, TypedDict

import numpy as np
from scipy.special import chdtrc

from homer_hep.numerics.agreement import worst_of
from homer_hep.observables.thirteen import OBSERVABLES
from homer_hep.plotting.figures import EXACT, HOMER, SIMULATION
from homer_hep.report.labels import LABELS

Numbers = Mapping[str, Any]
Grade = Literal["good", "fair", "bad", "unknown", "advice"]

# A right model is called wrong in at most this fraction of reports.
P_VALUE = 0.01
# These two are the limits of the fit's own warnings.
_LOOSE_BAND, _FEW_EVENTS = 0.1, 2000
_FEW_FRACTION = 0.02


class Finding(TypedDict):
    question: str
    grade: Grade
    answer: str


def _p(value: float) -> str:
    return f"p = {value:.2g}" if value >= 1e-6 else "p < 10⁻⁶"


def _part(fraction: float) -> str:
    return "under 1%" if fraction < 0.01 else "over 99%" if fraction > 0.99 else f"{fraction:.0%}"


def _on_events(numbers: Numbers) -> tuple[Grade, str]:
    names = numbers.get("columns", OBSERVABLES)
    before, after = (np.mean([numbers["chi2PerBin"][name][label] for name in names]) for label in (SIMULATION, HOMER))
    change = f"Over the {len(names)} observables, χ² per bin goes from {before:.2f} to {after:.2f}."
    if not numbers["heldOut"]:
        return "unknown", f"Not known: these events were not held out, so the agreement is too good. {change}"
    old, new = ({name: numbers["pValue"][name][label] for name in names} for label in (SIMULATION, HOMER))
    p_value = worst_of(list(new.values()))
    if p_value >= P_VALUE:
        blunt = worst_of(list(old.values())) >= P_VALUE
        weak = " So does the unweighted simulation: these events cannot tell the two apart." * blunt
        return "fair" if blunt else "good", f"Yes, within the errors ({_p(p_value)}).{weak} {change}"
    name = min(new, key=new.__getitem__)
    worst = f"It misses most in the {name if 'columns' in numbers else LABELS[name].name} ({_p(p_value)})."
    if after < before / 2:
        return "fair", f"Much better than the unweighted simulation, but not within the errors. {worst} {change}"
    return "bad", f"No. {worst} {change}"


def _on_tables(numbers: Numbers) -> tuple[Grade, str]:
    held_out = "heldOut" in numbers["totals"]
    total = numbers["totals"]["heldOut" if held_out else "fitted"]
    before, after = total["chi2PerBin"][SIMULATION], total["chi2PerBin"][HOMER]
    change = f"χ² per bin goes from {before:.2f} to {after:.2f}, in {total['bins']} bins."
    if not held_out:
        return "unknown", f"Not known: every table was fitted. In those, {change}"
    if (p_value := float(chdtrc(total["bins"], total["chi2"][HOMER]))) >= P_VALUE:
        if chdtrc(total["bins"], total["chi2"][SIMULATION]) >= P_VALUE:
            return "fair", f"Yes, within the errors ({_p(p_value)}), but so does the unweighted simulation. {change}"
        if total["sameErrorsChi2PerBin"] < before:
            return "good", f"Yes, within the errors ({_p(p_value)}). {change}"
    if after >= before:
        return "bad", f"No, and no better than the unweighted simulation. {change}"
    if total["sameErrorsChi2PerBin"] >= before:
        return "unknown", f"Not known: χ² falls by no more than the noise of the weights explains. {change}"
    return "fair", f"Better than the unweighted simulation, but not within the errors ({_p(p_value)}). {change}"


def _fragmentation(numbers: Numbers) -> tuple[Grade, str]:
    fz = numbers["fz"]
    values, band = (np.array(part) for part in (fz["averaged"]["values"][HOMER], fz["averaged"]["band"]))
    truth = ""
    if "error" in fz:
        truth = f" It is {fz['error'][HOMER]:.1%} from the truth, and the baseline {fz['error'][SIMULATION]:.1%}."
    if not band.any():
        return "unknown", f"Not known: this model has no band.{truth}"
    tight = band < _LOOSE_BAND * values
    if not tight.any():
        return "bad", f"Nowhere to better than {_LOOSE_BAND:.0%}.{truth}"
    if EXACT in fz["averaged"]["values"]:
        inside = np.abs(values - fz["averaged"]["values"][EXACT]) <= band
        truth += f" The 68% band holds the truth in {inside.sum()} of {len(inside)} bins, which move together."
    if usual := fz.get("expectedError"):
        truth += (
            f" If the band is right, fits to other such samples miss by {usual['median']:.1%} typically "
            f"({usual['low']:.1%} to {usual['high']:.1%} in two fits of three), and {_part(usual['larger'])} "
            "of them miss by more than this one."
        )
    ends = np.array(fz["edges"])[np.flatnonzero(np.diff(tight, prepend=False, append=False))].reshape(-1, 2)
    ranges = ", and ".join(f"from {low:g} to {high:g}" for low, high in ends)
    typical = np.median(band[tight] / values[tight])
    answer = f"To better than {_LOOSE_BAND:.0%} for z {ranges}; there the band is typically ±{typical:.1%}.{truth}"
    return "good" if tight.mean() > 0.75 else "fair", answer


def _effective(numbers: Numbers) -> tuple[Grade, str]:
    events = numbers["events"]["simulation"]
    if (fraction := numbers.get("effectiveFraction", {}).get(HOMER)) is not None:
        count = fraction * events
        answer = f"{count:,.0f} of {events:,} simulated events ({fraction:.1%})."
    elif (count := numbers["fit"].get("effectiveEvents")) is not None:
        answer = f"{count:,.0f} in the fit."
    else:
        return "unknown", "Not known for this model."
    if count < _FEW_EVENTS:
        return "bad", f"Too few to trust the errors: {answer}"
    noisy = fraction is not None and fraction < _FEW_FRACTION
    return "fair" if noisy else "good", answer


def _advice(numbers: Numbers, agreement: Grade, fz: Grade, effective: Grade) -> str:
    steps = []
    if not numbers["heldOut"]:
        steps.append("Report on other events, or fit again with --holdout 0.5.")
    if "totals" in numbers and "heldOut" not in numbers["totals"]:
        steps.append('Give some tables role = "held-out", and fit again.')
    if effective in ("bad", "fair") or (agreement == "unknown" and not steps):
        steps.append("Simulate more events, or start from a baseline that is closer to the data.")
    elif agreement == "bad":
        steps.append(
            "Do not use this model yet. Check that data and simulation have the same particles and selection. "
            "What the shower or the flavour settings get wrong, no f(z) mends."
        )
    if fz == "bad":
        steps.append("Fit more data, or only a and b with --model lund.")
    if not steps and agreement == "fair":
        steps.append("Look at the figures of what you need. If they agree, weight your events with homer-hep attach.")
    return " ".join(steps) or "Use the model: homer-hep attach writes its weights for your events."


def verdict(numbers: Numbers) -> list[Finding]:
    found = {
        "Does the model describe the held-out data?": (_on_tables if "totals" in numbers else _on_events)(numbers),
        "Where is f(z) constrained?": _fragmentation(numbers),
        "How many effective events are left?": _effective(numbers),
    }
    found["What next?"] = "advice", _advice(numbers, *(grade for grade, _ in found.values()))
    return [Finding(question=question, grade=grade, answer=answer) for question, (grade, answer) in found.items()]
