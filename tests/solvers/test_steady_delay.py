"""Links whose delay hardly varies."""

import numpy as np
import pytest
from teams import Bench

import deepcord
from deepcord.graph import Partition, Problem
from deepcord.graph.starts import tree_start
from deepcord.network import Links
from deepcord.solvers import run
from deepcord.solvers.catalog import make_solver
from deepcord.solvers.central import reference_optimum
from deepcord.solvers.steady_delay import SteadyDelays


def rates_after(ages):
    """One robot's highest rate in each round, for the ages of its one link."""
    delays, rates = SteadyDelays.none(1, 1), []
    for age in ages:
        delays = delays.after(np.array([float(age)]), np.zeros(1, np.int64))
        rates.append(delays.rates[0])
    return np.array(rates)


def ages_on(links, rounds=400):
    random, sent = np.random.default_rng(0), np.arange(rounds)
    arrival = sent + random.integers(links.least_delay, links.delay + 1, rounds)
    kept = random.random(rounds) >= links.drop
    return [now - sent[kept & (arrival <= now)].max(initial=0) for now in range(rounds)]


@pytest.fixture(scope="module")
def problem():
    graph = deepcord.generate("grid", group="SE2", poses=64, robots=2)
    return Problem(graph, Partition.of(graph), tree_start(graph))


@pytest.mark.parametrize(("delay", "drop"), [(0, 0), (0, 0.01), (0, 0.5), (2, 0.05), (10, 0.1)])
def test_delays_that_vary_cost_no_speed(delay, drop):
    assert np.isinf(rates_after(ages_on(Links(delay, drop)))).all()


@pytest.mark.parametrize("delay", [1, 4, 9])
def test_a_steady_delay_is_noticed_through_a_little_loss(delay):
    rates = rates_after(ages_on(Links(delay, 0.05, least_delay=delay)))
    assert rates[100:] == pytest.approx(1 / (1 + delay**0.5), rel=0.1)


def test_an_outage_is_soon_forgotten():
    rates = rates_after([4] * 200 + list(range(5, 100)) + [4] * 100)
    assert rates[-50:].max() < 0.4


def test_a_team_converges_under_a_steady_delay(problem):
    solver = make_solver("deepcord", lockstep=False)
    costs = run(solver, problem, Links(2, least_delay=2), 100).costs
    assert costs[-1] / reference_optimum(problem.graph, problem.start)[1] - 1 < 1e-7


def test_free_running_agents_converge_under_a_steady_delay(problem):
    bench = Bench(problem.graph, problem.start, patience=10.0)
    bench.air.fate = lambda sender, receiver, packet: [2]
    assert bench.run(ticks=400).statuses == {deepcord.Status.CONVERGED}
    assert bench.cost / reference_optimum(problem.graph, problem.start)[1] - 1 < 1e-6
