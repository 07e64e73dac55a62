"""Our GPS layer against PyTorch Geometric's, and its ways of computing against each other."""

import pytest
import torch
from problems import LOSSY, make_problem, unroll
from torch_geometric.nn import GINEConv, GPSConv

from deepcord.graph import Batch
from deepcord.policy.attention import _padded, _ViewByView
from deepcord.policy.augmented import AugmentedGraph
from deepcord.policy.gps import GpsPolicy
from deepcord.policy.gps_layer import GpsLayer, perceptron
from deepcord.policy.messages import summed_messages, summed_messages_in_torch
from deepcord.solvers import Cord


def embedded(key_limit=None):
    """Views of unequal sizes as one chunk, with random node and edge embeddings."""
    torch.manual_seed(0)
    problems = [make_problem(poses=30), make_problem(poses=70, robots=2, seed=1)]
    (chunk,) = AugmentedGraph.of(Batch.of(problems, GpsPolicy.reach).views, 8, key_limit).chunks
    sizes = len(chunk.nodes.view), len(chunk.ends)
    return chunk, *(torch.randn(size, 16, requires_grad=True) for size in sizes)


def assert_same_function(actual, expected, inputs):
    torch.testing.assert_close(actual, expected, atol=1e-5, rtol=1e-5)
    probe = torch.randn_like(actual)
    slopes = (torch.autograd.grad(each, inputs, probe, True) for each in (actual, expected))
    torch.testing.assert_close(*slopes, atol=1e-4, rtol=1e-4)


def test_the_layer_is_gpsconv_with_the_same_weights_in_the_same_order():
    chunk, nodes, edges = embedded()
    norm = {"norm": "layer_norm", "norm_kwargs": {"mode": "node"}}
    theirs, ours = GPSConv(16, GINEConv(perceptron(16, 16)), 2, **norm), GpsLayer(16, 2)
    for weight in theirs.parameters():
        torch.nn.init.normal_(weight, std=0.3)
    ours.load_state_dict(theirs.state_dict())
    assert list(dict(ours.named_parameters())) == list(dict(theirs.named_parameters()))
    arcs = torch.cat([chunk.ends, chunk.ends.flip(1)]).T
    expected = theirs(nodes, arcs, chunk.nodes.view, edge_attr=edges.repeat(2, 1))
    assert_same_function(ours(nodes, edges, chunk, []), expected, (nodes, edges))


def test_the_message_kernels_equal_torch():
    chunk, *inputs = embedded()
    ways = summed_messages, summed_messages_in_torch
    assert_same_function(*(way(*inputs, chunk.ends) for way in ways), inputs)


@pytest.mark.parametrize("key_limit", [None, 20])
def test_padded_attention_equals_that_view_by_view(key_limit):
    chunk, queries, _ = embedded(key_limit)
    inputs = queries.view(-1, 2, 8), torch.randn(len(chunk.keys.view), 2, 2, 8, requires_grad=True)
    expected, memo = _padded(*inputs, chunk), []
    assert_same_function(_ViewByView.apply(*inputs, chunk, memo), expected, inputs)
    again = _ViewByView.apply(*inputs, chunk, memo)
    assert again.data_ptr() == memo[0].data_ptr()
    assert_same_function(again, expected, inputs)


def test_a_limit_takes_keys_from_all_over_a_view_and_from_no_other():
    chunk, _, _ = embedded(20)
    assert chunk.keys.sizes == [min(size, 20) for size in chunk.nodes.sizes] != chunk.nodes.sizes
    assert chunk.nodes.view[chunk.key_rows].equal(chunk.keys.view)
    assert set(chunk.key_rows.diff().tolist()) <= {1, 2, 3, 4}


def test_chunks_change_no_decision(monkeypatch):
    def masses(chunk_size):
        monkeypatch.setattr("deepcord.policy.augmented._HOST_CHUNK", chunk_size)
        torch.manual_seed(0)
        solver = Cord(GpsPolicy(width=16, layers=2, heads=2, attention_limit=15))
        last = unroll(solver, [make_problem()], [LOSSY], 3)[1][-1]
        return len(last.memory.graph.chunks), last.parameters.mass

    (one, whole), (many, pieces) = masses(10_000), masses(1)
    assert one == 1 < many
    torch.testing.assert_close(pieces, whole, atol=1e-5, rtol=0)
