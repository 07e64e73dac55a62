"""What a policy gets as PyTorch Geometric's graphs, and the network's use of them."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from problems import LOSSY, SYNCHRONOUS, make_problem, observe, unroll
from torch_geometric.data import Data

from deepcord.errors import InputError
from deepcord.graph import Reach
from deepcord.policy.attention import Attention, Scope
from deepcord.policy.gps import GpsPolicy
from deepcord.policy.gps_network import chunks_of
from deepcord.solvers import Cord


@pytest.mark.parametrize("hops", [1, 2])
def test_each_robot_is_a_graph_with_its_own_nodes_and_edges(hops):
    seen = observe(make_problem(), reach=Reach(hops=hops), reads_ghost_velocity=False)
    views, graphs = seen.views, seen.to_pyg().to_data_list()
    edges = torch.cat([views.factors.edges, views.halo.edges])
    assert len(graphs) == 3 and bool(len(views.halo)) == (hops == 2)
    for view, graph in enumerate(graphs):
        nodes = (views.node_view == view).nonzero()[:, 0]
        assert graph.validate() and graph.is_undirected() and graph.robot_attr.shape == (1, 4)
        assert nodes[graph.edge_index.T[::2]].equal(edges[views.node_view[edges[:, 0]] == view])
        gradient = seen.gradient[views.own_view == view].float()
        shown = graph.x[: len(gradient), 6:12]
        torch.testing.assert_close(shown.sign() * shown.abs().expm1(), gradient)


@pytest.mark.parametrize(
    ("group", "read_as", "widths"),
    [
        ("SE2", None, (7, 8)),
        ("SE2", "SE3", (13, 14)),
        ("SE3", None, (13, 14)),
        ("Sim3", None, (15, 8)),
        ("SL4", None, (31, 16)),
    ],
)
def test_the_widths_are_those_of_the_manual(group, read_as, widths):
    batch = observe(make_problem(group), SYNCHRONOUS, rounds=1).to_pyg(read_as)
    assert (batch.num_node_features, batch.num_edge_features) == widths
    assert batch.x.dtype == batch.edge_attr.dtype == torch.float32


def test_a_graph_is_not_read_as_one_of_another_group():
    with pytest.raises(InputError, match="built for SE3, but the graph is on Sim3"):
        observe(make_problem("Sim3"), rounds=1).to_pyg("SE3")


@pytest.mark.parametrize(("limit", "attended"), [(None, range(10)), (4, [0, 2, 5, 7])])
def test_attention_takes_keys_from_all_over_a_view_and_from_no_padding(limit, attended):
    torch.manual_seed(0)
    ours, plain = Attention(8, 2), torch.nn.MultiheadAttention(8, 2)
    plain.load_state_dict(ours.state_dict())
    nodes, scope = torch.randn(13, 8), Scope(np.array([10, 3]), limit, torch.device("cpu"))
    views = zip(nodes.split([10, 3]), [list(attended), [0, 1, 2]], strict=True)
    expected = torch.cat([plain(own, own[rows], own[rows])[0] for own, rows in views])
    with scope.applied():
        torch.testing.assert_close(ours(nodes[None])[0][0], expected)


def test_chunks_change_no_decision(monkeypatch):
    def masses(chunk_size):
        monkeypatch.setattr("deepcord.policy.gps_network._HOST_CHUNK", chunk_size)
        torch.manual_seed(0)
        solver = Cord(GpsPolicy(width=16, layers=2, heads=2, attention_limit=15))
        last = unroll(solver, [make_problem()], [LOSSY], 3)[1][-1]
        return len(last.memory.chunks), last.parameters.mass

    (one, whole), (many, pieces) = masses(10_000), masses(1)
    assert one == 1 < many
    torch.testing.assert_close(pieces, whole, atol=1e-5, rtol=0)


def test_a_small_view_is_not_padded_to_a_large_one():
    graphs = [Data(torch.empty(size, 0), torch.tensor([[0, 1], [1, 0]])) for size in (9, 900, 10)]
    chunks = chunks_of(graphs, 2, None, torch.device("cpu"))
    assert [chunk.views.tolist() for chunk in chunks] == [[0, 2], [1]]
    assert chunks[0].nodes.tolist() == [*range(9), *range(909, 919)]
    assert chunks[0].edges.tolist() == [0, 4]


def test_the_default_solve_loads_neither_pyg_nor_lightning():
    code = "import sys, deepcord as d; d.solve(d.generate(poses=27, robots=2)); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "deepcord.policy.adaptive" in loaded
    assert not {"torch_geometric", "lightning"} & set(loaded)
