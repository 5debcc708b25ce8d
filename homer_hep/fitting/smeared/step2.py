"""Step 2: training g1 − g2 so that the smeared history weights match Step 1's."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import torch

from homer_hep.errors import HomerError
from homer_hep.fitting.devices import claimed_device
from homer_hep.fitting.epochs import TrainingLog, restore, state_of
from homer_hep.fitting.fitwarnings import few_effective_events
from homer_hep.fitting.options import Smeared
from homer_hep.fitting.smeared.checkpoint import load_checkpoint, save_checkpoint
from homer_hep.fitting.smeared.loss import Batch, event_loss, history_weights, log_mean, step2_loss
from homer_hep.fitting.smeared.networks import BreakNetworks
from homer_hep.fitting.smeared.trainingset import STATISTIC_BINS, TrainingSet
from homer_hep.models.smeared import LAYERS, SmearedModel
from homer_hep.numerics.arrays import Array, gather_indices
from homer_hep.numerics.statistics import chi2_per_bin, effective_events, histogram_edges
from homer_hep.progress import progress_bar

_GRADIENT_NORM = 1.0
_WARM_UP_STEPS = 20
_VALIDATION_BATCHES = 25
# A model whose mean history weight is off by more than this factor has not kept its normalisation.
_MEAN_WEIGHT_FACTOR = 5.0


class Diverged(HomerError):
    def __init__(self, log: TrainingLog) -> None:
        first, last = log.losses[0], log.losses[-1]
        super().__init__(
            f"Step 2 diverged: no epoch did better than the baseline, and the last took the loss from {first:.3g} "
            f"to {last:.3g}. No model was saved. Lower --learning-rate, or raise --sigma."
        )


def make_batch(training: TrainingSet, events: Array) -> Batch:
    arrays = training.arrays
    first_chain = arrays["chain_offsets"][events]
    chain_counts = arrays["chain_offsets"][events + 1] - first_chain
    chains = gather_indices(first_chain, chain_counts)
    first_break = arrays["break_offsets"][chains]
    break_counts = arrays["break_offsets"][chains + 1] - first_break
    columns = (
        arrays["inputs"].take(gather_indices(first_break, break_counts), axis=0),
        np.repeat(np.arange(len(chains)), break_counts),
        np.repeat(np.arange(len(events)), chain_counts),
        arrays["chain_accepted"][chains].astype(np.float32),
        arrays["points"][events],
        np.exp(arrays["log_class"][events]),
        arrays["gen_weights"][events],
    )
    return Batch(*(torch.from_numpy(np.asarray(column)) for column in columns))


def _batches(training: TrainingSet, events: Array, size: int, device: torch.device) -> Iterator[Batch]:
    # Of nearly equal sizes, because the smearing depends on the size.
    for part in np.array_split(events, max(1, round(len(events) / size))):
        yield make_batch(training, np.sort(part)).to(device)


def learning_rate(peak: float, step: int, steps: int) -> float:
    """A short rise, then a cosine down to zero."""
    return peak * min(1, (step + 1) / _WARM_UP_STEPS) * (1 + math.cos(math.pi * step / steps)) / 2


def take_step(networks: BreakNetworks, optimiser: torch.optim.Optimizer, loss: torch.Tensor, rate: float) -> None:
    optimiser.zero_grad()
    loss.backward()
    torch.nn.utils.clip_grad_norm_(networks.parameters(), _GRADIENT_NORM)
    optimiser.param_groups[0]["lr"] = rate
    optimiser.step()


def parameter_arrays(networks: BreakNetworks) -> dict[str, Array]:
    return {name: value.cpu().numpy().copy() for name, value in networks.state_dict().items()}


@torch.no_grad()
def validation_loss(networks: BreakNetworks, batches: Iterator[Batch], settings: Smeared) -> float:
    """Without the normalisation term, which changes when g1 and g2 drift together and no weight does."""
    losses, weighted, total = [], 0.0, 0.0
    for batch in batches:
        logs = torch.sub(*networks(batch.inputs))
        losses.append(
            event_loss(batch, logs, settings.sigma, accepted_chain=settings.accepted_chain, paired=settings.paired)
        )
        weights = history_weights(batch, logs - log_mean(logs) if settings.paired else logs)
        weighted, total = weighted + (batch.gen_weights @ weights).item(), total + batch.gen_weights.sum().item()
    # A few huge weights would otherwise pass, since they raise the error below as much as the mean.
    if not _is_normalised(weighted / total):
        return math.inf
    values = torch.stack(losses)
    if not settings.paired:
        return values.mean().item()
    # Its true value is never negative, and near the end of training it is mostly noise.
    error = values.std().item() / math.sqrt(len(values)) if len(values) > 1 else 0.0
    return max(abs(values.mean().item()) - 2 * error, 0.0)


def _is_normalised(mean_weight: float) -> bool:
    return 1 / _MEAN_WEIGHT_FACTOR < mean_weight < _MEAN_WEIGHT_FACTOR


def _optimise(
    training: TrainingSet, settings: Smeared, device: torch.device, checkpoint: tuple[Path, str] | None
) -> tuple[BreakNetworks, TrainingLog]:
    """The networks of the best epoch, and how the training went."""
    checked, trained = np.split(np.asarray(training.arrays["order"]), [training.validation])
    checked = checked[: _VALIDATION_BATCHES * settings.batch_size]
    epochs, per_epoch = settings.epochs_for(len(trained)), max(1, round(len(trained) / settings.batch_size))
    networks, steps = BreakNetworks(settings.seed).to(device), epochs * per_epoch
    optimiser = torch.optim.Adam(networks.parameters())
    form = {"accepted_chain": settings.accepted_chain, "paired": settings.paired}

    def validate() -> float:
        return validation_loss(networks, _batches(training, checked, settings.batch_size, device), settings)

    log = load_checkpoint(*checkpoint, networks, optimiser) if checkpoint else None
    log = log or TrainingLog([validate()], state_of(networks, optimiser))
    with progress_bar(f"Step 2 at σ_s = {settings.sigma:g}", (epochs - log.epochs) * per_epoch) as advance:
        while log.epochs < epochs and log.epochs - log.best_epoch < settings.patience:
            shuffled = np.random.default_rng([settings.seed, log.epochs]).permutation(trained)
            batches = _batches(training, shuffled, settings.batch_size, device)
            for step, batch in enumerate(batches, start=log.epochs * per_epoch):
                loss = step2_loss(networks, batch, settings.sigma, **form)
                take_step(networks, optimiser, loss, log.slowing * learning_rate(settings.learning_rate, step, steps))
                advance()
            log.judge(validate(), networks, optimiser)
            if checkpoint:
                save_checkpoint(*checkpoint, networks, optimiser, log)
    if log.diverged:
        if checkpoint:
            checkpoint[0].unlink(missing_ok=True)
        raise Diverged(log)
    restore(log.best, networks, optimiser)
    return networks, log


@torch.no_grad()
def _normalise(networks: BreakNetworks, training: TrainingSet, size: int, device: torch.device) -> None:
    """Make the breaks' weights average 1, as the loss of pairs does within each batch."""
    events = np.asarray(training.arrays["order"][-_VALIDATION_BATCHES * size :])
    logs = torch.cat([torch.sub(*networks(batch.inputs)) for batch in _batches(training, events, size, device)])
    networks.g2.get_parameter(f"{LAYERS - 1}.bias").add_(log_mean(logs))


@torch.no_grad()
def _validation_figures(
    networks: BreakNetworks, training: TrainingSet, size: int, device: torch.device
) -> dict[str, float]:
    """The paper's χ²/N_bins of −2 ln w_class, on events that neither step was trained on."""
    arrays = training.arrays
    events = np.sort(arrays["order"][: training.validation])
    parts = [history_weights(one, torch.sub(*networks(one.inputs))) for one in _batches(training, events, size, device)]
    weights = arrays["gen_weights"][events] * torch.cat(parts).cpu().numpy()
    statistic, measured = -2 * arrays["log_class"][events], -2 * arrays["data_log_class"]
    edges = histogram_edges(statistic, STATISTIC_BINS)
    histograms = [
        np.histogram(np.clip(values, edges[0], edges[-1]), edges, weights=np.float64(w) ** power)[0]
        for values, w in ((measured, arrays["data_weights"]), (statistic, weights))
        for power in (1, 2)
    ]
    return {
        "validationChi2PerBin": chi2_per_bin(*histograms),
        "meanWeight": float(weights.sum() / arrays["gen_weights"][events].sum()),
        "effectiveEvents": effective_events(weights) * len(training) / len(events),
    }


def train(training: TrainingSet, settings: Smeared, checkpoint: tuple[Path, str] | None = None) -> SmearedModel:
    """Train at one σ_s. `checkpoint` is a file, and the request that it must belong to for training to resume."""
    with claimed_device(settings.device) as device:
        networks, log = _optimise(training, settings, device, checkpoint)
        if settings.paired:
            _normalise(networks, training, settings.batch_size, device)
        figures = _validation_figures(networks, training, settings.batch_size, device)
    warnings = training.summary["warnings"] + few_effective_events(figures["effectiveEvents"])
    if not _is_normalised(figures["meanWeight"]):
        warnings.append(
            f"The weights average {figures['meanWeight']:.3g} on validation events, not 1, so do not rely on them. "
            "Lower --learning-rate, or raise --sigma."
        )
    if log.best_epoch == 0:
        warnings.append("No convergence: Step 2 never did better than the baseline, so every weight is 1.")
    elif log.undone and log.undone[-1] > log.best_epoch and 2 * log.best_epoch < log.epochs:
        warnings.append(
            f"Step 2 ran away after epoch {log.best_epoch} of {log.epochs}, and lower rates did not recover. "
            "The model is that of this early epoch. Lower --learning-rate."
        )
    summary = {
        "settings": asdict(replace(settings, device=device.type)),
        "validationLosses": [loss if math.isfinite(loss) else None for loss in log.losses],
        "bestEpoch": log.best_epoch,
        "undoneEpochs": list(log.undone),
        "warnings": warnings,
    }
    kept = ("inputs.", "observables.")
    scalings = {name: np.array(values) for name, values in sorted(training.arrays.items()) if name.startswith(kept)}
    return SmearedModel(
        baseline=training.baseline,
        summary=training.summary | figures | summary,
        parameters=parameter_arrays(networks) | scalings,
        classifier=training.classifier,
        marks=np.array(training.arrays["marks"]),
    )
