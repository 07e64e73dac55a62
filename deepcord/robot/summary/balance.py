"""Where the springs of a summary rest.

At the present estimate they must pull on each public node exactly as the interior does. Then their
stiffness decides only how fast a team converges, and it comes to rest where the whole graph's
gradient is zero. Many sets of rests do that. The one nearest to the last costs the fewest bytes,
and does not strain the springs against each other, under which a soft chain would buckle.
"""

from dataclasses import replace

import numpy as np
import torch

from deepcord.costs import linearize
from deepcord.linalg import BlockMatrix, BlockPattern, factorize
from deepcord.robot.arrays import Array, applied, find, lengths
from deepcord.robot.geometry import Geometry
from deepcord.robot.records.topics import POSITION_KIND
from deepcord.robot.summary.condense import Interior, Springs

_ROUNDS, _MOST_TURN, _DAMPING, _NULL = 6, 0.5, 1e-12, 1e-7


def balanced(geometry: Geometry, interior: Interior, springs: Springs, tolerance: float) -> Array:
    """The springs' new resting poses, found to within `tolerance` standard deviations."""
    edges = find(interior.keys, np.column_stack([springs.firsts, springs.seconds]))
    nodes, edges = np.unique(edges, return_inverse=True)
    poses, wanted = interior.poses[nodes], interior.forces()[nodes]
    (u, v), points = edges.T, springs.kinds == POSITION_KIND
    rows = np.where(nodes[edges] == len(interior.keys) - 1, -1, edges)
    pattern = BlockPattern.from_pairs(len(nodes), torch.from_numpy(rows))
    factors = geometry.factors(edges, springs.kinds, springs.rests, springs.information)
    carry, d = geometry.transport(poses[v], poses[u]), geometry.size - 1
    axes = geometry.between(poses[u[points]], poses[v[points]])[:, :-1, :-1]
    partial = ~factors.rigid.numpy()
    measured = _projections(springs.information[partial])
    rests, factor = springs.rests, None
    for _ in range(_ROUNDS):
        factors = replace(factors, measurements=torch.from_numpy(rests))
        _, exerted, blocks = linearize(torch.from_numpy(poses), factors, pattern)
        factor = factor or factorize(BlockMatrix(pattern, blocks).damp_(_DAMPING))
        moves = np.nan_to_num(factor.solve(torch.from_numpy(wanted) - exerted).numpy())
        moves = moves[v] - applied(carry, moves[u]) * (rows[:, :1] >= 0)
        shifts = applied(axes, moves[points][:, geometry.shifts_first[:d]])
        moves[points] = np.pad(shifts, ((0, 0), (0, geometry.dof - d)))
        moves[partial] = applied(measured, moves[partial])
        done = (lengths(moves, springs.information) < tolerance).all()
        moves[points] = moves[points][:, np.argsort(geometry.shifts_first)]
        turn = geometry.group.distortion(torch.from_numpy(moves)).numpy().max()
        rests = geometry.retract(rests, -moves / max(turn / _MOST_TURN, 1))
        if done:
            break
    return rests


def _projections(information: Array) -> Array:
    """[m, dof, dof] onto the directions that each matrix measures."""
    scales = np.sqrt(information.diagonal(axis1=1, axis2=2))
    scales = np.where(scales > 0, scales, 1.0)
    values, vectors = np.linalg.eigh(information / scales[:, None] / scales[..., None])
    onto = vectors * (values > _NULL)[:, None] @ vectors.mT
    return np.asarray(onto / scales[..., None] * scales[:, None])
