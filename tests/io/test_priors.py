from dataclasses import replace

import gtsam
import numpy as np
import pytest
import torch

from deepcord import certify, generate, load, solve, write_g2o, write_tum
from deepcord.choices import STARTS
from deepcord.graph import Partition
from deepcord.groups import SE2, SE3

UNIT = "1 0 0 1 0 1"
SPATIAL_UNIT = "1 0 0 0 0 0 1 0 0 0 0 1 0 0 0 1 0 0 1 0 1"
CHAIN = "".join(f"EDGE_SE2 {i} {i + 1} 1 0 0 {UNIT}\n" for i in range(3))
VERTICES = "".join(f"VERTEX_SE2 {i} {i} 0 0\n" for i in range(4))
UTM = [4.5e5, 4.4e6, 1600.0]


def loaded(tmp_path, text, **options):
    (tmp_path / "graph.g2o").write_text(text)
    return load(tmp_path / "graph.g2o", **options)


def with_priors(tmp_path, graph, poses, nodes):
    write_g2o(tmp_path / "graph.g2o", graph)
    text = (tmp_path / "graph.g2o").read_text()
    for node in nodes:
        pose = " ".join(map(repr, graph.group.pack(poses[node]).tolist()))
        if graph.group is SE2:
            text += f"EDGE_PRIOR_SE2 {graph.keys[node]} {pose} {UNIT}\n"
        else:
            text += f"EDGE_SE3_PRIOR {graph.keys[node]} 0 {pose} {SPATIAL_UNIT}\n"
    return loaded(tmp_path, text)


@pytest.mark.parametrize("init", STARTS)
@pytest.mark.parametrize(
    "text",
    [
        f"{VERTICES}{CHAIN}EDGE_PRIOR_SE2 1 10 20 {np.pi / 2} {UNIT}",
        f"VERTEX_SE2 1 10 20 {np.pi / 2}\nFIX 1\n{CHAIN}",
    ],
    ids=["prior", "fix"],
)
def test_every_start_is_in_the_frame_of_a_prior_or_fix(tmp_path, text, init):
    solution = solve(loaded(tmp_path, text), solver="cord", robots=2, init=init, rounds=0)
    expected = [[10, 19], [10, 20], [10, 21], [10, 22]]
    np.testing.assert_allclose(solution.poses[:4, :2, 2], expected, atol=1e-9)


def test_anchors_follow_their_pose_and_reach_no_file(tmp_path):
    graph = loaded(tmp_path, f"{CHAIN}EDGE_PRIOR_SE2 0 5 0 0 {UNIT}\nEDGE_PRIOR_SE2 3 9 0 0 {UNIT}")
    assert (graph.pose_count, graph.anchors.tolist()) == (4, [False] * 4 + [True] * 2)
    assert Partition.of(graph, 2).owners.tolist() == [0, 0, 1, 1, 0, 1]
    solution = solve(graph, solver="central")
    assert solution.cost == pytest.approx(1 / 5)
    write_tum(tmp_path / "path.tum", graph, solution.poses)
    assert np.loadtxt(tmp_path / "path.tum")[:, 0].tolist() == [0, 1, 2, 3]
    write_g2o(tmp_path / "out.g2o", graph, solution.poses)
    assert str(graph.keys[-1]) not in (tmp_path / "out.g2o").read_text()
    shared = load(tmp_path / "out.g2o", model="chordal").with_one_anchor()
    assert certify(shared, shared.poses).certified


def test_priors_and_fix_can_be_ignored(tmp_path):
    text = f"{VERTICES}FIX 2\n{CHAIN}EDGE_PRIOR_SE2 1 10 20 0 {UNIT}"
    graph = loaded(tmp_path, text, ignore_priors=True)
    assert (graph.node_count, graph.edge_count, graph.fixed.sum()) == (4, 3, 0)


def test_a_prior_measures_its_sensor(tmp_path):
    text = f"PARAMS_SE3OFFSET 7 1 0 0 0 0 0 1\nEDGE_SE3_PRIOR 3 7 5 5 0 0 0 1 1 {SPATIAL_UNIT}"
    np.testing.assert_allclose(loaded(tmp_path, text).factors.measurements[0, :3, 3], [5, 4, 0])


@pytest.mark.parametrize("group", [SE2, SE3], ids=str)
def test_a_solution_with_priors_reads_back_here_and_in_gtsam(tmp_path, group):
    plain = generate(group=group.name, poses=24, robots=2)
    graph = with_priors(tmp_path, plain, plain.ground_truth, [0, 20])
    solution = solve(graph, solver="central")
    solution.save(tmp_path / "out")
    again = load(tmp_path / "out" / "solution.g2o")
    assert again.cost(again.poses) == pytest.approx(solution.cost, rel=1e-10)
    factors, values = gtsam.readG2o(str(tmp_path / "out" / "solution.g2o"), group is SE3)
    assert (factors.size(), values.size()) == (plain.edge_count, 24)
    read = values.atPose3 if group is SE3 else values.atPose2
    poses = [read(key).matrix() for key in plain.keys.tolist()]
    np.testing.assert_allclose(poses, solution.poses[:24], atol=1e-10)


@pytest.mark.parametrize("group", [SE2, SE3], ids=str)
@pytest.mark.parametrize("frame", ["priors", "vertices"])
def test_utm_coordinates_reach_the_same_cost(tmp_path, group, frame):
    plain, costs = generate(group=group.name, poses=24, robots=2), []
    for origin in ([0.0, 0.0, 0.0], UTM):
        shift = group.identity()
        shift[:-1, -1] = torch.tensor(origin[: group.space_dim])
        if frame == "priors":
            graph, init = with_priors(tmp_path, plain, shift @ plain.ground_truth, [0, 20]), None
        else:
            graph, init = replace(plain, poses=shift @ plain.poses), "file"
        solution = solve(graph, solver="cord", levels=2, init=init)
        assert solution.status.value == "converged"
        costs.append(solution.cost)
    assert costs[1] == pytest.approx(costs[0], rel=1e-5)


@pytest.mark.parametrize("scale", [1e-6, 1e12])
def test_the_scale_of_the_weights_only_scales_the_cost(scale):
    graph = generate(poses=24, robots=2)
    weights = graph.factors.weights / graph.factors.weights.max()
    unit, scaled = (
        replace(graph, factors=replace(graph.factors, weights=weights * factor))
        for factor in (1, scale)
    )
    optimum = solve(unit, solver="central").cost
    assert solve(scaled, solver="cord", levels=2).cost / scale == pytest.approx(optimum, rel=1e-4)


def test_weights_from_1e_minus_6_to_1e12_in_one_graph():
    graph = generate(group="SE2", poses=40, robots=3)
    weights = 10 ** np.random.default_rng(0).uniform(-6, 12, (graph.edge_count, 1)).repeat(2, 1)
    graph = replace(graph, factors=replace(graph.factors, weights=torch.from_numpy(weights)))
    optimum = solve(graph, solver="central").cost
    cost = solve(graph, solver="cord", levels=2, rounds=100).cost
    assert cost == pytest.approx(optimum, rel=1e-3)
