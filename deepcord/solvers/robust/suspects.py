"""Whether a graph shows signs of false loop closures, by a look at the whole of it.

That decides only how a run begins, and what a user is warned of. Robots reach their own verdicts.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import cost_of, edge_costs
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition, Problem
from deepcord.graph.placement.start import skeleton_start
from deepcord.graph.starts import chordal_start
from deepcord.network import Links
from deepcord.solvers.central import Central
from deepcord.solvers.driver import run
from deepcord.solvers.robust.odometry import Odometry
from deepcord.solvers.robust.screening import Screening, screen
from deepcord.solvers.robust.standing import Standing
from deepcord.solvers.robust.threshold import ALARM, STATED, harmless_costs

# How many times too far from its neighbours a closure must be to alarm a user.
_MARGIN = 3.0
# A closure is far off if it is beyond its stated deviations, or wrong by this share of the map's
# size, or by this many radians.
_FAR_SHIFT, _FAR_TURN = 0.1, 0.5
# Meeting true closures raises the cost by no more than this many usual loops' costs, and this many
# for each closure. A loop counts for at least what its stated deviations explain.
_MOST_RISE, _MOST_RISE_EACH = 25.0, 3.0
_ROUGH_TOLERANCE, _MOST_STEPS = 1e-3, 10


def screen_graph(graph: FactorGraph) -> Screening:
    """Over all m edges. One that is no loop closure passes."""
    standing, factors = Standing.in_graph(graph), graph.factors
    closures, scores = standing.closures(factors), factors.weights.new_zeros(len(factors))
    odometry = Odometry.of(factors.select(standing.chained), graph.node_count)
    found, witnessed = screen(factors.select(closures), odometry), ~closures
    scores[closures], witnessed[closures] = found.inconsistency, found.witnessed
    return Screening(scores, witnessed | standing.presumed)


def would_bend(graph: FactorGraph, screening: Screening) -> bool:
    """Whether the closures that have not passed the `screening` could spoil a common start."""
    contradicted = screening.inconsistency > 1
    doubted = contradicted | ~screening.witnessed
    if not doubted.any() or cost_of(graph.group).name != "chordal":
        return bool(doubted.any())
    try:
        if (
            contradicted.any()
            and _far_off(graph, contradicted, *_start_from(graph, ~contradicted)).any()
        ):
            return True
        return _strains(graph, doubted & ~contradicted, ~contradicted)
    except InputError:
        return True


def suspect_edges(graph: FactorGraph, poses: Tensor) -> int:
    """How many loop closures fit `poses` badly, and grossly contradict their neighbours.

    Residuals alone would not do, since least squares spreads an outlier's error over true edges.
    """
    closures = Standing.in_graph(graph).closures(graph.factors)
    costs = edge_costs(poses, graph.factors).nan_to_num(torch.inf)
    misfits = closures & (costs > harmless_costs(poses[: graph.pose_count], graph.factors))
    if not misfits.any():
        return 0
    misfits &= costs >= costs[closures].median()
    return int((misfits & (screen_graph(graph).inconsistency > _MARGIN)).sum())


def _start_from(graph: FactorGraph, edges: Tensor) -> tuple[Tensor, Tensor]:
    """The chordal start of the masked edges, and the [m] chordal costs of all whole poses there."""
    poses = skeleton_start(graph.with_edges(edges.numpy()), chordal_start)[0]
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
