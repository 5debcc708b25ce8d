"""The loss of Step 2 on one batch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus
from torch_geometric.nn import global_add_pool

from homer_hep.fitting.smeared.networks import BreakNetworks
from homer_hep.fitting.smeared.smearing import pair_sum, smear

# Keeps exp in range in single precision, however wrong the networks are.
_LOG_LIMIT = 20.0
# The loss of pairs does not mind how the weights scatter, and a few huge ones can drive it below zero. So it
# penalises an RMS of the histories' ln w above this, at which under 1% of the events would be effective.
_WIDEST = 2.5


class Batch(NamedTuple):
    """Histories as a graph with no edges: breaks are the nodes of chains, and chains those of events."""

    inputs: Tensor
    chain_of_break: Tensor
    event_of_chain: Tensor
    chain_accepted: Tensor
    # The observables, scaled to [0, 1].
    points: Tensor
    class_weights: Tensor
    gen_weights: Tensor

    def to(self, device: torch.device) -> "Batch":
        return Batch(*(tensor.to(device) for tensor in self))


def _pooled(values: Tensor, owner: Tensor, size: int) -> Tensor:
    return global_add_pool(values[:, None], owner, size)[:, 0]


def _exp(log_weights: Tensor) -> Tensor:
    return log_weights.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()


def log_mean(log_weights: Tensor) -> Tensor:
    return log_weights.logsumexp(0) - math.log(max(len(log_weights), 1))


def history_weights(batch: Batch, log_weights: Tensor, *, accepted_chain: bool = False) -> Tensor:
    """w_HOMER from each break's ln w; or the accepted chain's weight times the ratio of acceptances."""
    chains = _pooled(log_weights, batch.chain_of_break, len(batch.event_of_chain))
    if not accepted_chain:
        return _exp(_pooled(chains, batch.event_of_chain, len(batch.points)))
    prior = batch.gen_weights[batch.event_of_chain]
    baseline, inferred = ((w * batch.chain_accepted).sum() / w.sum() for w in (prior, prior * _exp(chains)))
    return baseline / inferred * _exp(_pooled(chains * batch.chain_accepted, batch.event_of_chain, len(batch.points)))


def cross_entropy(target: Tensor, log_estimate: Tensor) -> Tensor:
    """Least where exp(`log_estimate`) is the mean of `target`."""
    return target * softplus(-log_estimate) + softplus(log_estimate)


def normalisation_loss(g1: Tensor, g2: Tensor) -> Tensor:
    """Makes g2 the normalisation of g1. If g1 could answer it too, training would diverge."""
    return cross_entropy(_exp(g1.detach()), g2).mean()


def event_loss(
    batch: Batch, log_weights: Tensor, sigma: float, *, accepted_chain: bool = False, paired: bool = False
) -> Tensor:
    """How far w_infer is from w_class, given each break's ln w.

    If `paired`, how much the misses of neighbours agree. That has no bias from the scatter of the histories' weights,
    which is independent between events, nor from the smearing, which acts on both weights alike.
    """
    if paired:
        # A common factor on the breaks is multiplied up by their number, and would drown every other gradient.
        log_weights = log_weights - log_mean(log_weights)
    weights = history_weights(batch, log_weights, accepted_chain=accepted_chain)
    if paired:
        misses = (weights - batch.class_weights) / batch.class_weights.sqrt()
        too_wide = (weights.log().square().mean() - _WIDEST**2).relu()
        return pair_sum(misses, batch.points, batch.gen_weights, sigma) / batch.gen_weights.sum() + too_wide
    inferred = smear(weights, batch.points, batch.gen_weights, sigma)
    matching = cross_entropy(batch.class_weights, inferred.log())
    return (batch.gen_weights * matching).sum() / batch.gen_weights.sum()


def step2_loss(
    networks: BreakNetworks, batch: Batch, sigma: float, *, accepted_chain: bool = False, paired: bool = False
) -> Tensor:
    g1, g2 = networks(batch.inputs)
    return event_loss(batch, g1 - g2, sigma, accepted_chain=accepted_chain, paired=paired) + normalisation_loss(g1, g2)
