"""g1 and g2: three layers of 64 rectified units each, evaluated so that their passes stay in cache."""

import itertools
from typing import Any

import torch
from torch import Tensor, nn

from homer_hep.weights.breakvector import STRING_INPUTS, VECTOR_FIELDS

_WIDTH = 64
_CPU_ROWS, _GPU_ROWS = 1024, 2**20
# g2 is tabulated within this many standard deviations of the string's p_T, on this many cells a side.
_REACH, _CELLS = 4.0, 64

_where_active = torch.ops.aten.threshold_backward.grad_input


class _Chunked(torch.autograd.Function):
    """The perceptron and its gradients, a few thousand rows at a time, in buffers that are reused."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, *parameters: Tensor) -> Tensor:
        w1, b1, w2, b2, w3, b3, w4, b4 = parameters
        rows = ctx.rows = _CPU_ROWS * torch.get_num_threads() if x.is_cpu else _GPU_ROWS
        out, kept = x.new_empty(len(x)), []
        space = x.new_empty(min(rows, len(x)), _WIDTH)
        for inputs, result in zip(x.split(rows), out.split(rows), strict=True):
            h1 = torch.addmm(b1, inputs, w1.T, out=space[: len(inputs)]).relu_()
            h2 = torch.addmm(b2, h1, w2.T).relu_()
            h3 = torch.addmm(b3, h2, w3.T).relu_()
            torch.mv(h3, w4[0], out=result)
            # The first layer is cheaper to compute again than to store.
            if any(ctx.needs_input_grad):
                kept.append((h2, h3))
        ctx.save_for_backward(x, *parameters)
        ctx.kept = kept
        return out + b4

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        x, *parameters = ctx.saved_tensors
        w1, b1, w2, _, w3, _, w4, _ = parameters
        dw1, db1, dw2, db2, dw3, db3, dw4, db4 = (torch.zeros_like(value) for value in parameters)
        # The last layer's weights are folded into the third's, which saves an outer product a row.
        folded = w4.T * w3
        upstream = gradients[0].contiguous()
        spaces = x.new_empty(3, min(ctx.rows, len(x)), _WIDTH)
        for inputs, up, (h2, h3) in zip(x.split(ctx.rows), upstream.split(ctx.rows), ctx.kept, strict=True):
            first, second, third = spaces[:, : len(inputs)]
            dw4[0].addmv_(h3.T, up)
            d3 = _where_active(up[:, None].expand_as(h3), h3, 0, grad_input=third)
            dw3.addmm_(d3.T, h2)
            db3 += d3.sum(dim=0)
            d2 = _where_active(torch.mm(d3, folded, out=second), h2, 0, grad_input=second)
            h1 = torch.addmm(b1, inputs, w1.T, out=first).relu_()
            dw2.addmm_(d2.T, h1)
            db2 += d2.sum(dim=0)
            d1 = _where_active(torch.mm(d2, w2, out=third), h1, 0, grad_input=third)
            dw1.addmm_(d1.T, inputs)
            db1 += d1.sum(dim=0)
        ctx.kept = None
        return None, dw1, db1, dw2, db2, w4.T * dw3, w4[0] * db3, dw4, db4 + upstream.sum()


def _perceptron(inputs: int) -> nn.ModuleList:
    sizes = (inputs, _WIDTH, _WIDTH, _WIDTH, 1)
    layers = nn.ModuleList(nn.Linear(before, after) for before, after in itertools.pairwise(sizes))
    # Training starts from the baseline, where every weight is 1.
    for parameter in layers[-1].parameters():
        nn.init.zeros_(parameter)
    return layers


def _evaluate(layers: nn.ModuleList, x: Tensor) -> Tensor:
    parameters = layers.parameters() if torch.is_grad_enabled() else (p.detach() for p in layers.parameters())
    return _Chunked.apply(x, *parameters)


def _tabulated(layers: nn.ModuleList, x: Tensor) -> Tensor:
    """A network of two inputs, interpolated from a lattice. The few points beyond it are evaluated."""
    side = _CELLS + 1
    position = (x.T.contiguous() + _REACH) * (_CELLS / (2 * _REACH))
    corner = position.floor().clamp_(0, _CELLS - 1)
    s, t = position - corner
    beyond = ((s < 0) | (s > 1) | (t < 0) | (t > 1)).nonzero()[:, 0]
    ticks = torch.linspace(-_REACH, _REACH, side, device=x.device, dtype=x.dtype)
    values = _evaluate(layers, torch.cat([torch.cartesian_prod(ticks, ticks), x[beyond]]))
    cell = (corner[0] * side + corner[1]).long()
    low, right, up, both = (values[shift:].gather(0, cell) for shift in (0, side, 1, side + 1))
    interpolated = torch.lerp(torch.lerp(low, right, s), torch.lerp(up, both, s), t)
    return interpolated.index_put((beyond,), values[side * side :])


class BreakNetworks(nn.Module):
    """ln w of a break is g1 − g2."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.g1 = _perceptron(len(VECTOR_FIELDS))
            self.g2 = _perceptron(STRING_INPUTS.stop - STRING_INPUTS.start)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        string = inputs[:, STRING_INPUTS]
        worth_a_table = len(inputs) > 3 * _CELLS**2
        g2 = _tabulated(self.g2, string) if worth_a_table else _evaluate(self.g2, string.contiguous())
        return _evaluate(self.g1, inputs), g2
