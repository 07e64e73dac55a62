"""A dual certificate of global optimality for the chordal cost on SE(2) and SE(3).

With X = [R_1 t_1 ... R_n t_n], the cost is tr(X Q X^T). Take any symmetric multipliers L_i, one
on each rotation's block. If Q - L + eta I_R is positive semidefinite, where I_R covers the
rotations' rows, then R_i^T R_i = I gives

    cost(Y) >= tr(L) - eta d n    for all poses Y.

The bound holds whatever L is. It is tight for the multipliers of a global minimum, unless the
semidefinite relaxation itself has a gap.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepcord.costs import Factors, cost_of
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition, Problem, checks
from deepcord.graph.models import under_chordal_model
from deepcord.groups.affine import seen_from
from deepcord.linalg import BlockMatrix, BlockPattern, factorize
from deepcord.network import Links
from deepcord.solvers.central import Central
from deepcord.solvers.driver import run

CERTIFICATE_VERSION = 1
_POLISH_TOLERANCE, _POLISH_ROUNDS = 1e-14, 200
# The shifts that are tried lower the bound by between 10^-9 of the cost and all of it.
# The squared relative error of measurements that were printed with six digits.
_PRINTING = 1e-11
_SMALLEST_EXPONENT, _BISECTIONS = -9.0, 6


@dataclass(frozen=True)
class Certificate:
    """How far some poses can be from the chordal cost's global optimum, up to rounding.

    Attributes:
        certified: whether they are stationary and `suboptimality` is within the tolerance.
        stationary: whether `cost - local_minimum` is within the tolerance.
        cost: the cost of the poses.
        local_minimum: the cost that Levenberg-Marquardt reaches from them.
        lower_bound: no poses cost less than this.
        eigenvalue_bound: -eta, below every eigenvalue of the dual matrix with the translations
            eliminated. None if eta is too large to give a bound above zero.
    """

    certified: bool
    stationary: bool
    cost: float
    local_minimum: float
    lower_bound: float
    eigenvalue_bound: float | None

    @property
    def suboptimality(self) -> float:
        """The duality gap: `cost` is at most this far above the global optimum."""
        return max(self.cost - self.lower_bound, 0.0)

    def summary(self) -> dict[str, Any]:
        """Plain values that JSON can hold."""
        gap = {"suboptimality": self.suboptimality, "model": "chordal"}
        return {"format_version": CERTIFICATE_VERSION, **asdict(self), **gap}


@torch.no_grad()
def certify(graph: FactorGraph, poses: ArrayLike, *, tolerance: float = 1e-5) -> Certificate:
    """Try to prove that no poses cost less than 1 - `tolerance` times the cost of `poses`.

    The multipliers come from the local minimum that the poses lead to, so the bound is also sharp
    for poses that have not converged. It does not use the constraints of fixed nodes. The
    cost is the chordal one, whatever the graph's model.
    """
    if not isinstance(graph, FactorGraph):
        raise InputError("certify needs a FactorGraph. Read a file with deepcord.load first.")
    if cost_of(graph.group).name != "chordal":
        raise InputError(
            f"only SE(2) and SE(3) have a certificate, and this graph is in {graph.group.name}. "
            "Compare its cost with that of the solver central instead."
        )
    reduced = under_chordal_model(graph)
    if reduced.edge_count < graph.edge_count and not graph.default_model:
        raise InputError(
            "only the chordal cost has a certificate, and it cannot take all of this graph's "
            "factors. Load with --model chordal to leave the others out."
        )
    graph = reduced
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance must be above 0 and below 1, not {tolerance}.")
    matrices = checks.elements(graph.group, graph.node_poses(poses), graph.node_count, "poses")
    cost = graph.cost(matrices)
    if not math.isfinite(cost):
        raise InputError("the cost of these poses is not finite. Check for a value far too large.")
    minimum = _polished(graph, matrices)
    local_minimum = graph.cost(minimum)
    if graph.fixed.sum() > 1:
        minimum = _polished(replace(graph, fixed=np.zeros_like(graph.fixed)), minimum)
    lower_bound, eigenvalue_bound = _dual_bound(graph, minimum)
    # Where every edge can be met, the cost is rounding error and no fraction of it means anything.
    scale = float(graph.factors.weights.amin(1) @ graph.factors.measurements.square().sum((1, 2)))
    allowed = cost if cost <= _PRINTING * scale else tolerance * cost
    stationary = cost - local_minimum <= allowed
    certified = stationary and cost - lower_bound <= allowed
    return Certificate(certified, stationary, cost, local_minimum, lower_bound, eigenvalue_bound)


def _polished(graph: FactorGraph, poses: Tensor) -> Tensor:
    problem = Problem(graph, Partition.contiguous(graph.node_count, 1), poses)
    return run(Central(_POLISH_TOLERANCE), problem, Links(), _POLISH_ROUNDS).poses


def _dual_bound(graph: FactorGraph, poses: Tensor) -> tuple[float, float | None]:
    """tr(L) - eta d n and -eta, for about the least eta at which a Cholesky factor exists."""
    n, d = graph.node_count, graph.group.space_dim
    factors = graph.factors.select(graph.factors.edges[:, 0] != graph.factors.edges[:, 1])
    pins = torch.from_numpy(np.unique(graph.components(), return_index=True)[1])
    data = _data_matrix(factors, n, pins)
    multipliers = _multipliers(factors, data, poses)
    trace = float(multipliers.diagonal(dim1=1, dim2=2).sum())

    def shift(exponent: float) -> float:
        return math.pow(10, exponent) * trace / (d * n)

    def is_definite(exponent: float) -> bool:
        blocks = data.blocks.clone()
        blocks[:n, :d, :d] += shift(exponent) * torch.eye(d, dtype=blocks.dtype) - multipliers
        return not factorize(BlockMatrix(data.pattern, blocks)).failed.any()

    if not (trace > 0 and is_definite(0.0)):
        return 0.0, None
    fails, holds = _SMALLEST_EXPONENT, 0.0
    if is_definite(fails):
        holds = fails
    else:
        for _ in range(_BISECTIONS):
            middle = (fails + holds) / 2
            fails, holds = (fails, middle) if is_definite(middle) else (middle, holds)
    return max(trace - shift(holds) * d * n, 0.0), -shift(holds)


def _column_weights(factors: Factors) -> Tensor:
    """[m, 1, d + 1] kappa for each column of the rotation, and then tau."""
    return factors.weights[:, None, [0] * factors.group.space_dim + [1]]


def _data_matrix(factors: Factors, count: int, pins: Tensor) -> BlockMatrix:
    """Q, plus a penalty on the positions of `pins`, which a shift of each component can zero."""
    pattern = BlockPattern.from_pairs(count, factors.edges)
    (u, v), weights = factors.edges.unbind(1), _column_weights(factors)
    weighted = factors.measurements * weights
    blocks = weighted.new_zeros(pattern.block_count, *weighted.shape[1:])
    blocks.index_add_(0, u, weighted @ factors.measurements.mT)
    blocks.index_add_(0, v, torch.diag_embed(weights[:, 0]))
    blocks.index_add_(0, pattern.slots, -torch.where((u > v)[:, None, None], weighted, weighted.mT))
    blocks[pins, -1, -1] = 2 * blocks[pins, -1, -1] + 1
    return BlockMatrix(pattern, blocks)


def _multipliers(factors: Factors, data: BlockMatrix, poses: Tensor) -> Tensor:
    """L_i = sym(R_i^T (X Q)_i) [n, d, d], with the best positions for these rotations."""
    (u, v), (first, second) = factors.edges.unbind(1), factors.ends(poses)
    errors = first[:, :-1, :-1] @ factors.measurements[:, :-1] - seen_from(first, second)

    def gradient() -> Tensor:
        forces = errors * _column_weights(factors)
        total = torch.zeros_like(poses[:, :-1]).index_add(0, u, forces @ factors.measurements.mT)
        return total.index_add(0, v, -forces)

    # Only then does tr(L) equal the cost. The correction stays small by not passing through poses.
    laplacian = factorize(BlockMatrix(data.pattern, data.blocks[:, -1:, -1:]))
    moves = -laplacian.solve(gradient()[..., -1:].mT.contiguous())[:, 0]
    errors[..., -1] += moves[u] - moves[v]
    products = poses[:, :-1, :-1].mT @ gradient()[..., :-1]
    return (products + products.mT) / 2
