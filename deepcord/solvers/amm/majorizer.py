"""The quadratic bound on the chordal cost that lets each robot minimise alone.

About any matrices Y, poses or not, the cost at X = Y + D is cost(Y) + 2 <g, D> plus the sum over
edges of |D_u Z - D_v|^2. Replacing an edge's term by 2 |D_u Z|^2 + 2 |D_v|^2 can only raise it, and
separates its ends. The surrogate does so for inter-robot edges, and the proximal step for all.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from deepcord.costs import linearize
from deepcord.graph import Views
from deepcord.groups.affine import affine
from deepcord.linalg import REGULARIZATION, BlockMatrix, factorize, solve
from deepcord.solvers.amm.polar import nearest_poses

MAX_TRIES = 10


@dataclass(frozen=True, eq=False)
class Expansion:
    """The [n, size, size] own part of Y, and g [n, d, size], half the cost's gradient there."""

    point: Tensor
    gradient: Tensor


class Majorizer:
    """The robots' surrogates. Only g depends on Y, so their matrices are built once."""

    def __init__(self, views: Views) -> None:
        self.views = views
        factors, n, size = views.factors, views.own_count, views.group.size
        entry_weights = factors.weights[:, [0] * (size - 1) + [1]]
        multiplicity = 1.0 + views.edge_inter.double()
        roots = torch.diag_embed(entry_weights.sqrt())
        tails, heads = factors.measurements @ roots, roots
        first = _edge_map(tails, factors.edges[:, 0], len(views.node_view))
        second = _edge_map(heads, factors.edges[:, 1], len(views.node_view))
        self._residuals = (first - second).tocsr()
        self._inter_sums = (first + second).tocsr()[
            views.edge_inter.repeat_interleave(size).numpy()
        ]
        own = self._residuals[:, : n * size]
        self._adjoint = own.T.tocsr()
        doubling = scipy.sparse.diags_array(multiplicity.repeat_interleave(size).numpy())
        self._curvature = (own.T @ doubling @ own).tocsr()
        self._doubled = replace(factors, weights=factors.weights * multiplicity[:, None])

        blocks = roots.new_zeros(len(views.node_view), size, size)
        blocks.index_add_(0, factors.edges[:, 0], 2 * tails @ tails.mT)
        blocks.index_add_(0, factors.edges[:, 1], 2 * heads @ heads.mT)
        self._node_curvature = blocks[:n]
        self._laplacian = factorize(_laplacian(views, self._doubled.weights[:, 1]))
        generators = views.group.hat(torch.eye(views.group.dof, dtype=torch.float64))
        self._generators = generators[:, :-1].flatten(1)

    def expand(self, matrices: Tensor) -> Expansion:
        """The surrogate about Y [V, size, size]."""
        gradient = _apply(self._adjoint, _apply(self._residuals, matrices[:, :-1]))
        return Expansion(matrices[: self.views.own_count], gradient)

    def change(self, poses: Tensor, about: Expansion) -> Tensor:
        """[R] each robot's surrogate at `poses`, less its value at Y."""
        shift = (poses - about.point)[:, :-1]
        slope = 2 * about.gradient + _apply(self._curvature, shift)
        return self.views.sum_over_nodes((shift * slope).sum((1, 2)))

    def slack(self, shift: Tensor) -> Tensor:
        """[R] each robot's half of what the bound overstated, for D [V, size, size]."""
        views = self.views
        excess = _apply(self._inter_sums, shift[:, :-1]).square().sum((1, 2)) / 2
        return excess.new_zeros(len(views)).index_add(0, views.edge_view[views.edge_inter], excess)

    def squared_gradient(self, about: Expansion) -> Tensor:
        """[R] |g|^2 along the manifold, in the Frobenius metric. Y must be poses."""
        twists = self._along_generators(about.point, about.gradient)
        squares = twists.square() / self._generators.square().sum(1)
        return self.views.sum_over_nodes(squares.sum(1))

    def proximal(self, about: Expansion, poses: Tensor) -> Tensor:
        """The minimiser with every edge split, pose by pose. Held nodes stay at `poses`."""
        curvature, point, gradient = self._node_curvature, about.point[:, :-1], about.gradient
        lever, weight = curvature[:, :-1, -1:], curvature[:, -1:, -1:]
        # Eliminating the translation leaves a Procrustes problem for the rotation.
        reduced = curvature[:, :-1, :-1] - lever * lever.mT / weight
        pull = gradient[..., :-1] - gradient[..., -1:] * lever.mT / weight
        target = affine(point[..., :-1] @ reduced - pull, point[..., -1])
        result = nearest_poses(self.views.group, target)
        turn = result[:, :-1, :-1] - point[..., :-1]
        result[:, :-1, -1:] -= (gradient[..., -1:] + turn @ lever) / weight
        return torch.where(self.views.held[:, None, None], poses, result)

    def with_best_translations(self, poses: Tensor, about: Expansion) -> Tensor:
        """The exact minimiser of the surrogate among poses with these rotations."""
        slope = self._slope(poses, about)[..., -1].masked_fill(self.views.held[:, None], 0.0)
        result = poses.clone()
        result[:, :-1, -1] -= self._laplacian.solve(slope[:, None])[:, 0]
        return result

    def improved(self, poses: Tensor, about: Expansion, refine: Tensor) -> Tensor:
        """The best translations, then one descending Gauss-Newton step for robots `refine` [R]."""
        views = self.views
        poses = self.with_best_translations(poses, about)
        if not refine.any():
            return poses
        # An edge's diagonal block does not depend on its far end, so any ghosts will do.
        ghosts = views.group.identity(len(views.ghost_link))
        blocks = linearize(torch.cat([poses, ghosts]), self._doubled, views.pattern).blocks
        hessian = BlockMatrix(views.pattern, blocks).damped(REGULARIZATION)
        slope = self._slope(poses, about)
        twists = -solve(hessian, self._along_generators(poses, slope))
        # Expanding about `poses` measures a small decrease without cancellation.
        best, pending, centred = poses, refine, Expansion(poses, slope)
        for halvings in range(MAX_TRIES):
            trial = views.group.retract(poses, twists / 2**halvings)
            trial = self.with_best_translations(trial, centred)
            accepted = pending & (self.change(trial, centred) <= 0)
            best, pending = by_robot(views, accepted, trial, best), pending & ~accepted
            if not pending.any():
                break
        return best

    def _slope(self, poses: Tensor, about: Expansion) -> Tensor:
        return about.gradient + _apply(self._curvature, (poses - about.point)[:, :-1])

    def _along_generators(self, poses: Tensor, slope: Tensor) -> Tensor:
        """[n, dof] <slope, X G> for every generator G; zero on held nodes."""
        twists = (poses[:, :-1, :-1].mT @ slope).flatten(1) @ self._generators.T
        return twists.masked_fill(self.views.held[:, None], 0.0)


def by_robot(views: Views, chosen: Tensor, poses: Tensor, others: Tensor) -> Tensor:
    """`poses` for the robots `chosen` [R], and `others` for the rest."""
    return torch.where(chosen[views.own_view, None, None], poses, others)


def _edge_map(blocks: Tensor, nodes: Tensor, node_count: int) -> scipy.sparse.csr_array:
    """The map from X to X[nodes] @ blocks, in the form that `_apply` takes."""
    count, size, _ = blocks.shape
    layout = blocks.mT.contiguous().numpy(), nodes.contiguous().numpy(), np.arange(count + 1)
    matrix = scipy.sparse.bsr_array(layout, shape=(count * size, node_count * size)).tocsr()
    matrix.eliminate_zeros()
    return matrix


def _apply(matrix: scipy.sparse.csr_array, values: Tensor) -> Tensor:
    """[a, d, size] -> [b, d, size], by one matrix that acts on each of the d rows."""
    _, d, size = values.shape
    product = torch.from_numpy(matrix @ values.mT.reshape(-1, d).numpy())
    return product.view(-1, size, d).mT


def _laplacian(views: Views, weights: Tensor) -> BlockMatrix:
    pattern = views.pattern
    # Index -1, which held ends have, lands in one spare entry at the end.
    entries = weights.new_zeros(pattern.block_count + 1)
    entries.index_put_((pattern.rows,), weights[:, None], accumulate=True)
    entries.index_put_((pattern.slots,), -weights, accumulate=True)
    return BlockMatrix(pattern, entries[:-1, None, None]).damped(REGULARIZATION)
