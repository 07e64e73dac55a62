"""The cycle of team-wide corrections, and the choices that a policy has in it."""

import numpy as np
import pytest
import torch
from problems import LOSSY, SYNCHRONOUS, make_problem, unroll

from deepcord.graph import Partition, Problem
from deepcord.graph.starts import chordal_start
from deepcord.groups import GROUPS
from deepcord.network import Links, Outage
from deepcord.policy.fixed_gains import FixedGains, tuned_gains
from deepcord.solvers import Status, run
from deepcord.solvers.catalog import make_solver
from deepcord.solvers.central import reference_optimum
from deepcord.solvers.team.allowance import Allowance
from deepcord.solvers.team.mixing import StepHistory
from deepcord.synthetic import generate
from deepcord.synthetic.varied import varied_graph

GAINS = {"rate": 0.9, "ramp": 8, "prediction": 0, "gain": 1.1, "momentum": 0, "mixing": 1}


def cord(links, **options):
    return make_solver("cord", lockstep=links.synchronous, levels=2, **options)


def steered(links, policy=None, bandwidth=None, **gains):
    policy = policy or FixedGains(**GAINS | {"fineness": 1} | gains)
    return make_solver("deepcord", lockstep=links.synchronous, policy=policy, bandwidth=bandwidth)


def final_gap(solver, problem, links, rounds):
    optimum = reference_optimum(problem.graph, problem.start)[1]
    costs = run(solver, problem, links, rounds).costs
    return (costs[-1] - optimum) / (costs[0] - optimum)


@torch.no_grad()
def members_after(solver, problem, links, rounds):
    return unroll(solver, [problem], [links], rounds)[1][-1].members


@pytest.fixture(scope="module")
def dense():
    """Four robots in a row, with interfaces that the budget cannot leave in pairs."""
    graph = generate("sphere", poses=900, robots=4, seed=1, loop_density=6)
    return Problem(graph, Partition.of(graph), chordal_start(graph))


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("build", [cord, steered])
def test_it_reaches_the_optimum_in_every_group(group, build):
    problem = make_problem(group, topology="torus", poses=120, robots=4, noise=0.01)
    assert final_gap(build(SYNCHRONOUS), problem, SYNCHRONOUS, 50) < 1e-7


def test_the_first_correction_comes_in_the_fourth_round():
    states = unroll(cord(SYNCHRONOUS), [make_problem(robots=2)], [SYNCHRONOUS], 6)[1]
    assert next(each.round for each in states if (each.cycle.since_correction >= 0).all()) == 4


def test_robots_at_any_distance_from_the_leader_report_on_one_round(dense):
    with torch.no_grad():
        states = unroll(cord(SYNCHRONOUS, coarse_budget=50), [dense], [SYNCHRONOUS], 16)[1]
    assert len({each.verdict.taken % 4 for state in states[12:] for each in state.members}) == 1


@pytest.mark.parametrize("links", [SYNCHRONOUS, LOSSY], ids=["sync", "lossy"])
def test_neighbours_agree_on_the_clusters_and_keep_partners_together(dense, links):
    members = members_after(cord(links), dense, links, 4 if links.synchronous else 30)
    for member in members:
        view, cells = member.view, member._clustering.cells
        for peer, ghosts in view.ghosts.items():
            theirs = members[peer]._clustering.cells[members[peer].view.shared[view.robot]]
            assert np.array_equal(cells[ghosts], theirs)
        ends = cells[view.edges[(view.edges >= view.own_count).any(axis=1)]]
        assert (ends >= 0).all()
        assert (ends[:, 0] == ends[:, 1]).mean() > 0.7


def test_a_finer_choice_gives_more_clusters_and_a_faulty_one_is_bounded(dense):
    def clusters(fineness, bandwidth=None):
        members = members_after(
            steered(SYNCHRONOUS, None, bandwidth, fineness=fineness), dense, SYNCHRONOUS, 3
        )
        return len(set().union(*(member._clustering.cells.tolist() for member in members)))

    assert clusters(0.25) < clusters(1) < clusters(8)
    assert clusters(float("nan")) == clusters(1)
    assert clusters(8, bandwidth=100) == clusters(1) < clusters(8, bandwidth=10**5)
    assert clusters(-1.0) == clusters(1 / 8)


@pytest.mark.parametrize(
    ("links", "waited", "punctuality"),
    [(SYNCHRONOUS, 0, 1), (Links(drop=1e-9), 1, 1), (Links(delay=10**6), 3, 0)],
)
def test_a_listening_policy_sees_the_link_before_it_sizes_clusters(
    dense, links, waited, punctuality
):
    seen, policy = [], FixedGains(**GAINS, fineness=1)
    policy.listening, policy.fineness = 3, lambda observation: seen.append(observation) or 1
    members_after(steered(links, policy), dense, links, 4)
    assert {(each.waited, each.punctuality) for each in seen} == {(waited, punctuality)}


@pytest.mark.parametrize("robot", [0, 1], ids=["end", "leader"])
@pytest.mark.parametrize("span", [(0, 40), (2, 40), (25, 70)])
def test_the_team_converges_once_a_robot_is_back(robot, span):
    problem = make_problem(topology="helix", poses=200, robots=4, noise=0.01)
    links = Links(delay=2, drop=0.1, outages=(Outage(robot, *span),))
    result = run(cord(links, tolerance=1e-6), problem, links, 600)
    assert result.status is Status.CONVERGED
    optimum = reference_optimum(problem.graph, problem.start)[1]
    assert result.costs[-1] == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("credit", [0, 3])
def test_credit_is_spent_once_and_then_the_budget_holds(credit):
    allowance, sent = Allowance(budget=10, credit=credit), []
    for round_ in range(100):
        if round_ >= allowance.next_report:
            allowance.charge(round_, 50, 50)
            sent.append(round_)
    assert len(sent) == 100 * 10 // 50 + credit
    assert set(np.diff(sent[credit + 1 :])) == {5}


def test_mixing_makes_up_for_a_matrix_that_is_too_stiff():
    """The true curvatures are 1, a third and a tenth of what the leader's matrix says."""
    curvatures = torch.tensor([[1, 1 / 3, 0.1]], dtype=torch.float64)
    errors = {}
    for mixing in (0, 1):
        error, history = torch.ones_like(curvatures), StepHistory()
        for _ in range(6):
            gradient = curvatures * error
            step = -gradient
            if (mixture := history.mixture(gradient, gradient)) is not None:
                step = step + mixing * (mixture.responses - mixture.steps)
            history.add(gradient, gradient, step)
            error = error + step
        errors[mixing] = error.norm()
    assert errors[1] < errors[0] / 10


def test_a_history_in_which_nothing_changed_gives_no_mixture():
    history, gradient = StepHistory(), torch.ones(2, 3, dtype=torch.float64)
    history.add(gradient, gradient, -gradient)
    assert history.mixture(gradient, gradient) is None


@pytest.mark.parametrize("mixing", [float("nan"), -5.0, 1e9])
def test_faulty_mixing_does_no_lasting_harm(mixing):
    problem = make_problem(topology="torus", poses=120, robots=4, noise=0.01)
    assert final_gap(steered(SYNCHRONOUS, mixing=mixing), problem, SYNCHRONOUS, 60) < 1e-5


def test_only_a_policy_that_asks_may_step_near_the_edge_of_stability():
    rates = {}
    for near_edge in (False, True):
        policy = FixedGains(**GAINS | {"rate": 5, "ramp": 0.1}, fineness=1)
        policy.near_edge = near_edge
        solver = steered(SYNCHRONOUS, policy).inner
        chosen = unroll(solver, [make_problem()], [SYNCHRONOUS], 40)[1][-1].parameters
        assert (chosen.rate < 1 + chosen.momentum).all()
        rates[near_edge] = chosen.rate.max()
    assert rates[False] < 1.6 < 1.9 < rates[True]


@pytest.mark.parametrize("ramp", [float("inf"), 4])
def test_the_longest_local_steps_do_not_keep_two_levels_swinging(ramp):
    problem = make_problem(topology="torus", poses=120, robots=4, noise=0.01)
    solver = steered(SYNCHRONOUS, rate=5, ramp=ramp, gain=1.4, momentum=0.3, mixing=0.2)
    assert final_gap(solver, problem, SYNCHRONOUS, 60) < 1e-8


def test_the_finest_choice_that_a_robot_is_shown_is_where_its_clusters_stop_changing(dense):
    def clusters(share):
        policy = FixedGains(**GAINS, fineness=1)
        policy.fineness = lambda observation: share * observation.finest
        members = members_after(steered(SYNCHRONOUS, policy), dense, SYNCHRONOUS, 3)
        return len(set().union(*(member._clustering.cells.tolist() for member in members)))

    assert clusters(0.99) < clusters(1.01) == clusters(2)


def test_turns_that_overshoot_on_a_floppy_graph_are_cut_back():
    graph = varied_graph(8, group="SE2", poses=1200, robots=5)
    problem = Problem(graph, Partition.of(graph), chordal_start(graph))
    # Its path depends on rounding, so the bound is one that any processor meets with room.
    assert final_gap(cord(SYNCHRONOUS), problem, SYNCHRONOUS, 100) < 0.05


def test_no_report_is_lost_for_coming_before_the_leader_knows_that_it_leads():
    problem = make_problem("SE2", topology="torus", poses=100, robots=5)
    for seed in range(8):
        links = Links(delay=10, drop=0.1, seed=seed)
        assert all(member.epoch for member in members_after(cord(links), problem, links, 60))


def test_a_robot_knows_when_it_will_report(dense):
    with torch.no_grad():
        states = unroll(cord(SYNCHRONOUS), [dense], [SYNCHRONOUS], 20)[1]
    cycles = np.array([state.cycle for state in states[6:]])
    _, since_report, until_report, hops, cluster_size, _ = cycles.swapaxes(0, 1)
    assert (until_report[:-1] == 1).any() and (until_report > 1).any()
    assert np.array_equal(until_report[:-1] == 1, since_report[1:] == 0)
    assert (hops == 2).all() and (cluster_size > 1).all()


def test_each_link_gets_the_gains_of_the_nearest_tuned_one():
    assert tuned_gains(8, 0.2).config == tuned_gains(10, 0.1).config != tuned_gains(3, 0.0).config
    assert tuned_gains(100, 0.0).config == tuned_gains(30, 0.5).config
