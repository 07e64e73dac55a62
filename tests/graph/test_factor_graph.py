import numpy as np
import pytest
import torch

from deepcord.errors import InputError
from deepcord.graph import FactorGraph

STEP = np.array([[1.0, 0, 1], [0, 1, 0], [0, 0, 1]])
SYMBOL = (ord("a") << 56) + 1


def test_cost_by_hand_has_no_factor_of_one_half():
    graph = FactorGraph.from_arrays("SE2", [(0, 1)], [STEP], weights=[5.0, 3.0])
    assert graph.cost(np.stack([np.eye(3), np.eye(3)])) == pytest.approx(3.0)


def test_symbol_keys_keep_every_bit():
    graph = FactorGraph.from_arrays(
        "SE2",
        [(SYMBOL, 2**64 - 1)],
        torch.tensor(STEP)[None],
        poses={SYMBOL: np.eye(3), 2**64 - 1: torch.tensor(STEP)},
        robots={SYMBOL: "left", 2**64 - 1: "right"},
    )
    assert graph.keys.tolist() == [SYMBOL, 2**64 - 1]
    assert graph.robot_names == ("left", "right")
    assert graph.cost(graph.poses) == pytest.approx(0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": [(0.5, 1)]}, "integers"),
        ({"edges": [(-1, 1)]}, "integers"),
        ({"edges": [(1, 1)]}, "itself"),
        ({"edges": []}, "shape"),
        ({"measurements": [STEP * np.nan]}, "NaN"),
        ({"measurements": [STEP.T]}, "not an element of SE2"),
        ({"measurements": [np.eye(4)]}, "shape"),
        ({"weights": [1.0, 0.0]}, "not positive"),
        ({"weights": [1.0, 1.0, 1.0]}, "broadcast"),
        ({"poses": {0: np.eye(3)}}, "no entry for node 1"),
        ({"robots": [0]}, "one entry for each"),
    ],
)
def test_bad_arrays_are_named(change, message):
    with pytest.raises(InputError, match=message):
        FactorGraph.from_arrays("SE2", **({"edges": [(0, 1)], "measurements": [STEP]} | change))


def test_subgraph_keeps_ids_and_drops_cut_edges():
    graph = FactorGraph.from_arrays("SE2", [(10, 20), (20, 30), (30, 40)], [STEP] * 3)
    part = graph.subgraph(np.array([False, True, True, True]))
    assert part.keys[part.factors.edges].tolist() == [[20, 30], [30, 40]]
