"""A robot's step depends on what it owns and what it has received, and on nothing else."""

from dataclasses import replace

import pytest
import torch
from problems import LOSSY, SYNCHRONOUS, make_problem, unroll

from deepcord.graph import Batch, Problem
from deepcord.graph.models import under_full_model
from deepcord.network import Links, Packets, Simulator
from deepcord.solvers.catalog import make_solver
from deepcord.solvers.driver import writer_for

ROUNDS = 40
SOLVERS = {
    "dj": {"name": "dj"},
    "cord": {"name": "cord"},
    "cord-published": {"name": "cord", "faithful": True},
    "cord-two-level": {"name": "cord", "levels": 2, "tolerance": 1e-9},
    "aligned": {"name": "cord", "levels": 2, "align": True},
    "robust": {"name": "cord", "levels": 2, "tolerance": 1e-9, "robust": True},
    "estimating": {"name": "cord", "levels": 2, "tolerance": 1e-9, "noise": "estimate"},
    "deepcord": {"name": "deepcord"},
    "deepcord-one-level": {"name": "deepcord", "levels": 1},
    "amm": {"name": "amm"},
    "robo": {"name": "robo"},
}


@pytest.fixture(params=SOLVERS)
def options(request):
    return SOLVERS[request.param]


def problem_for(options, **recipe):
    problem = make_problem(**recipe)
    graph = under_full_model(problem.graph) if "noise" in options else problem.graph
    return replace(problem, graph=graph)


def kinds_of(packets):
    return sorted((link, note.kind) for link, note in packets.all_notes)


def scrambled_beyond_the_view(problem, reach, robot):
    """The problem with NaN for every pose and measurement that the robot cannot see."""
    views = Batch.of([problem], reach, robot).views
    seen = torch.zeros(problem.graph.node_count, dtype=torch.bool)
    seen[views.node_index] = True
    factors = problem.graph.factors
    known = seen[factors.edges].all(1)[:, None, None]
    assert not seen.all()
    factors = replace(factors, measurements=factors.measurements.where(known, torch.nan))
    start = problem.start.where(seen[:, None, None], torch.nan)
    return Problem(replace(problem.graph, factors=factors), problem.partition, start)


@torch.no_grad()
@pytest.mark.parametrize("links", [SYNCHRONOUS, Links(delay=2, drop=0.1)], ids=["sync", "lossy"])
def test_a_robot_alone_with_its_packets_takes_the_same_steps(options, links):
    problem = problem_for(options, poses=160, robots=4)
    solver = make_solver(lockstep=links.synchronous, **options)
    batch = Batch.of([problem], solver.reach)
    views = batch.views
    network = Simulator(views, [links], writer_for(solver, batch, links.synchronous))
    team = solver.init(views, batch.start)
    alone = []
    for robot in range(4):
        own = Batch.of(
            [scrambled_beyond_the_view(problem, solver.reach, robot)], solver.reach, robot
        )
        alone.append(solver.init(own.views, own.start))
    for _ in range(ROUNDS):
        told, sent = Packets.joined([solver.send(state) for state in alone]), solver.send(team)
        assert kinds_of(told) == kinds_of(sent)
        arrivals = network.exchange(sent)
        team = solver.step(team, arrivals)
        alone = [solver.step(s, arrivals.reaching(views, r)) for r, s in enumerate(alone)]
    together = torch.cat([state.poses for state in alone])
    torch.testing.assert_close(together, team.poses, rtol=0, atol=1e-6)


@torch.no_grad()
def test_batched_teams_equal_one_at_a_time(options):
    problems = [
        problem_for(options, seed=1),
        problem_for(options, topology="helix", robots=2, poses=60, seed=2),
    ]
    links = [LOSSY, Links(delay=3, drop=0.3, seed=7)]
    solver = make_solver(lockstep=False, **options)
    batched = unroll(solver, problems, links, ROUNDS)[1][-1].poses
    single = [
        unroll(solver, [problem], [link], ROUNDS)[1][-1].poses
        for problem, link in zip(problems, links, strict=True)
    ]
    torch.testing.assert_close(batched, torch.cat(single), rtol=0, atol=1e-6)
