"""A start that no gross outlier among the sensors' factors and the priors can spoil."""

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import Factors, edge_costs
from deepcord.costs.kinds import POSE, POSITION
from deepcord.graph.factor_graph import FactorGraph
from deepcord.graph.placement.bodies import Mask
from deepcord.graph.placement.joining import joined
from deepcord.graph.placement.start import PoseStart, completed_start, skeleton_start
from deepcord.graph.placement.voting import best_motion

# A gross error is 100 times both its stated deviation and the usual error of its kind,
_GROSS_RATIO = 1e4
# or else 10,000 deviations. Most of one robot's fixes may be wrong.
_GROSS_COST = 1e8
# A presumed factor is not met if it costs more than this for each degree of freedom.
_UNMET = 20.0
# It takes this many measurements to outvote a prior on a pose,
_LEAST_VOTES = 3
# and meeting the presumed factors must multiply the start's cost by more than this.
_STRAIN = 4.0


def robust_start(
    graph: FactorGraph, pose_start: PoseStart, joints: Mask | None = None
) -> tuple[Tensor, bool]:
    """The `completed_start` of the factors that most others agree with.

    Priors on whole poses are presumed true, and so are the [m] `joints`. The second result says
    whether those were outvoted.
    """
    factors, pins = graph.factors, _contested_priors(graph)
    contested, kept = pins, np.ones(graph.edge_count, dtype=bool)
    if joints is not None and joints.any() and _can_outvote(graph, joints):
        contested = pins | joints
    if not factors.of_kind(POSE).all():
        poses = _voted(graph.with_edges(~contested), pose_start)
        kept = ~_gross(factors, edge_costs(poses, factors), torch.from_numpy(graph.priors)).numpy()
    obedient = completed_start(graph.with_edges(kept), pose_start)
    if not contested.any():
        return obedient, False
    others = graph.with_edges(kept & ~contested)
    free = _moved_onto_priors(graph, others, completed_start(others, pose_start), pins)
    allowed = _STRAIN * others.cost(free) + _UNMET * graph.group.dof * contested.sum()
    return (free, True) if graph.with_edges(kept).cost(obedient) > allowed else (obedient, False)


def unmet(factors: Factors, poses: Tensor, priors: Tensor, joints: Tensor) -> Tensor:
    """[m] the factors that a `robust_start` at `poses` has passed over. The rest are masks."""
    costs = edge_costs(poses, factors)
    outvoted = (priors & factors.rigid | joints) & ~(costs <= _UNMET * factors.group.dof)
    return outvoted | _gross(factors, costs, priors)


def _voted(graph: FactorGraph, pose_start: PoseStart) -> Tensor:
    """[n, size, size] with each rigid body where it meets the most of the sensors' factors."""
    poses, skeleton = skeleton_start(graph, pose_start)
    bodies, factors = skeleton.components(), graph.factors
    poses = joined(graph, poses, bodies, robust=True)
    # Fixes that repeat one value, as a receiver's (0, 0), can be most of all and yet not be met.
    far = graph.priors & (edge_costs(poses, factors) > _GROSS_COST).numpy()
    if not far.any():
        return poses
    held = bodies[factors.edges[:, 1].numpy()]
    others = graph.with_edges(far | ~(graph.priors & np.isin(held, held[far])))
    rivals = poses, joined(others, poses, bodies, robust=True)
    return max(rivals, key=lambda x: (edge_costs(x, factors) <= _UNMET * graph.group.dof).sum())


def _can_outvote(graph: FactorGraph, joints: Mask) -> bool:
    """Whether the other edges join all that the [m] `joints` do, with votes to spare."""
    pieces = graph.pieces(~joints)
    nodes = np.unique(graph.factors.edges.numpy().clip(max=graph.variable_count))
    loops = (~joints).sum() - len(nodes) + len(np.unique(pieces))
    return bool(np.equal(*pieces.T).all() and loops >= _LEAST_VOTES - 1)


def _gross(factors: Factors, costs: Tensor, priors: Tensor) -> Tensor:
    """[m] among the factors that do not measure a pose. Screening sees to the others."""
    sensors, classes = ~factors.of_kind(POSE), 2 * factors.kind_indices + priors
    gross, costs = torch.zeros_like(sensors), costs.nan_to_num(torch.inf)
    for each in classes[sensors].unique().tolist():
        chosen = classes == each
        gross[chosen] = costs[chosen] > (_GROSS_RATIO * costs[chosen].median()).clamp(
            _GROSS_RATIO, _GROSS_COST
        )
    return gross


def _contested_priors(graph: FactorGraph) -> Mask:
    """[m] the priors on whole poses, in those parts of the graph that have enough other votes."""
    pins = graph.priors & graph.factors.rigid.numpy()
    if not pins.any():
        return pins
    components = graph.components()
    parts = components[graph.factors.edges[:, 1].numpy()]

    def count(edges: Mask) -> np.ndarray:
        return np.bincount(parts[edges], minlength=components.max() + 1)

    fixes = count(graph.priors & graph.factors.of_kind(POSITION).numpy())
    loops = count(~graph.priors) - np.bincount(components[~graph.anchors], minlength=len(fixes)) + 1
    voted = (fixes + count(pins) >= _LEAST_VOTES) | ((count(pins) > 1) & (loops >= _LEAST_VOTES))
    return np.asarray(pins & voted[parts])


def _moved_onto_priors(
    graph: FactorGraph, others: FactorGraph, poses: Tensor, contested: Mask
) -> Tensor:
    """Move each part that the `others` leave floating to where most of its priors agree."""
    components, ends = others.components(), graph.factors.edges.numpy()
    placing = others.fixed & ~others.anchors
    placing[others.factors.edges[others.priors & ~others.factors.of_kind(POSE).numpy(), 1]] = True
    for part in np.setdiff1d(components[ends[contested, 1]], components[placing]):
        priors = graph.factors.select(
            torch.from_numpy(contested & (components[ends[:, 1]] == part))
        )
        motion = best_motion(priors, poses, graph.variable_count, robust=True)
        moving = torch.from_numpy((components == part) & ~graph.anchors)
        poses = (motion @ poses).where(moving[:, None, None], poses)
    return poses
