"""Whole graphs with full information, landmarks, ranges and partial priors."""

import pickle
from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from teams import Bench, lossy

import deepcord
from deepcord import GraphBuilder, InputError
from deepcord.costs.kinds import POSE, RANGE
from deepcord.graph.marginals import gauss_newton
from deepcord.groups import SE2, SE3
from deepcord.synthetic.sensors import with_sensors


@cache
def mixed(group="SE2"):
    sensors = {} if group == "SL4" else {"landmarks": 8, "ranges": 40}
    return deepcord.generate("grid", group=group, poses=125, robots=3, anisotropy=10, **sensors)


@cache
def optimum(graph):
    from_truth = replace(graph, poses=graph.ground_truth)
    options = {"solver": "central", "init": "file", "tolerance": 1e-10, "robust": False}
    return deepcord.solve(from_truth, **options).cost


@cache
def ranged(group):
    """Three robots that nothing but ranges joins, to one another and to two beacons."""
    graph = deepcord.generate("torus", group=group, poses=240, robots=3, noise=0.2, seed=1)
    ends = graph.factors.edges.numpy()
    odometry = (ends[:, 1] - ends[:, 0] == 1) & (np.diff(graph.robots[ends])[:, 0] == 0)
    apart = graph.subgraph(graph.robots >= 0, odometry)
    graph = with_sensors(apart, np.random.default_rng(0), landmarks=2, ranges=400, beacons=True)
    return replace(graph, poses=None)


def step(x, y=0.0, angle=0.0):
    return SE2.unpack(torch.tensor([x, y, angle], dtype=torch.float64))


@pytest.mark.parametrize(
    ("group", "options"),
    [
        *((group, {}) for group in ("SE2", "SE3", "Sim3", "SL4")),
        ("SE2", {"delay": 3, "drop": 0.1}),
        ("SE2", {"solver": "robo"}),
        ("SE2", {"solver": "cord", "levels": 2, "init": "align"}),
        ("SE3", {"policy": "gps_se3", "init": "tree"}),
    ],
)
def test_a_team_reaches_the_optimum(group, options):
    graph = mixed(group)
    solution = deepcord.solve(graph, **options)
    assert solution.status == "converged"
    assert solution.cost == pytest.approx(optimum(graph), rel=1e-4)
    assert graph.cost(solution.poses, solution.landmarks) == pytest.approx(solution.cost)
    assert (len(solution.keys), len(solution.poses)) == (125, 125)
    assert len(solution.landmark_keys) == len(solution.landmarks) == graph.landmark_count


@pytest.mark.parametrize("group", ["SE2", "SE3"])
def test_robots_that_only_ranges_join_need_no_start(group):
    graph = ranged(group)
    assert deepcord.solve(graph).cost == pytest.approx(optimum(graph), rel=1e-3)


@pytest.mark.parametrize("graph", [mixed, ranged])
def test_agents_align_by_messages_and_own_their_landmarks(graph, tmp_path):
    graph = graph("SE2")
    bench = Bench(graph, absent=range(3))
    bench.shares, bench.air.fate = deepcord.split(graph, tmp_path), lossy(0)
    agents = [bench.launch(robot) for robot in range(3)]
    assert bench.run().statuses == {"converged"}
    order = np.concatenate([agent.landmark_keys for agent in agents]).argsort()
    landmarks = torch.cat([agent.landmarks for agent in agents])[order]
    assert graph.cost(bench.poses, landmarks) == pytest.approx(optimum(graph), rel=1e-3)


def test_robust_rejects_false_closures_sightings_and_ranges():
    graph = mixed()
    factors, ends = graph.factors, graph.factors.edges
    false = ((ends[:, 1] - ends[:, 0] != 1) | ~factors.of_kind(POSE)).nonzero()[::14, 0]
    measurements = factors.measurements.clone()
    measurements[false, 0, -1] += 6
    assert factors.of_kind(RANGE)[false].any() and len(factors.kinds[false].unique()) > 2
    spoiled = replace(graph, factors=replace(factors, measurements=measurements))
    solution = deepcord.solve(spoiled)
    assert np.flatnonzero(solution.rejected).tolist() == false.tolist()


def test_gps_places_a_path_in_the_world_and_a_wild_fix_is_rejected():
    builder, world = GraphBuilder("SE2"), step(4e5, 5e6, 2.0)
    noise = np.random.default_rng(0).normal(0, 0.1, (40, 2))
    for key in range(40):
        if key:
            builder.add_between(key - 1, key, step(1), [1e-4, 1e-4, 1e-5])
        fix = (world @ step(key))[:2, 2].numpy() + noise[key] + 30 * (key == 17)
        builder.add_position_prior(key, fix, 0.01)
    solution = deepcord.solve(builder.build(), robots=2)
    assert [(edge["from"], edge["to"]) for edge in solution.rejected_edges] == [(None, 17)]
    torch.testing.assert_close(solution.poses[0], world, rtol=0, atol=0.15)


def test_rotation_and_direction_priors_turn_a_map_and_leave_its_position_free():
    builder, turn = GraphBuilder("SE3"), SE3.exp(torch.tensor([2.0, -1, 0.5, 0, 0, 0]).double())
    builder.add_between(0, 1, np.eye(4), 0.01)
    builder.add_rotation_prior(0, turn[:3, :3], 0.01)
    builder.add_direction_prior(1, [0, 0, -9.8], -turn[2, :3], 0.01)
    solution = deepcord.solve(builder.build())
    torch.testing.assert_close(solution.poses[1, :3, :3], turn[:3, :3])
    assert "leave 2 poses (0, 1) free" in solution.warnings[-1]


def test_variables_that_the_data_leave_free_are_named():
    builder = GraphBuilder("SE2")
    for key in range(3):
        builder.add_between(key, key + 1, step(1, 0, 0.5), 0.01)
        builder.add_bearing(key, 100, [1.0, key], 0.01)
    builder.add_range(0, 101, 5.0, 0.01)
    builder.add_bearing(1, 102, [0, 1], 0.01)
    builder.add_between(3, 4, step(1), information=[1, 1, 0])
    solution = deepcord.solve(builder.build(), robots=2)
    assert "leave 1 pose (4) and 2 landmarks (101, 102) free" in solution.warnings[-1]
    assert solution.status == "converged"
    with pytest.raises(InputError, match=r"1 pose \(4\).*no covariance"):
        solution.covariances()


def test_a_users_own_factors_equal_the_built_in_ones(tmp_path):
    def distance(pose, point, measured):
        return (point - pose[:, :2, 2]).norm(dim=1) - measured

    def position(pose, measured):
        return pose[:, :2, 2] - measured

    own, built_in = GraphBuilder("SE2"), GraphBuilder("SE2")
    for builder in (own, built_in):
        builder.add_landmark(9, [0, 0])
        for key in range(5):
            builder.add_between(key, key + 1, step(1, 0, 0.3), 0.01)
        builder.add_sighting(2, 9, [1, 2], 0.5)
    for key in range(6):
        own.add_factor(distance, [key, 9], 3 - 0.2 * key, 0.04)
        built_in.add_range(key, 9, 3 - 0.2 * key, 0.04)
        own.add_factor(position, [key], [key, 0.1 * key**2], [1, 2])
        built_in.add_position_prior(key, [key, 0.1 * key**2], [1, 2])
    ours, theirs = (deepcord.solve(b.build(), robots=2, tolerance=1e-10) for b in (own, built_in))
    torch.testing.assert_close(ours.nodes, theirs.nodes, rtol=0, atol=1e-4)
    ours.save(tmp_path)
    with pytest.raises(InputError, match="factor of your own"):
        deepcord.split(ours.graph, tmp_path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: b.add_between(0, 0, np.eye(3), 1), "to itself"),
        (lambda b: b.add_range(*[deepcord.symbol("a", 7)] * 2, 1, 1), "node a7 to itself"),
        (lambda b: b.add_between(0, -1, np.eye(3), 1), "node ids"),
        (lambda b: b.add_between(0, 2, np.eye(4), 1), "must have shape"),
        (lambda b: b.add_between(0, 2, np.eye(3), 1, information=1), "either a covariance or"),
        (lambda b: b.add_between(0, 2, np.eye(3), [1, 0, 1]), "not positive definite"),
        (lambda b: b.add_prior(0, np.eye(3), np.triu(np.ones((3, 3)))), "not symmetric"),
        (lambda b: b.add_prior(0, np.eye(3), information=0), "negative or zero"),
        (lambda b: b.add_range(0, 2, -1.0, 1), "distance must"),
        (lambda b: b.add_sighting(0, 2, [1, np.nan], 1), "NaN"),
        (lambda b: b.add_bearing(0, 2, [0, 0], 1), "is zero"),
        (lambda b: b.add_direction_prior(0, [0, 1], [0, 1], 1), "SE2 has no"),
        (lambda b: b.add_factor(lambda u, v, z: v[:, 0, 2] - z, [0, 1], 1, 1), "move together"),
        (lambda b: b.add_factor(lambda u, z: u.flatten(1), [0], 1, 1), "1 to 3"),
    ],
)
def test_a_bad_measurement_is_refused_and_changes_nothing(call, message):
    builder = GraphBuilder("SE2")
    builder.add_between(0, 1, np.eye(3), 1)
    with pytest.raises(InputError, match=message):
        call(builder)
    assert repr(builder.build()) == "FactorGraph(SE2, 2 nodes, 1 edges)"


@pytest.mark.parametrize("group", ["SE2", "SE3", "SL4"])
def test_covariances_are_the_diagonal_of_the_inverse(group):
    solution = deepcord.solve(mixed(group), solver="central")
    graph, covariances, dof = solution.graph, solution.covariances(), solution.graph.group.dof
    inverse = np.linalg.inv(gauss_newton(graph, solution.nodes)[0].damp_(0.0).to_scipy().toarray())
    first, *others = solution.keys.tolist()
    assert covariances.held == (first,) and str(first) in covariances.gauge
    assert not covariances[first].any() and len(covariances) == graph.node_count
    for node, key in enumerate(others, 1):
        block = inverse[node * dof :, node * dof :][:dof, :dof]
        np.testing.assert_allclose(covariances[key], block, rtol=1e-5, atol=1e-8 * block.max())
    assert list(solution.covariances(others[:2])) == others[:2]
    with pytest.raises(InputError, match="keys must"):
        solution.covariances([12345])


def test_a_residual_that_leaves_torch_is_refused_at_once():
    def through_numpy(poses, wanted):
        return torch.from_numpy(poses.detach().numpy()[:, 0, 2]) - wanted

    with pytest.raises(InputError, match="cannot differentiate"):
        GraphBuilder("SE2").add_factor(through_numpy, [0], 0.0, 0.01)


@pytest.mark.parametrize("copied", [deepcopy, lambda graph: pickle.loads(pickle.dumps(graph))])
def test_a_copied_graph_solves_as_the_original_does(copied):
    for graph in (mixed(), deepcord.generate(poses=30, robots=2)):
        assert deepcord.solve(copied(graph), rounds=2).cost == deepcord.solve(graph, rounds=2).cost


def test_a_users_factor_gets_a_sighted_landmark_as_a_point():
    builder = GraphBuilder("SE2")
    builder.add_prior(0, np.eye(3), 1e-9)
    builder.add_sighting(0, 100, [2.0, 0.0], 1.0)
    builder.add_factor(lambda points, wanted: points[:, 1] - wanted, [100], 1.0, 1.0)
    solution = deepcord.solve(builder.build(), solver="central")
    assert solution.landmarks.tolist() == [pytest.approx([2, 0.5])]


@pytest.mark.parametrize("distance", ["far", [1, 2, 3], 0, -1])
def test_a_bad_distance_of_a_bearing_is_explained(distance):
    with pytest.raises(InputError, match="distance"):
        GraphBuilder("SE2").add_bearing(0, 1, [1, 0], 1.0, distance=distance)
