import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from deepcord.linalg.adjacency import joined_pairs, label_components


@pytest.mark.parametrize("edge_count", [0, 20, 45, 200])
def test_components_equal_scipys(edge_count):
    edges = np.random.default_rng(0).integers(60, size=(edge_count, 2))
    links = coo_array((np.ones(edge_count), tuple(edges.T)), shape=(60, 60))
    assert (label_components(60, edges) == connected_components(links, directed=False)[1]).all()


def test_components_refuse_a_missing_node():
    with pytest.raises(IndexError):
        label_components(3, np.array([[0, 3]]))


def test_joined_pairs_are_those_that_share_a_group():
    rng = np.random.default_rng(0)
    groups, members = rng.integers(12, size=50), rng.integers(25, size=50)
    incidence = coo_array((np.ones(50), (groups, members)), shape=(12, 25)).toarray()
    starts, joined = joined_pairs(25, 12, groups, members)
    found = np.zeros((25, 25))
    np.add.at(found, (np.repeat(np.arange(25), np.diff(starts)), joined), 1)
    assert (found == np.triu(incidence.T @ incidence + np.eye(25) > 0)).all()
