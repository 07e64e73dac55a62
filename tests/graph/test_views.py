import numpy as np
import pytest
import torch
from problems import make_problem

from deepcord.errors import InputError
from deepcord.graph import Batch, FactorGraph, Partition, Problem, Reach


def chain(nodes, robots):
    edges = [(node, node + 1) for node in range(nodes - 1)]
    graph = FactorGraph.from_arrays("SE2", edges, np.tile(np.eye(3), (nodes - 1, 1, 1)))
    return Problem(graph, Partition.of(graph, robots), graph.group.identity(nodes))


def ghosts_of(views, view):
    ghost_views = views.node_view[views.own_count :].numpy()
    return views.keys[views.own_count :][ghost_views == view].tolist()


def test_contiguous_partition_follows_the_rank_rule():
    assert Partition.contiguous(7, 3).owners.tolist() == [0, 0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize("robots", [0, 8])
def test_partition_refuses_impossible_counts(robots):
    with pytest.raises(InputError, match="1 to 7 robots"):
        Partition.contiguous(7, robots)


def test_views_of_a_chain_by_hand():
    views = Batch.of([chain(9, 3)]).views
    assert ghosts_of(views, 1) == [2, 6]
    assert views.link_peer.tolist() == [1, 0, 2, 1]
    assert views.keys[views.shared].tolist() == [2, 3, 5, 6]
    assert len(views.halo) == 0


def test_two_hop_views_add_the_next_nodes_and_their_edges():
    views = Batch.of([chain(9, 3)], Reach(hops=2)).views
    assert ghosts_of(views, 1) == [1, 2, 6, 7]
    assert views.keys[views.halo.edges].tolist() == [[3, 4], [1, 2], [6, 7], [4, 5]]


def test_two_hop_views_stop_at_neighbours_unless_asked():
    problem = chain(4, 4)
    assert ghosts_of(Batch.of([problem], Reach(2)).views, 0) == [1]
    assert ghosts_of(Batch.of([problem], Reach(2, any_robot=True)).views, 0) == [1, 2]


def test_each_edge_has_one_owner_and_the_shares_sum_to_the_cost():
    problems = [make_problem(seed=1), make_problem(topology="torus", robots=4, seed=2)]
    batch = Batch.of(problems)
    assert batch.views.edge_owned.sum() == sum(problem.graph.edge_count for problem in problems)
    own = batch.start[: batch.views.own_count]
    expected = [problem.graph.cost(problem.start) for problem in problems]
    assert batch.sum_by_team(batch.robot_costs(own)).tolist() == pytest.approx(expected)
    assert torch.equal(batch.gather(own), torch.cat([problem.start for problem in problems]))


def test_a_robot_without_neighbours_holds_one_node():
    assert Batch.of([chain(5, 1)]).views.held.tolist() == [True, False, False, False, False]
    assert not Batch.of([chain(5, 2)]).views.held.any()
