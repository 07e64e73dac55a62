"""Whether a graph shows signs of false loop closures, by a look at the whole of it.

That decides only how a run begins, and what a user is warned of. Robots reach their own verdicts.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.cluster.hierarchy import DisjointSet
from torch import Tensor

from deepcord.costs import edge_costs
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition, Problem
from deepcord.graph.placement.start import skeleton_start
from deepcord.graph.starts import default_start
from deepcord.network import Links
from deepcord.solvers.central import Central
from deepcord.solvers.driver import run
from deepcord.solvers.robust.screening import Suspicions, suspicions_of
from deepcord.solvers.robust.sizes import ErrorSizes
from deepcord.solvers.robust.standing import Standing
from deepcord.solvers.robust.threshold import ALARM, STATED

# How many times too far from its neighbours a closure must be to alarm a user.
_MARGIN = 3.0
# A closure is far off if it is beyond its stated deviations, or wrong by this share of the map's
# size, or by this many radians.
_FAR_SHIFT, _FAR_TURN = 0.1, 0.5
# Meeting true closures raises the cost by no more than this many usual loops' costs, and this many
# for each closure. A loop counts for at least what its stated deviations explain.
_MOST_RISE, _MOST_RISE_EACH = 25.0, 3.0
_ROUGH_TOLERANCE, _MOST_STEPS = 1e-3, 10


def credible_edges(graph: FactorGraph) -> NDArray[np.bool_]:
    """[m] the edges for a start: all, unless those that fail the screening could spoil it."""
    suspicions = _screened(graph)
    if not _would_bend(graph, suspicions):
        return np.ones(graph.edge_count, dtype=bool)
    return passed_edges(graph, suspicions)


def passed_edges(graph: FactorGraph, suspicions: Suspicions) -> NDArray[np.bool_]:
    """[m] those under no suspicion, and as many others as it takes to hold the graph together."""
    scores, unconfirmed = suspicions
    credible = (~unconfirmed & (scores <= 1)).numpy()
    pieces = graph.pieces(credible)
    joined = DisjointSet(range(pieces.max() + 1))
    for edge in sorted(np.flatnonzero(~credible), key=scores.numpy().__getitem__):
        credible[edge] = joined.merge(*pieces[edge].tolist())
    return credible


def _screened(graph: FactorGraph) -> Suspicions:
    standing, factors = Standing.in_graph(graph), graph.factors
    rows = np.argsort(np.argsort(Partition.of(graph).owners[: graph.pose_count], kind="stable"))
    places = torch.from_numpy(np.append(rows, np.arange(graph.pose_count, graph.node_count)))
    found = suspicions_of(factors, places, standing.chained, standing.closures(factors))
    return found._replace(unconfirmed=found.unconfirmed & ~standing.presumed)


def _would_bend(graph: FactorGraph, suspicions: Suspicions) -> bool:
    """Whether the closures that have not passed the screening could spoil a common start."""
    false = suspicions.inconsistency > 1
    try:
        if false.any() and _far_off(graph, false, *_start_from(graph, ~false)).any():
            return True
        return _strains(graph, suspicions.unconfirmed & ~false, ~false)
    except InputError:
        return True


def suspect_edges(graph: FactorGraph, poses: Tensor) -> int:
    """How many loop closures fit `poses` badly, and grossly contradict their neighbours.

    Residuals alone would not do, since least squares spreads an outlier's error over true edges.
    """
    closures = Standing.in_graph(graph).closures(graph.factors)
    costs = edge_costs(poses, graph.factors).nan_to_num(torch.inf)
    misfits = closures & (costs > ErrorSizes.of(poses[: graph.pose_count], graph.factors).harmless)
    if not misfits.any():
        return 0
    misfits &= costs >= costs[closures].median()
    return int((misfits & (_screened(graph).inconsistency > _MARGIN)).sum())


def _start_from(graph: FactorGraph, edges: Tensor) -> tuple[Tensor, Tensor]:
    """The default start of the masked edges, and the [m] isotropic costs of whole poses there."""
    poses = skeleton_start(graph.with_edges(edges.numpy()), default_start)[0]
    costs = edge_costs(poses, replace(graph.factors, information=None, kinds=None))
    return poses, costs.masked_fill(~graph.factors.rigid, 0.0)


def _far_off(graph: FactorGraph, suspects: Tensor, poses: Tensor, costs: Tensor) -> Tensor:
    """[m] those of the `suspects` that are far off at a start, with these [m] costs."""
    group, closures = graph.group, graph.factors.select(suspects)
    errors = group.between(closures.measurements, group.between(*closures.ends(poses)))
    size = np.linalg.norm(np.ptp(group.positions(poses[: graph.pose_count]).numpy(), axis=0))
    near = group.positions(errors).norm(dim=1) <= _FAR_SHIFT * size
    near &= group.distortion(group.log(errors)) <= _FAR_TURN
    return suspects.masked_scatter(suspects, ~near) | suspects & ~(
        costs <= ALARM * STATED * group.dof
    )


def _strains(graph: FactorGraph, unconfirmed: Tensor, among: Tensor) -> bool:
    """Whether the map gives way to the `unconfirmed` closures, at more than true ones cost.

    A closure that the other edges nearly meet cannot hide in the map, so it is left to the robots.
    """
    if not unconfirmed.any():
        return False
    others = among & ~unconfirmed & graph.factors.rigid
    loops, (poses, costs) = int(others.sum()) - graph.pose_count + 1, _start_from(graph, others)

    def allowed(cost: float, count: Tensor) -> float:
        usual = max(cost / loops if loops > 0 else 0.0, graph.group.dof)
        return usual * (_MOST_RISE + _MOST_RISE_EACH * int(count))

    before = float(costs[others].sum())
    long_loops = _far_off(graph, unconfirmed, poses, costs)
    if not long_loops.any():
        return False
    tied, costs = _start_from(graph, others | long_loops)
    if costs[others | long_loops].sum() - before <= allowed(before, long_loops.sum()):
        return False
    # A start is too rough to convict on.
    before, after = _least_cost(graph, others, poses), _least_cost(graph, others | long_loops, tied)
    return not after - before <= allowed(before, long_loops.sum())


def _least_cost(graph: FactorGraph, edges: Tensor, start: Tensor) -> float:
    part = graph.with_edges(edges.numpy())
    problem = Problem(part, Partition.contiguous(graph.node_count, 1), start)
    return float(run(Central(_ROUGH_TOLERANCE), problem, Links(), _MOST_STEPS).costs[-1])
