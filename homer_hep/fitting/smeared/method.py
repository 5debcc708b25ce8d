"""The paper's method as a method of `fit`."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from homer_hep.cluster.tasks import Workers
from homer_hep.errors import HomerError
from homer_hep.fitting.devices import check_workers, run_training
from homer_hep.fitting.methods import Method, Problem
from homer_hep.fitting.options import FitOptions, Smeared
from homer_hep.fitting.smeared.step2 import train
from homer_hep.fitting.smeared.trainingset import STEP2_FIELDS, check_memory, prepare, request_of
from homer_hep.io.replacing import check_ours, head_of
from homer_hep.models.base import Model
from homer_hep.samples.sample import Sample


def _checkpoint(output: Path) -> Path:
    return output.with_name(f"{output.name}.checkpoint.npz")


class SmearedMethod(Method):
    break_fields = STEP2_FIELDS

    def __init__(self, options: FitOptions) -> None:
        super().__init__(options)
        if options.form != "free" or options.bins is not None:
            raise HomerError(
                "--model lund and --bins belong to the direct fit. Leave them out, or use --method direct."
            )
        if options.variations:
            raise HomerError("--variations is for a band, and the paper's method gives none. Leave it out.")
        if options.keep_effective:
            raise HomerError("--keep-effective belongs to the direct fit. Leave it out.")
        if (options.iterations or 1) > 1 or options.tune:
            option = "--tune" if options.tune else "--iterations"
            raise HomerError(f"{option} needs the band of the direct fit. Leave it out, or use --method direct.")
        if options.summaries != "observables":
            raise HomerError("--summaries belongs to the direct fit. Leave it out, or use --method direct.")
        self.settings = options.smeared or Smeared()
        if options.device != "auto":
            if self.settings.device not in ("auto", options.device):
                raise HomerError(f"The device is both {options.device} and {self.settings.device}. Give only one.")
            self.settings = replace(self.settings, device=options.device)

    def check_measured(self) -> None:
        raise HomerError("Measured histograms are fitted by fit --method direct, in their own bins.")

    def fit(self, problem: Problem, client: Workers) -> Model:
        sim, data, settings = problem.sim, problem.data, self.settings
        assert isinstance(data, Sample)
        if problem.folder:
            check_ours([_checkpoint(problem.folder)], lambda path: b"request.npy" in head_of(path))
        check_memory(sim, data, settings)
        check_workers(client, settings.device)
        training = prepare(sim, data, problem.baseline, settings, client)
        checkpoint = (_checkpoint(problem.folder), request_of(sim, data, settings)) if problem.folder else None
        return run_training(client, partial(train, training, settings, checkpoint), "Step 2")

    def saved(self, folder: Path) -> None:
        _checkpoint(folder).unlink(missing_ok=True)
