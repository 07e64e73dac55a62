"""The team-wide correction and the stopping rule."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import LOSSY, SYNCHRONOUS, make_problem, unroll

from deepcord import solve
from deepcord.costs import linearize
from deepcord.graph import Batch, FactorGraph, Partition, Problem
from deepcord.graph.starts import chordal_start
from deepcord.groups import GROUPS, SE2
from deepcord.linalg import BlockMatrix, BlockPattern
from deepcord.network import Links, Outage, Simulator
from deepcord.network.messages import Report
from deepcord.network.wire import encode
from deepcord.policy import CoarseGains
from deepcord.policy.schedule import TwoLevelSchedule
from deepcord.solvers import Cord, Status, run
from deepcord.solvers.catalog import make_solver
from deepcord.solvers.central import reference_optimum
from deepcord.solvers.team import Team, TeamOptions
from deepcord.solvers.team.coarse_problem import CoarseProblem
from deepcord.solvers.team.stopping import StoppingRule
from deepcord.synthetic import generate
from deepcord.synthetic.missions import mission


def cord(links, levels, **options):
    return make_solver("cord", lockstep=links.synchronous, levels=levels, **options)


def gaps(problem, links, levels, rounds=100):
    optimum = reference_optimum(problem.graph, problem.start)[1]
    costs = run(cord(links, levels), problem, links, rounds).costs
    return (costs - optimum) / (costs[0] - optimum)


@pytest.fixture(scope="module")
def chain_of_robots():
    """Five robots that hear only the next along a helix, which one level straightens slowly."""
    graph = generate("helix", poses=500, robots=5, seed=3)
    return Problem(graph, Partition.of(graph), chordal_start(graph))


@pytest.mark.parametrize("group", GROUPS)
def test_two_levels_reach_the_optimum_in_every_group(group):
    problem = make_problem(group, topology="torus", poses=120, robots=4, noise=0.01)
    assert gaps(problem, SYNCHRONOUS, 2, rounds=50)[-1] < 1e-7


@pytest.mark.parametrize("links", [SYNCHRONOUS, LOSSY], ids=["sync", "lossy"])
def test_two_levels_beat_one_through_relays(chain_of_robots, links):
    assert len(Batch.of([chain_of_robots]).views.link_peer) == 8
    one, two = (gaps(chain_of_robots, links, levels)[-1] for levels in (1, 2))
    assert two < one / 10


def test_the_summed_models_are_the_galerkin_projection_of_the_teams_system():
    problem = make_problem(poses=80, robots=4)
    batch, states = unroll(cord(SYNCHRONOUS, 2), [problem], [SYNCHRONOUS], 8)
    spaces = [member._space for member in states[-1].members]
    views = [member.view for member in states[-1].members]
    snapshots = [s.snapshot(v.poses_from(batch.start)) for s, v in zip(spaces, views, strict=True)]
    models = [space.model(shot, ()) for space, shot in zip(spaces, snapshots, strict=True)]
    coarse = CoarseProblem(models)
    matrix, gradient = coarse.assemble(models)

    twists = torch.randn(coarse.size, 6, generator=torch.Generator().manual_seed(0)).double()
    parts = zip(spaces, snapshots, coarse.split(twists), views, strict=True)
    moves = torch.cat([s.extend(shot, part)[: v.own_count] for s, shot, part, v in parts])
    factors = problem.graph.factors
    pattern = BlockPattern.from_pairs(80, factors.edges)
    _, full_gradient, blocks = linearize(problem.start, factors, pattern)
    torch.testing.assert_close((gradient * twists).sum(), (full_gradient * moves).sum())
    # Gauss-Newton charges for turning the residual of an edge inside a cluster, and we do not.
    curvature = (moves * (BlockMatrix(pattern, blocks) @ moves)).sum()
    torch.testing.assert_close((twists * (matrix @ twists)).sum(), curvature, rtol=0.01, atol=0)


@pytest.mark.parametrize("budget", [0.5, 4.0])
def test_reports_keep_to_the_budget(budget):
    policy, rounds = TwoLevelSchedule(1.0, 4), 60
    options = TeamOptions(True, policy, budget=budget, least_budget=1, credit=0)
    solver = Team(Cord(policy, lockstep=True), options)
    batch = Batch.of([make_problem(poses=400, robots=4)])
    views, state = batch.views, solver.init(batch.views, batch.start)
    network, sizes = Simulator(views, [SYNCHRONOUS]), [[] for _ in range(4)]
    for _ in range(rounds):
        packets = solver.send(state)
        for link, report in packets.notes_of(Report):
            if report.origin == views.link_view[link]:
                sizes[report.origin].append(len(encode(report)))
        state = solver.step(state, network.exchange(packets))
    boundary = np.bincount(views.link_view, np.diff(views.shared_offsets)) * 7 * 8
    assert sum(len(sent) > 3 for sent in sizes) == 3
    for sent, allowed in zip(sizes, budget * boundary * rounds, strict=True):
        assert sum(sent[:-1]) <= allowed


@pytest.mark.parametrize("robot", [0, 2], ids=["end", "leader"])
@pytest.mark.parametrize("since", [0, 30])
def test_a_silent_robot_leaves_two_levels_no_worse_than_one(chain_of_robots, robot, since):
    links = Links(outages=(Outage(robot, since),))
    one, two = (gaps(chain_of_robots, links, levels)[-1] for levels in (1, 2))
    assert two <= one


@pytest.mark.parametrize("robot", [0, 2], ids=["end", "leader"])
@pytest.mark.parametrize("span", [(0, 40), (25, 70)])
def test_the_team_converges_once_a_robot_is_back(chain_of_robots, robot, span):
    links = Links(delay=2, drop=0.1, outages=(Outage(robot, *span),))
    result = run(cord(links, 2, tolerance=1e-6), chain_of_robots, links, 600)
    assert result.status is Status.CONVERGED
    assert result.rounds > span[1]
    optimum = reference_optimum(chain_of_robots.graph, chain_of_robots.start)[1]
    assert result.costs[-1] == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("levels", [1, 2])
def test_a_team_stops_at_the_optimum(chain_of_robots, levels):
    result = run(cord(SYNCHRONOUS, levels, tolerance=1e-5), chain_of_robots, SYNCHRONOUS, 2000)
    assert result.status is Status.CONVERGED
    optimum = reference_optimum(chain_of_robots.graph, chain_of_robots.start)[1]
    assert result.costs[-1] == pytest.approx(optimum, rel=1e-5)


def test_a_creeping_cost_is_not_convergence():
    rule = StoppingRule(1e-6)
    assert not any(rule(k, 1 - 1e-7 * k, 0.0, None) for k in range(1000))


@pytest.mark.parametrize(("decrement", "rounds"), [(1e-9, 2), (4e-8, 30)])
def test_only_a_decrement_far_below_the_tolerance_shortens_the_window(decrement, rounds):
    rule = StoppingRule(1e-6)
    assert [rule(k, 1.0, 0.0, decrement) for k in range(40)].index(True) == rounds


def test_a_steady_cost_is_not_convergence_while_the_map_is_bent():
    rule = StoppingRule(1e-6)
    assert not any(rule(k, 1.0, 0.0, 1e-3) for k in range(100))
    assert rule(100, 1.0, 0.0, 1e-9)


def test_gradients_reach_the_coarse_gains():
    problem = make_problem(topology="torus", poses=40, robots=3, noise=1e-3)

    def final_cost(gains):
        policy = TwoLevelSchedule(0.7, 4)
        policy.coarse_gains = lambda observation: CoarseGains(*gains)
        solver = Team(Cord(policy, lockstep=True), TeamOptions(True, policy, safeguard=False))
        batch, states = unroll(solver, [problem], [SYNCHRONOUS], 10)
        return batch.robot_costs(states[-1].poses).sum()

    gains = torch.tensor([0.3, 0.2], dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(final_cost(gains), gains)
    steps = 1e-4 * torch.eye(2, dtype=torch.float64)
    with torch.no_grad():
        differences = [(final_cost(gains + h) - final_cost(gains - h)) / 2e-4 for h in steps]
    assert (slopes.abs() > 1e-5).all()
    # The coarse matrix and basis count as constants, so the match is close and not exact.
    torch.testing.assert_close(slopes, torch.stack(differences), rtol=0.1, atol=0)


def test_robots_that_meet_at_one_place_stop_soon():
    steps = SE2.exp(
        torch.tensor([[1.0, 0, 2.0], [1.1, 0, 2.2], [0.9, 0, 2.0]], dtype=torch.float64)
    )
    triangle = FactorGraph.from_arrays(SE2, [(0, 1), (1, 2), (2, 0)], steps)
    problem = Problem(triangle, Partition.contiguous(3, 3), chordal_start(triangle))
    result = run(cord(SYNCHRONOUS, 2, tolerance=1e-6), problem, SYNCHRONOUS, 80)
    assert result.status is Status.CONVERGED


def test_ties_that_are_stiff_in_translation_alone_do_not_stall_the_team():
    graph = mission(group="SE2", poses=1500, robots=4, seed=2)[0]
    factors, ties = graph.factors, np.not_equal(*graph.robots[graph.factors.edges.numpy()].T)
    deviations = torch.from_numpy(np.where(ties[:, None], [2e-3, 2e-3, 0.02], [0.05, 0.05, 0.02]))
    errors = deviations * torch.from_numpy(np.random.default_rng(0).normal(size=deviations.shape))
    measured = SE2.retract(factors.met_by(graph.ground_truth), errors)
    graph = replace(graph, factors=replace(factors, measurements=measured))
    assert solve(graph.with_information(torch.diag_embed(deviations**-2))).rounds < 80
