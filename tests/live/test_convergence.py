"""A team that stays in contact comes to rest at the optimum of the whole graph."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from crew import excess, finished, settled
from faults.robots import check

import deepcord
from deepcord.robot.geometry import Geometry
from deepcord.robot.tracking.descent import Descent
from deepcord.solvers.central import reference_optimum
from deepcord.synthetic.missions import mission

SMALL = {"poses": 75, "robots": 3, "noise": 0.3}


@pytest.mark.parametrize(
    "options",
    [
        {"topology": "random_walk", "group": "SE2", "landmarks": 5, "ranges": 12},
        {"topology": "sphere", "group": "SE3", "anisotropy": 5},
        {"topology": "grid", "group": "Sim3"},
        {"topology": "grid", "group": "SL4", "poses": 40, "robots": 2, "noise": 0.1},
    ],
    ids=lambda options: options["group"],
)
def test_every_group_settles_at_the_optimum(options):
    log = finished(deepcord.generate(**SMALL | options))
    assert abs(excess(log.graph, settled(log).robots)) < 1e-6


def test_robots_in_a_line_need_no_direct_link():
    log = finished(deepcord.generate("grid", group="SE2", **SMALL | {"robots": 4}))
    line = np.abs(np.subtract.outer(*[np.arange(4)] * 2)) == 1
    assert abs(excess(log.graph, settled(log, lambda _: line).robots)) < 1e-6


def test_odometry_that_measures_part_of_a_pose_is_completed_by_other_factors():
    log = finished(deepcord.generate("grid", **SMALL | {"loop_density": 4}))
    factors = log.graph.factors
    steps = (factors.edges.diff()[:, 0] == 1) & (factors.edges[:, 0] % 3 == 1)
    measured = torch.tensor([0, 0, 1, 1, 1, 0.0]).where(steps[:, None], 1.0)
    information = factors.information * measured[:, None] * measured[..., None]
    graph = replace(log.graph, factors=replace(factors, information=information))
    assert abs(excess(graph, settled(replace(log, graph=graph)).robots)) < 1e-6


def finish(work):
    try:
        while True:
            next(work)
    except StopIteration as end:
        return end.value


def test_a_rise_is_what_a_factor_adds_to_the_least_cost():
    graph = mission(poses=300, robots=2, seed=1, noise=0.01, loop_density=2)[0]
    descent, everything = Descent(Geometry(graph.group), graph), np.ones(graph.edge_count, bool)
    poses, least = reference_optimum(graph, graph.ground_truth)
    for factor in (300, graph.edge_count - 1):
        others = np.arange(graph.edge_count) != factor
        rest = graph.subgraph(np.ones(graph.node_count, dtype=bool), others)
        added = least - reference_optimum(rest, poses)[1]
        for kept in (everything, others):
            fit = finish(descent.minimum(poses.numpy(), np.where(kept, 1, 1e-12), 1e-9, 20))
            (rise,) = finish(descent.rises(fit, np.array([factor]), kept))
            assert rise == pytest.approx(added, rel=0.02)


@pytest.mark.parametrize("seed", [0, 1, 2, 327])
def test_random_faults_on_a_growing_graph(seed):
    check(seed)
