import re
from pathlib import Path

import gtsam
import numpy as np
import pytest
import torch

import deepcord
from deepcord.io.trajectories import read_trajectory
from deepcord.synthetic import simulated_sessions, submap_graph


@pytest.fixture(scope="module")
def path():
    return deepcord.generate("helix", poses=120, robots=1).ground_truth


def as_gtsam(graph):
    """The factors and values, as VGGT-SLAM builds them."""
    factors, values, keys = gtsam.NonlinearFactorGraph(), gtsam.Values(), graph.keys.tolist()
    noise, tight = (gtsam.noiseModel.Diagonal.Sigmas(np.full(15, s)) for s in (0.05, 1e-6))
    for key, pose in zip(keys, graph.poses.numpy(), strict=True):
        values.insert(key, gtsam.SL4(pose))
    factors.add(gtsam.PriorFactorSL4(keys[0], values.atSL4(keys[0]), tight))
    for (u, v), z in zip(graph.factors.edges, graph.factors.measurements.numpy(), strict=True):
        factors.add(gtsam.BetweenFactorSL4(keys[u], keys[v], gtsam.SL4(z), noise))
    return factors, values


def cost_of_values(graph, values):
    return graph.cost(np.array([values.atSL4(key).matrix() for key in graph.keys.tolist()]))


def test_exact_measurements_fit_the_truth_but_not_the_start(path):
    graph = submap_graph(path.split(40), np.random.default_rng(0), loops=5, noise=0)
    assert (graph.node_count, graph.edge_count) == (3 * 42 + 5 * 2, 3 * 41 + 5 * 3)
    assert graph.components().max() == 0
    assert graph.cost(graph.ground_truth) < 1e-18
    assert graph.cost(graph.poses) > 1
    assert (torch.linalg.det(graph.factors.measurements) - 1).abs().max() < 1e-12


@pytest.mark.parametrize(("nodes", "edges"), [(60, 50), (60, 90), (500, 510)])
def test_impossible_counts_are_refused(path, nodes, edges):
    with pytest.raises(deepcord.InputError, match="Ask for"):
        simulated_sessions(path, nodes=nodes, edges=edges)


def test_the_documented_hand_over_from_gtsam(path):
    graph = simulated_sessions(path, nodes=40, edges=42, sessions=2)
    page = (Path(__file__).parents[2] / "docs" / "formats.md").read_text(encoding="utf-8")
    factors, values = as_gtsam(graph)
    session_of = dict(zip(graph.keys.tolist(), graph.robots, strict=True))
    scope = {"factors": factors, "values": values, "session_of": session_of}
    exec(re.search(r"## From GTSAM.*?```python\n(.*?)```", page, re.DOTALL)[1], scope)
    solution = scope["solution"]
    assert solution.initial_cost == pytest.approx(2 * factors.error(values))
    assert solution.cost == pytest.approx(2 * factors.error(scope["result"]))
    assert solution.cost < solution.initial_cost


@pytest.mark.parametrize(
    ("name", "nodes", "edges"),
    [("fr1_room", 249, 270), ("fr2_desk", 103, 111), ("fr3_household", 89, 91)],
)
def test_central_is_at_or_below_gtsam_on_simulated_tum(data_dir, name, nodes, edges):
    _, poses = read_trajectory(data_dir / "trajectories" / "test" / f"tum_{name}.txt")
    graph = simulated_sessions(poses, nodes=nodes, edges=edges)
    assert (graph.node_count, graph.edge_count, len(graph.robot_names)) == (nodes, edges, 4)
    theirs = cost_of_values(graph, gtsam.LevenbergMarquardtOptimizer(*as_gtsam(graph)).optimize())
    ours = deepcord.solve(graph, solver="central").cost
    assert ours <= theirs
