"""What the commands print when they finish."""

import math
import textwrap
from typing import Any

from homer_hep.errors import warn

_TABLE_COLUMNS = ("low", "high", "value", "errorDown", "errorUp")


def reused(count: int) -> str:
    return f" ({count} already finished)" if count else ""


def print_recovery(solved: float | None, check: Any) -> None:
    if solved is not None:
        print(f"Solved the strings of {solved:.2%} of the primary hadrons; the others get weight 1")
    if check.can_tell:
        print(f"Check of the tune against {len(check.settings)} settings of the breaks: p = {check.p_value:.2g}")


def print_model(model: Any) -> None:
    summary = model.summary
    if model.method == "direct":
        chi2 = f"χ² = {summary['chi2']:.1f} for {summary['dof']} degrees of freedom"
        print(f"Direct fit: {chi2}, p = {summary['pValue']:.2g}")
        print(f"{summary['effectiveEvents']:,.0f} effective events, {model.variations} eigenvariations")
    else:
        print(f"Smeared fit at σ_s = {summary['settings']['sigma']:g}: best epoch {summary['bestEpoch']}")
        print(f"χ²/N_bins = {summary['validationChi2PerBin']:.3g} on validation events")
    if check := summary.get("calibration"):
        print(f"Calibration of the classifier: p = {check['pValue']:.2g}, mean w_class = {check['meanWeight']:.3f}")
    if lund := summary.get("lund"):
        (aa, ab), (_, bb) = lund["covariance"]
        errors = f"a = {lund['a']:.4f} ± {math.sqrt(aa):.4f}, b = {lund['b']:.4f} ± {math.sqrt(bb):.4f} GeV⁻²"
        print(f"{errors}, correlation {ab / math.sqrt(aa * bb):.2f}", *lund["settings"], sep="\n")
    if (count := len(summary.get("iterations", ()))) > 1:
        print(f"The fit used {count} rounds of samples, and ended {summary['stepOverBand']:.2f} σ from the minimum")
    if summary.get("tolerance", 1) > 1:
        print(f"The errors were multiplied by {summary['tolerance']:.1f}, so that the band covers unfitted tables")
    if loss := summary.get("loss"):
        shift = loss.get("normalisation", 0)
        print(
            f"The loss is Student's t with {loss['tails']:g} degrees of freedom and an error floor of "
            f"{loss['floor']:.0%}."
            + f" Each table has a normalisation error of {shift:.0%}." * bool(shift)
            + " Every family of tables counts alike." * loss["balanced"]
        )
    for name, one in summary.get("tuned", {}).items():
        print(f"{name} = {one['value']:.4g} ± {one['error']:.2g}, from {one['start']:g}")
    for note in summary.get("notes", []):
        print(note)


def print_report(report: Any) -> None:
    numbers = report.numbers
    # A report that was kept from an earlier release has no verdict.
    for finding in numbers.get("verdict", []):
        print(f"\n{finding['question']}", textwrap.indent(textwrap.fill(finding["answer"], 100), "  "), sep="\n")
    print()
    changes = {
        f"{'fitted' if group == 'fitted' else 'held-out'} tables": total["chi2PerBin"]
        for group, total in numbers.get("totals", {}).items()
    }
    if "chi2PerBin" in numbers:
        key = numbers.get("columns", ["nFinal"])[0]
        what = key if "columns" in numbers else "the number of particles"
        name = f"{what} on {'held-out' if numbers['heldOut'] else 'fitted'} events"
        changes[name] = numbers["chi2PerBin"][key]
    for name, chi2 in changes.items():
        print(f"χ² per bin of {name}: {chi2['Simulation']:.2f} before, {chi2['HOMER']:.2f} after")
    if error := numbers["fz"].get("error"):
        print(f"f(z) error: {error['Simulation']:.1%} before, {error['HOMER']:.1%} after")
    print(f"Report: {report.page}")
    for message in numbers["warnings"]:
        warn(message)


def print_study(result: Any) -> None:
    print_model(result.model)
    print(f"Weights: {len(result.weights.files)} friend trees in {result.weights.folder}")
    print_report(result.report)


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items() if item not in ("", []))
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def print_inspection(found: dict[str, Any]) -> None:
    columns = _TABLE_COLUMNS if found["kind"] == "table" else ()
    for key, value in found.items():
        if key in columns or value in ("", [], {}, None):
            continue
        if key in ("skipped", "tuned"):
            print(f"{key}:", *(f"{name}: {_text(item)}" for name, item in value.items()), sep="\n  ")
        elif key == "variationNotes":
            print(f"{key}:", *(f"Eig{number}: {note}" for number, note in enumerate(value, start=1)), sep="\n  ")
        elif key in ("tables", "card", "baselineCard", "warnings", "notes", "curve", "tuneSettings"):
            print(f"{key}:", *map(_text, value), sep="\n  ")
        else:
            print(f"{key}: {_text(value)}")
    if columns:
        for row in [columns, *zip(*(found[name] for name in columns), strict=True)]:
            print("".join(f"{_text(cell):>14}" for cell in row))
