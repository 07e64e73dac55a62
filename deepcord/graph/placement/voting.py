"""Place a body where most of its factors want it, whatever the others say."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import Factors, edge_costs
from deepcord.graph.placement.bodies import placed

_MOST_CANDIDATES, _MOST_VOTERS = 48, 256
_AGREEING_SHARE = 0.4


def best_motion(bridges: Factors, poses: Tensor, own_count: int, robust: bool) -> Tensor:
    """The T [size, size] for which own poses T X best meet these edges to ghosts.

    Each edge proposes the T that meets it exactly. The proposal with the least low quantile of the
    edges' costs wins, so most of the edges may be wrong as long as they disagree with one another.
    Where no edge measures a whole pose, T is their best fit.
    """
    if not bridges.rigid.any():
        bodies = (np.arange(len(poses)) >= own_count).astype(np.int64)
        moved = placed(
            bridges, poses, bodies, np.array([True, False]), most=_MOST_VOTERS, robust=robust
        )
        return moved[0] @ bridges.group.inverse(poses[0])
    group, voters = bridges.group, _thinned(bridges.select(bridges.rigid), _MOST_VOTERS)
    proposers = _thinned(voters, _MOST_CANDIDATES)
    first, second = proposers.ends(poses)
    reached, outgoing = first @ proposers.measurements, proposers.edges[:, 0] < own_count
    motions = torch.where(
        outgoing[:, None, None], second @ group.inverse(reached), reached @ group.inverse(second)
    )
    ends = voters.edges.flatten()
    paired = replace(voters, edges=torch.arange(len(ends)).view(-1, 2))
    points, moves = poses[ends], (ends < own_count)[:, None, None]
    costs = torch.stack([edge_costs((t @ points).where(moves, points), paired) for t in motions])
    rank = min(len(voters) - 1, max(1, int(_AGREEING_SHARE * len(voters))))
    scores = costs.nan_to_num(torch.inf).sort(dim=1).values[:, rank]
    return group.normalize(motions[scores.argmin()])


def _thinned(factors: Factors, most: int) -> Factors:
    return factors.select(slice(None, None, -(-len(factors) // most)))
