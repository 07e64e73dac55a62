import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.graph.starts import chordal_start, file_start, tree_start
from deepcord.groups import SE2, SE3, SL4, Sim3
from deepcord.io import load

STARTS = [(chordal_start, SE2), (chordal_start, SE3)]
STARTS += [(tree_start, group) for group in (SE2, SE3, Sim3, SL4)]

# Two components, with reversed, repeated and loop-closing edges, the closures listed first.
CLOSURES = [[0, 4], [5, 1], [6, 9]]
ODOMETRY = [[0, 1], [2, 1], [2, 3], [3, 2], [3, 4], [4, 5], [6, 7], [8, 7], [8, 9]]


def random_elements(group, count, scale, seed):
    twists = np.random.default_rng(seed).normal(scale=scale, size=(count, group.dof))
    return group.exp(torch.from_numpy(twists))


def two_components(group, noisy_edges=0):
    edges, truth = np.array(CLOSURES + ODOMETRY), random_elements(group, 10, 0.3, seed=0)
    measurements = group.between(truth[edges[:, 0]], truth[edges[:, 1]])
    if noisy_edges:
        noise = random_elements(group, noisy_edges, 0.1, seed=1)
        measurements[:noisy_edges] = measurements[:noisy_edges] @ noise
    return FactorGraph.from_arrays(group, edges, measurements, poses=truth)


def from_first_nodes(graph):
    return graph.group.between(graph.poses[[0] * 6 + [6] * 4], graph.poses)


@pytest.mark.parametrize(("start", "group"), STARTS)
def test_exact_measurements_give_each_component_from_its_first_node(start, group):
    graph = two_components(group)
    torch.testing.assert_close(start(graph), from_first_nodes(graph))


@pytest.mark.parametrize(("start", "group"), STARTS)
def test_fixed_nodes_anchor_their_component(start, group):
    graph = replace(two_components(group), fixed=np.isin(np.arange(10), [3]))
    poses = start(graph)
    torch.testing.assert_close(poses[:6], graph.poses[:6])
    torch.testing.assert_close(poses[6:], from_first_nodes(graph)[6:])


@pytest.mark.parametrize(("start", "group"), STARTS)
@pytest.mark.parametrize("held", [[2, 5, 8], range(10)])
def test_fixed_nodes_do_not_move_under_noise(start, group, held):
    graph = replace(two_components(group, noisy_edges=12), fixed=np.isin(np.arange(10), held))
    assert torch.equal(start(graph)[graph.fixed], graph.poses[graph.fixed])


@pytest.mark.parametrize("start", [chordal_start, tree_start])
def test_nodes_without_edges_sit_at_the_identity(start):
    graph = two_components(SE3).subgraph(np.isin(np.arange(10), [0, 2, 7]))
    assert torch.equal(start(graph), SE3.identity(3))


def test_the_tree_prefers_odometry():
    graph = two_components(SE3, noisy_edges=len(CLOSURES))
    torch.testing.assert_close(tree_start(graph), from_first_nodes(graph))


def test_chordal_start_weighs_rotations_and_translations_separately():
    measurements = SE2.unpack(torch.tensor([[1.0, 0, 0], [5, 0, np.pi / 2]], dtype=torch.float64))
    graph = FactorGraph.from_arrays(SE2, [[0, 1], [0, 1]], measurements, [[1, 3], [2, 1]])
    assert SE2.pack(chordal_start(graph))[1].tolist() == pytest.approx([2, 0, np.arctan2(2, 1)])


def test_chordal_start_copes_with_weights_beyond_double_precision():
    graph = FactorGraph.from_arrays(SE2, [[0, 1], [1, 2]], SE2.identity(2), [[1e-30, 1], [1, 1]])
    assert torch.allclose(chordal_start(graph), SE2.identity(3))


@pytest.mark.parametrize("group", [Sim3, SL4])
def test_chordal_start_refuses_geodesic_groups(group):
    with pytest.raises(InputError, match="--init tree"):
        chordal_start(two_components(group))


def test_file_start_needs_poses():
    graph = two_components(SE2)
    assert torch.equal(file_start(graph), graph.poses)
    with pytest.raises(InputError, match="--init tree"):
        file_start(replace(graph, poses=None))


def test_chordal_costs_equal_the_reference(data_dir):
    folder = data_dir / "benchmarks"
    expected = json.loads((folder / "reference.json").read_text())
    # Its reference counts two edges twice, because their copies differ in the last printed digit.
    del expected["door_slam_clean"]
    sources = {path.stem: path for path in [*data_dir.glob("teams/*"), *folder.glob("*.g2o")]}
    graphs = {name: load(sources[name], model="chordal") for name in expected}
    costs = {name: graph.cost(chordal_start(graph)) for name, graph in graphs.items()}
    assert costs == pytest.approx({name: expected[name]["chordal"] for name in expected}, rel=1e-6)
