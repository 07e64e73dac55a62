"""Outlier rejection and alignment by messages."""

from dataclasses import replace

import numpy as np
import pytest

from deepcord.errors import InputError
from deepcord.evaluation.spoiling import spoiled
from deepcord.graph import Partition, Problem
from deepcord.network import Links, Outage
from deepcord.solvers import Status, run
from deepcord.solvers.catalog import make_solver
from deepcord.solvers.central import reference_optimum
from deepcord.solvers.robust import odometry_start, suspect_edges
from deepcord.synthetic import generate


def from_odometry(group="SE3", share=0.2, robots=3):
    clean = generate("grid", group=group, poses=120, robots=robots, seed=3)
    graph, labels = spoiled(clean, share, seed=0)
    partition = Partition.of(graph, robots)
    optimum = reference_optimum(clean, clean.ground_truth)[1]
    return Problem(graph, partition, odometry_start(graph, partition)), labels, optimum


def solver_for(links, **options):
    return make_solver("cord", levels=2, lockstep=links.synchronous, tolerance=1e-3, **options)


@pytest.mark.parametrize(
    ("group", "links"),
    [
        *((group, Links()) for group in ("SE2", "SE3", "Sim3", "SL4")),
        ("SE3", Links(delay=2, drop=0.2)),
        ("SE3", Links(outages=(Outage(0, 0, 60),))),
    ],
    ids=["SE2", "SE3", "Sim3", "SL4", "lossy", "late"],
)
def test_exactly_the_false_closures_are_rejected(group, links):
    problem, labels, optimum = from_odometry(group)
    result = run(solver_for(links, robust=True), problem, links, 500)
    assert result.status is Status.CONVERGED
    np.testing.assert_array_equal(result.rejected, labels)
    assert result.costs[-1] == pytest.approx(optimum, rel=1e-2)
    kept = problem.graph.subgraph(np.ones(120, dtype=bool), ~labels)
    assert result.costs[0] == pytest.approx(kept.cost(problem.start))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_weights_may_be_wrong_by_any_factor(scale):
    problem, labels, _ = from_odometry()
    factors = replace(problem.graph.factors, weights=scale * problem.graph.factors.weights)
    problem = replace(problem, graph=replace(problem.graph, factors=factors))
    result = run(solver_for(Links(), robust=True), problem, Links(), 300)
    np.testing.assert_array_equal(result.rejected, labels)


def test_the_central_solver_rejects_the_same_closures():
    problem, labels, _ = from_odometry(robots=1)
    solver = make_solver("central", lockstep=True, tolerance=1e-3, robust=True)
    np.testing.assert_array_equal(run(solver, problem, Links(), 200).rejected, labels)


@pytest.mark.parametrize("share", [0.0, 0.2])
def test_only_a_spoiled_graph_has_suspects(share):
    graph = from_odometry(share=share)[0].graph
    assert (suspect_edges(graph, graph.ground_truth) > 0) == (share > 0)


def test_a_solver_that_cannot_take_new_weights_says_so():
    with pytest.raises(InputError, match="amm"):
        make_solver("amm", lockstep=True, robust=True)
