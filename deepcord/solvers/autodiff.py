"""Two ways to differentiate through a solver's geometry: exactly, or quickly."""

from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from deepcord.costs import Factors, Linearization, edge_costs, linearize
from deepcord.groups import Group
from deepcord.groups.constant import identity_like
from deepcord.linalg import BlockMatrix, BlockPattern


class Autodiff:
    """Autograd through the torch definitions."""

    def retract(self, group: Group, poses: Tensor, twists: Tensor) -> Tensor:
        return group.retract(poses, twists)

    def edge_costs(self, poses: Tensor, factors: Factors) -> Tensor:
        return edge_costs(poses, factors)

    def linearize(self, poses: Tensor, factors: Factors, pattern: BlockPattern) -> Linearization:
        return linearize(poses, factors, pattern)


class GaussNewtonAutodiff(Autodiff):
    """The same values from compiled kernels, with the backward pass that Gauss-Newton implies.

    The derivative of g = J^T r is taken to be J^T J, and H and the linearisation's costs count as
    constants. What that leaves out vanishes with the residuals and the steps.
    """

    def retract(self, group: Group, poses: Tensor, twists: Tensor) -> Tensor:
        return _Retract.apply(poses, twists, group)

    def edge_costs(self, poses: Tensor, factors: Factors) -> Tensor:
        return _EdgeCosts.apply(poses, factors)

    def linearize(self, poses: Tensor, factors: Factors, pattern: BlockPattern) -> Linearization:
        return Linearization(*_Linearize.apply(poses, factors, pattern))


AUTODIFF = {"exact": Autodiff(), "gauss_newton": GaussNewtonAutodiff()}

_UNHELD_PATTERNS: WeakKeyDictionary[Factors, BlockPattern] = WeakKeyDictionary()


def _unheld_pattern(poses: Tensor, factors: Factors) -> BlockPattern:
    """The pattern with a row for every pose, since gradients must also reach the ghosts."""
    if factors not in _UNHELD_PATTERNS:
        _UNHELD_PATTERNS[factors] = BlockPattern.from_pairs(len(poses), factors.edges)
    return _UNHELD_PATTERNS[factors]


def _as_matrix_gradient(group: Group, poses: Tensor, body_gradient: Tensor) -> Tensor:
    """A gradient by the entries of X whose slope along X exp(d) is `body_gradient`."""
    squared_norms = group.generators(poses).square().sum(1)
    return group.inverse(poses).mT @ group.hat(body_gradient / squared_norms)


class _Retract(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, poses: Tensor, twists: Tensor, group: Group) -> Tensor:
        moved = group.retract(poses, twists)
        ctx.group = group
        ctx.save_for_backward(moved, twists)
        return moved

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        group, (moved, twists) = ctx.group, ctx.saved_tensors
        body, turn = moved.mT @ gradient, group.hat(twists).mT
        # The right Jacobian of exp, to first order.
        body = body - 0.5 * (turn @ body - body @ turn)
        generators = group.generators(twists)
        steps = group.retract(identity_like(moved).expand_as(moved), twists)
        return gradient @ steps.mT, body.flatten(1) @ generators.T, None


class _EdgeCosts(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, poses: Tensor, factors: Factors) -> Tensor:
        ctx.factors = factors
        ctx.save_for_backward(poses)
        return edge_costs(poses, factors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        factors, (poses,) = ctx.factors, ctx.saved_tensors
        # J^T r is linear in the weights, which may as well carry the incoming gradient.
        weighted = factors.scaled(2 * gradient)
        slopes = linearize(poses, weighted, _unheld_pattern(poses, factors)).gradient
        return _as_matrix_gradient(factors.group, poses, slopes), None


class _Linearize(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, poses: Tensor, factors: Factors, pattern: BlockPattern
    ) -> tuple[Tensor, Tensor, Tensor]:
        costs, gradient, blocks = linearize(poses, factors, pattern)
        ctx.factors, ctx.pattern = factors, pattern
        ctx.save_for_backward(poses)
        ctx.mark_non_differentiable(costs, blocks)
        ctx.set_materialize_grads(False)
        return costs, gradient, blocks

    @staticmethod
    def backward(ctx: Any, _: None, by_row: Tensor, __: None) -> tuple[Tensor, None, None]:
        factors, (poses,) = ctx.factors, ctx.saved_tensors
        row_of = factors.edges.new_full((len(poses),), -1)
        row_of.scatter_reduce_(0, factors.edges.flatten(), ctx.pattern.rows.flatten(), "amax")
        by_node = torch.cat([by_row, by_row.new_zeros(1, by_row.shape[1])])[row_of]
        pattern = _unheld_pattern(poses, factors)
        hessian = BlockMatrix(pattern, linearize(poses, factors, pattern).blocks)
        return _as_matrix_gradient(factors.group, poses, hessian @ by_node), None, None
