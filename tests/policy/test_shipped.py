import pytest
from problems import LOSSY, SYNCHRONOUS, make_problem

import deepcord
from deepcord.policy.storage import load_card, load_policy, shipped_policies
from deepcord.solvers import run
from deepcord.solvers.catalog import make_solver

SHIPPED = {"adaptive_1": "SE2", "adaptive_2": "SE3", "gps_se3": "SE3", "gps_sl4": "SL4"}


def test_every_shipped_policy_has_a_card_that_shows_it_learned():
    assert shipped_policies() == sorted(SHIPPED)
    for name in SHIPPED:
        card = load_card(name)
        assert f"experiment={name}" in card["command"]
        assert card["validation"]["val/loss"] < card["validation_before"]["val/loss"]


@pytest.mark.parametrize(("name", "group"), SHIPPED.items())
@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize("links", [SYNCHRONOUS, LOSSY], ids=["sync", "lossy"])
def test_a_shipped_policy_gets_below_the_cost_of_the_truth(name, group, levels, links):
    problem, policy = make_problem(group, noise=0.05), load_policy(name)
    solver = make_solver("deepcord", lockstep=links.synchronous, levels=levels, policy=policy)
    assert run(solver, problem, links, 60).costs[-1] < problem.graph.cost(
        problem.graph.ground_truth
    )


@pytest.mark.parametrize(("levels", "name"), [(None, "adaptive_2"), (1, "adaptive_1")])
def test_the_default_solver_is_the_adaptive_policy_of_its_level(levels, name):
    graph = make_problem().graph
    default, named = (
        deepcord.solve(graph, levels=levels, policy=p, rounds=9) for p in (None, name)
    )
    fixed = deepcord.solve(graph, solver="cord", levels=levels or 2, rounds=9)
    assert default.cost == named.cost != fixed.cost


def test_the_published_method_asks_for_its_network():
    with pytest.raises(deepcord.InputError, match="gps_se3"):
        deepcord.solve(make_problem().graph, faithful=True)


@pytest.mark.parametrize(("name", "levels"), [("adaptive_1", 1), ("adaptive_2", 2), ("gps_se3", 1)])
def test_a_policy_runs_at_the_levels_that_it_was_trained_at(name, levels):
    graph = make_problem().graph
    cost = {x: deepcord.solve(graph, policy=name, levels=x, rounds=9).cost for x in (None, 1, 2)}
    assert cost[None] == cost[levels] != cost[3 - levels]
