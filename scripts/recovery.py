"""How well recovery works on the files of the real Delphes: what is solved, and whether the weights close."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot
from record_samples import RECORD, delphes_sample, recorded_and_record, tune_lines
from samples import markdown

import homer_hep
from homer_hep.histories.columns import Solved
from homer_hep.histories.strings.finding import find_strings
from homer_hep.histories.tunecheck import SETTINGS, slopes_of
from homer_hep.histories.tunes import Tune, read_tune
from homer_hep.inputs.finding import find_files
from homer_hep.io import branches
from homer_hep.io.eventfiles import open_events, reading
from homer_hep.numerics.arrays import Array, flat
from homer_hep.numerics.statistics import effective_events
from homer_hep.records.layouts import read_records, record_layout
from homer_hep.samples.opening import open_sample
from homer_hep.weights.fz import fz_error
from homer_hep.weights.lund import LUND_FIELDS

CHANGES = {"a=0.45": "StringZ:aLund = 0.45", "b=0.8": "StringZ:bLund = 0.8"}
KINDS = ("open", "junction", "loop")
# The fewest partons of a string in each group.
PARTONS = (2, 3, 6, 12, 20)
XP_EDGES = np.array([0, 0.005, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.45, 0.6, 1])


def charged_counts(path: Path) -> Array:
    """For each event: n_ch, and then its number in each bin of x_p."""
    parts = []
    for events in uproot.iterate({path: "Delphes"}, ["Particle.Status", "Particle.Charge", "Particle.P"]):
        x = 2 * events["Particle.P"][(events["Particle.Status"] == 1) & (events["Particle.Charge"] != 0)] / 91.1876
        above = np.column_stack([ak.to_numpy(ak.sum(x > edge, axis=1)) for edge in XP_EDGES])
        parts.append(np.column_stack([above[:, 0], -np.diff(above)]))
    return np.concatenate(parts)


def closure(root: Path, events: int, client: Any) -> Iterator[list[Any]]:
    baseline = delphes_sample(root, "z", events)
    counts = charged_counts(baseline)
    for change, line in CHANGES.items():
        folder, again = root / "weights" / change, charged_counts(delphes_sample(root, "z", events, change, [line]))
        homer_hep.attach(f"exact:{change}", baseline, folder, generated_with="monash", overwrite=True, client=client)
        weights = homer_hep.read_weights(baseline, folder)[:, 0].astype(float)
        means = np.average(counts, axis=0, weights=weights)
        pulls = weights[:, None] * (counts - means) / weights.sum()
        covariance, plain = pulls.T @ pulls + np.cov(again.T) / len(again), counts.mean(axis=0)
        misses = [(mean - again.mean(axis=0))[1:] for mean in (plain, means)]
        error = np.sqrt(covariance[0, 0])
        shifts = f"{again[:, 0].mean() - plain[0]:+.3f}", f"{means[0] - plain[0]:+.3f} ± {error:.3f}"
        chi2 = " → ".join(f"{miss @ np.linalg.solve(covariance[1:, 1:], miss):.0f}" for miss in misses)
        yield [change, f"{weights.mean():.3f}", f"{effective_events(weights) / events:.2f}", *shifts, chi2]


def solved(root: Path, process: str, tune: str, events: int, client: Any) -> list[Any]:
    name, lines = ("baseline", []) if tune == "monash" else (tune, tune_lines(tune))
    path = delphes_sample(root, process, events, name, lines)
    sample = homer_hep.recover(path, root / "recovered" / path.stem, generated_with=tune, overwrite=True, client=client)
    about = [file.provenance["recovered"] for file in find_files(sample)]
    sums = {key: [sum(one[key][kind] for one in about) for kind in KINDS] for key in ("solved", "hadrons")}
    total = sum(sum(one["hadrons"].values()) for one in about)
    shares = (
        f"{done / some:.1%} of {some / total:.2%}" if some else "" for done, some in zip(*sums.values(), strict=True)
    )
    return [process, tune, f"{sample.solved:.2%}", *shares, f"{sample.tune_check.p_value:.2f}"]


def fits(root: Path, events: int, client: Any) -> Iterator[list[Any]]:
    """The default fit to pseudo-data, from the recorded and from the recovered histories of the same events."""
    recorded, record = recorded_and_record(root, events, client)
    found = homer_hep.recover(record, root / "recovered" / "fit", generated_with=RECORD, overwrite=True, client=client)
    options: dict[str, Any] = {"settings": ["StringZ:aLund = 0.5"], "histories": False, "client": client}
    data = homer_hep.generate("z-pole", root / "fit-data", events=events, seed=2, **options)
    judge = homer_hep.generate("z-pole", root / "fit-judge", events=5000, seed=3, client=client)
    breaks = open_sample(judge, "sample", (), None).breaks(LUND_FIELDS)
    z, weights = (
        flat(breaks.z),
        [homer_hep.fit(sim, data, client=client).break_log_weights(breaks) for sim in (recorded, found)],
    )
    truth = np.exp(homer_hep.Exact(a=0.5).model(find_files(judge)[0].generators[0]).break_log_weights(breaks)[:, 0])
    for name, own, other in zip(
        ("recorded", "recovered"), map(np.exp, weights), map(np.exp, weights[::-1]), strict=True
    ):
        shifts = [
            fz_error(z, (up + 2 * own[:, 0] - down) / 2, own[:, 0])
            for up, down in zip(own.T[1::2], own.T[2::2], strict=True)
        ]
        errors = fz_error(z, own[:, 0], truth), fz_error(z, own[:, 0], other[:, 0]), np.linalg.norm(shifts)
        yield [name, *(f"{error:.1%}" for error in errors)]


def _scores_of(solved: Solved, tune: Tune, model: Any) -> Array:
    """For each group of `PARTONS`, the sums of the draws' scores and of their squares: settings, then variations."""
    history = solved.history({name: tuple(fields) for name, fields in branches.HISTORY_FIELDS.items()})
    breaks, finals = slopes_of(history, tune.generator.settings)
    # One break's weight averages to 1 for a step of any size.
    weights = np.exp(model.break_log_weights(history.breaks))
    varied = (weights[:, 1::2] - weights[:, 2::2]) / 2
    scores = np.block([[breaks, varied], [finals, np.zeros((len(finals), varied.shape[1]))]])
    groups = np.searchsorted(PARTONS, np.diff(solved.strings.parton_starts), side="right") - 1
    groups = np.concatenate([np.repeat(groups, solved.histories.strings[rows]) for rows in ("breaks", "finals")])
    return np.array([[(scores[groups == at] ** power).sum(axis=0) for power in (1, 2)] for at in range(len(PARTONS))])


def mean_scores(paths: Sequence[Path]) -> Iterator[list[Any]]:
    """An event's mean score in each setting and variation of `lep`, and its pull for each number of `PARTONS`."""
    tune, model = read_tune("monash", "8.312"), homer_hep.load_model("lep")
    parts, events = [], 0
    for file in (open_events(str(path)) for path in paths):
        with reading(file) as reader:
            for start in range(0, file.entries, 1000):
                records = read_records(reader, record_layout(file), start, min(start + 1000, file.entries))
                parts.append(_scores_of(Solved.of(tune, records, find_strings(records)), tune, model))
        events += file.entries
    sums, squares = np.sum(parts, axis=0).transpose(1, 2, 0)
    names = [*SETTINGS, *(f"lep {number}" for number in range(len(sums) - len(SETTINGS)))]
    for name, first, second in zip(names, sums, squares, strict=True):
        mean = f"{first.sum() / events:+.4f} ± {np.sqrt(second.sum()) / events:.4f}"
        yield [name, mean, *(f"{pull:+.1f}" for pull in first / np.sqrt(second))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs"))
    parser.add_argument("--events", type=int, default=60_000, help="Z decays; a pp sample has a thirtieth")
    options = parser.parse_args()
    root, few = options.output.absolute(), options.events // 30
    with homer_hep.connect() as client:
        rows = [
            solved(root, process, tune, events, client)
            for process, events in (("z", options.events), ("dijets", few), ("tops", few))
            for tune in ("monash", "cp5")
        ]
        print(markdown(["process", "tune", "solved", *KINDS, "p of the tune"], rows))
        header = ["slope in", "mean", *(f"pull from {least} partons" for least in PARTONS)]
        print(markdown(header, list(mean_scores([delphes_sample(root, "tops", options.events)]))))
        header = [
            "change",
            "mean weight",
            "n_eff/N",
            "shift of n_ch",
            "by weights",
            f"χ² of {len(XP_EDGES) - 1} x_p bins",
        ]
        print(markdown(header, list(closure(root, options.events, client))))
        print(
            markdown(
                ["histories", "f(z) error", "from the other fit", "band"], list(fits(root, options.events, client))
            )
        )


if __name__ == "__main__":
    main()
