"""Step 2's loss written plainly: the reference that the tuned one is tested and timed against."""

import torch
from torch import Tensor, nn

from homer_hep.fitting.smeared.loss import Batch, cross_entropy, normalisation_loss
from homer_hep.fitting.smeared.networks import BreakNetworks
from homer_hep.weights.breakvector import STRING_INPUTS


def _network(layers: nn.ModuleList, x: Tensor) -> Tensor:
    for index, layer in enumerate(layers):
        x = layer(x.relu() if index else x)
    return x[:, 0]


def plain_loss(networks: BreakNetworks, batch: Batch, sigma: float) -> Tensor:
    """With the dense matrix of distances, and autograd throughout."""
    g1, g2 = _network(networks.g1, batch.inputs), _network(networks.g2, batch.inputs[:, STRING_INPUTS])
    event_of_break = batch.event_of_chain[batch.chain_of_break]
    weights = torch.zeros_like(batch.gen_weights).index_add(0, event_of_break, g1 - g2).exp()
    kernel = torch.exp(-0.5 * (torch.cdist(batch.points, batch.points) / sigma) ** 2)
    inferred = kernel @ (batch.gen_weights * weights) / (kernel @ batch.gen_weights)
    matching = cross_entropy(batch.class_weights, inferred.log())
    return (batch.gen_weights * matching).sum() / batch.gen_weights.sum() + normalisation_loss(g1, g2)
