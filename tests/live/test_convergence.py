"""A team that stays in contact comes to rest at the optimum of the whole graph."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from crew import excess, finished, settled
from faults.robots import check

import deepcord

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


@pytest.mark.parametrize("seed", [0, 1, 2, 327])
def test_random_faults_on_a_growing_graph(seed):
    check(seed)
