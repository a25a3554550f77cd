"""The optimiser SOAP (Vyas et al., arXiv:2409.11321), which is no relation of the descriptor.

It is Adam in the eigenvectors of each weight matrix's gradients. Libraries have it too, but they
would take e3nn's layers for vectors, since those keep several matrices in one flat tensor.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

MOMENTUM, MEMORY = 0.9, 0.99  # Adam's two betas
STEPS_BETWEEN_BASES, FIRST_STEPS = 20, 3  # Each of the first steps finds new eigenvectors.
LONGEST_SIDE = 400  # A longer side keeps its own axes, since its eigenvectors cost too much.

Shape = tuple[int, ...]


class Soap(torch.optim.Optimizer):
    """For those weights of a model that require gradients."""

    def __init__(self, model: nn.Module, lr: float) -> None:
        self.shapes = {
            weights: _shapes(layer, weights)
            for layer in model.modules()
            for weights in layer.parameters(recurse=False)
            if weights.requires_grad
        }
        super().__init__(list(self.shapes), {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        (group,) = self.param_groups
        for weights in (weights for weights in group["params"] if weights.grad is not None):
            shapes, state = self.shapes[weights], self.state[weights]
            parts = weights.grad.flatten().split([math.prod(shape) for shape in shapes])
            gradients = [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]
            if "blocks" not in state:
                state.update(steps=0, blocks=[_new_block(gradient) for gradient in gradients])
            state["steps"] += 1
            directions = [
                _direction(block, gradient, state["steps"]).flatten()
                for block, gradient in zip(state["blocks"], gradients, strict=True)
            ]
            weights.detach().sub_(torch.cat(directions).view_as(weights), alpha=group["lr"])
        return loss


def _shapes(layer: nn.Module, weights: Tensor) -> list[Shape]:
    """Of the arrays that these weights hold. A layer of e3nn has one for each of its paths."""
    paths = [tuple(path.path_shape) for path in getattr(layer, "instructions", ())]
    is_flat = weights.ndim == 1 and sum(map(math.prod, paths)) == len(weights) > 0
    return paths if is_flat else [tuple(weights.shape)]


def _new_block(gradient: Tensor) -> dict[str, Any]:
    """Without any covariance, a block gets plain Adam."""
    sides = gradient.shape if gradient.ndim == 2 and min(gradient.shape) > 1 else ()
    covariances = {
        axis: gradient.new_zeros(side, side)
        for axis, side in enumerate(sides)
        if side <= LONGEST_SIDE
    }
    mean, square = torch.zeros_like(gradient), torch.zeros_like(gradient)
    return {"mean": mean, "square": square, "covariances": covariances, "bases": {}}


def _direction(block: dict[str, Any], gradient: Tensor, steps: int) -> Tensor:
    """Update the block's averages, and give its step for a learning rate of one."""
    bases = block["bases"]
    for axis, covariance in block["covariances"].items():
        rows = gradient.movedim(axis, 0)
        covariance.addmm_(rows, rows.T, beta=MEMORY)
        if steps <= FIRST_STEPS or steps % STEPS_BETWEEN_BASES == 1:
            bases[axis] = _eigenvectors(covariance)
    mean = block["mean"].lerp_(gradient, 1 - MOMENTUM) / (1 - MOMENTUM**steps)
    square = block["square"].lerp_(_turned(gradient, bases) ** 2, 1 - MEMORY) / (1 - MEMORY**steps)
    back = {axis: basis.T for axis, basis in bases.items()}
    return _turned(_turned(mean, bases) / (square.sqrt() + 1e-8), back)


def _turned(matrix: Tensor, bases: dict[int, Tensor]) -> Tensor:
    for axis, basis in bases.items():
        matrix = basis.T @ matrix if axis == 0 else matrix @ basis
    return matrix


def _eigenvectors(covariance: Tensor) -> Tensor:
    """On the CPU and in float64, where they converge even for a matrix of low rank."""
    matrix = covariance.cpu().double()
    matrix = matrix / (matrix.trace() + 1e-30) + 1e-7 * torch.eye(len(matrix), device="cpu")
    return torch.linalg.eigh(matrix).eigenvectors.to(covariance)
