import numpy as np
import pytest
import torch

from deepcord import InputError, generate
from deepcord.groups import GROUPS
from deepcord.synthetic import TOPOLOGIES, LoopRule, graph_from_trajectories


def loops(graph):
    """The robots at the ends of each loop closure, and its true length."""
    edges = graph.factors.edges[graph.node_count - len(graph.robot_names) :]
    first, second = graph.group.positions(graph.ground_truth)[edges].unbind(1)
    return graph.robots[edges.numpy()], (first - second).norm(dim=1)


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_a_graph_is_connected_with_loops_and_a_worse_start(topology, group):
    graph = generate(topology, group=group, poses=120, robots=3)
    assert graph.components().max() == 0
    assert graph.edge_count > graph.node_count
    assert np.bincount(graph.robots).tolist() == [40, 40, 40]
    assert (graph.keys[1:] > graph.keys[:-1]).all()
    assert 0 < graph.cost(graph.ground_truth) < graph.cost(graph.poses) < np.inf


@pytest.mark.parametrize("noise", [0.3, 1.0])
def test_weights_are_the_inverse_variances_of_the_noise(noise):
    graph = generate(poses=3000, noise=noise)
    assert graph.cost(graph.ground_truth) / graph.edge_count == pytest.approx(6, rel=0.05)
    expected = torch.tensor([0.5 / 0.02**2, 1 / 0.05**2], dtype=torch.float64) / noise**2
    torch.testing.assert_close(graph.factors.weights[0], expected)


def test_the_start_has_the_papers_spread():
    graph = generate(poses=3000)
    twists = graph.group.log(graph.group.between(graph.ground_truth, graph.poses))
    assert twists.std(0).tolist() == pytest.approx([0.2] * 3 + [0.5] * 3, rel=0.06)


@pytest.mark.parametrize("group", GROUPS)
def test_without_noise_the_start_is_exact(group):
    graph = generate("torus", group=group, poses=60, noise=0, start_noise=0)
    assert graph.cost(graph.poses) < 1e-15


@pytest.mark.parametrize("topology", ["sphere", "torus", "random_walk"])
@pytest.mark.parametrize("growth", [1, 4])
def test_caps_are_the_papers_and_grow_with_size(topology, growth):
    robots, lengths = loops(generate(topology, poses=500 * growth))
    pairs, counts = np.unique(robots, axis=0, return_counts=True)
    intra = pairs[:, 0] == pairs[:, 1]
    assert counts[intra].tolist() == [15 * growth] * 4
    assert counts[~intra].max() == 3 * growth
    assert lengths.max() <= 7.5


def test_the_grid_accepts_the_papers_share_of_candidates():
    robots, lengths = loops(generate(poses=8000, robots=16))
    candidates, _ = loops(generate(poses=8000, robots=16, loop_density=5))
    accepted, possible = (np.bincount(ends[:, 0] != ends[:, 1]) for ends in (robots, candidates))
    assert accepted / possible == pytest.approx([0.2, 0.3], abs=0.02)
    assert lengths.max() <= 1.4


@pytest.mark.parametrize("topology", TOPOLOGIES)
@pytest.mark.parametrize(("poses", "robots"), [(2, 1), (2, 2), (64, 64), (640, 64)])
def test_a_team_is_connected_even_without_loop_closures(topology, poses, robots):
    graph = generate(topology, poses=poses, robots=robots, loop_density=0)
    assert graph.components().max() == 0
    assert graph.edge_count == poses - 1
    assert len(set(graph.robot_names)) == robots


def test_the_seed_fixes_the_graph():
    first, again, other = (generate(poses=50, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first.factors.measurements, again.factors.measurements)
    assert not torch.equal(first.poses, other.poses)


def test_recorded_trajectories_may_stand_still_and_never_meet():
    here, far = np.tile(np.eye(4), (5, 1, 1)), np.tile(np.eye(4), (3, 1, 1))
    far[:, 0, 3] = 1000
    graph = graph_from_trajectories([here, far], LoopRule(), np.random.default_rng(0))
    assert graph.components().max() == 0
    assert graph.factors.weights.isfinite().all()
    np.testing.assert_allclose(graph.ground_truth, np.concatenate([here, far]), atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"topology": "cube"},
        {"group": "SO3"},
        {"poses": 1},
        {"poses": 10**12},
        {"poses": 3, "robots": 4},
        {"robots": 0},
        {"seed": -1},
        {"noise": float("nan")},
        {"loop_density": -1},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        generate(**options)
