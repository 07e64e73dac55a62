"""Sets the means of a summary's condensed factors.

At the present estimate, their gradient at each public node must be that of the interior. Then their
information decides only how fast a team converges, and it comes to rest where the whole graph's
gradient is zero. Many sets of means do that. The one nearest to the last costs the fewest bytes,
and does not set the factors against each other, which would fold a chain of weak ones.
"""

from dataclasses import replace

import numpy as np
import torch

from deepcord.costs import linearize
from deepcord.linalg import BlockMatrix, BlockPattern, factorize
from deepcord.robot.arrays import Array, applied, find, lengths
from deepcord.robot.geometry import Geometry
from deepcord.robot.records.topics import POSITION_KIND
from deepcord.robot.summary.condense import CondensedFactors, Interior

_ROUNDS = 6
# In radians. A longer step leaves the range in which the linearisation holds.
_MOST_TURN = 0.5
_DAMPING = 1e-12
# An eigenvalue of a matrix with a unit diagonal, below which a direction counts as not measured.
_NULL = 1e-7


def balanced(
    geometry: Geometry, interior: Interior, condensed: CondensedFactors, tolerance: float
) -> Array:
    """[k, size, size] the factors' new means, found to within `tolerance` standard deviations."""
    edges = find(interior.keys, np.column_stack([condensed.firsts, condensed.seconds]))
    nodes, edges = np.unique(edges, return_inverse=True)
    poses, wanted = interior.poses[nodes], interior.forces()[nodes]
    (u, v), points = edges.T, condensed.kinds == POSITION_KIND
    rows = np.where(nodes[edges] == len(interior.keys) - 1, -1, edges)
    pattern = BlockPattern.from_pairs(len(nodes), torch.from_numpy(rows))
    factors = geometry.factors(edges, condensed.kinds, condensed.means, condensed.information)
    carry, d = geometry.transport(poses[v], poses[u]), geometry.size - 1
    axes = geometry.between(poses[u[points]], poses[v[points]])[:, :-1, :-1]
    partial = ~factors.rigid.numpy()
    measured = _projections(condensed.information[partial])
    means, factor = condensed.means, None
    for _ in range(_ROUNDS):
        factors = replace(factors, measurements=torch.from_numpy(means))
        _, exerted, blocks = linearize(torch.from_numpy(poses), factors, pattern)
        factor = factor or factorize(BlockMatrix(pattern, blocks).damp_(_DAMPING))
        moves = np.nan_to_num(factor.solve(torch.from_numpy(wanted) - exerted).numpy())
        moves = moves[v] - applied(carry, moves[u]) * (rows[:, :1] >= 0)
        shifts = applied(axes, moves[points][:, geometry.shifts_first[:d]])
        moves[points] = np.pad(shifts, ((0, 0), (0, geometry.dof - d)))
        moves[partial] = applied(measured, moves[partial])
        done = (lengths(moves, condensed.information) < tolerance).all()
        moves[points] = moves[points][:, np.argsort(geometry.shifts_first)]
        turn = geometry.group.distortion(torch.from_numpy(moves)).numpy().max()
        means = geometry.retract(means, -moves / max(turn / _MOST_TURN, 1))
        if done:
            break
    return means


def _projections(information: Array) -> Array:
    """[m, dof, dof] onto the directions that each matrix measures."""
    scales = np.sqrt(information.diagonal(axis1=1, axis2=2))
    scales = np.where(scales > 0, scales, 1.0)
    values, vectors = np.linalg.eigh(information / scales[:, None] / scales[..., None])
    onto = vectors * (values > _NULL)[:, None] @ vectors.mT
    return np.asarray(onto / scales[..., None] * scales[:, None])
