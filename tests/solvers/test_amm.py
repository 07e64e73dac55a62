"""AMM-PGO: its bound, its shares of the cost, its restarts and its published results."""

from dataclasses import replace
from itertools import pairwise

import pytest
import torch
from problems import LOSSY, SYNCHRONOUS, make_problem, unroll

from deepcord.errors import InputError
from deepcord.graph import Batch, Partition, Problem
from deepcord.graph.starts import chordal_start
from deepcord.groups import SE3
from deepcord.io import load
from deepcord.network import Simulator
from deepcord.solvers import Jacobi, run
from deepcord.solvers.amm import Amm
from deepcord.solvers.amm.majorizer import Majorizer
from deepcord.solvers.amm.polar import nearest_poses
from deepcord.solvers.amm.progress import Progress

RIGID = pytest.mark.parametrize("group", ["SE2", "SE3"])


@RIGID
def test_it_reaches_the_central_optimum(group):
    problem = make_problem(group)
    alone = replace(problem, partition=Partition.contiguous(problem.graph.node_count, 1))
    optimum = run(Jacobi(), alone, SYNCHRONOUS, 15).costs[-1]
    for team in (problem, alone):
        assert run(Amm(), team, SYNCHRONOUS, 100).costs[-1] == pytest.approx(optimum, rel=1e-4)


@RIGID
def test_the_shares_sum_to_the_cost_and_the_bounds_lie_above_it(group):
    batch, states = unroll(Amm(), [make_problem(group, noise=0.3)], [SYNCHRONOUS], 20)
    for state, following in pairwise(states):
        cost = batch.robot_costs(state.poses).sum()
        torch.testing.assert_close(following.progress.share.sum(), cost)
        assert state.bound.sum() > cost


@RIGID
def test_the_proximal_step_lowers_every_surrogate(group):
    batch = Batch.of([make_problem(group, noise=0.3)])
    majorizer = Majorizer(batch.views)
    here = majorizer.expand(batch.start)
    rough = majorizer.proximal(here, here.point)
    refined = majorizer.improved(rough, here, torch.ones(3, dtype=torch.bool))
    assert (majorizer.change(rough, here) < 0).all()
    assert (majorizer.change(refined, here) < majorizer.change(rough, here)).all()


def test_harmful_momentum_restarts_that_robot_alone():
    batch, solver = Batch.of([make_problem()]), Amm()
    views = batch.views
    state = solver.init(views, batch.start)
    arrivals = Simulator(views, [SYNCHRONOUS]).exchange(solver.send(state))
    calm = solver.step(state, arrivals)
    # Robot 0 is told that its ghosts are racing away, with its share left as it was.
    previous = batch.start.clone()
    previous[views.own_count :][views.node_view[views.own_count :] == 0, 0, -1] += 100
    bound = state.bound + state.majorizer.slack(batch.start - previous)
    nesterov = torch.full_like(bound, 20.0)
    pushed = solver.step(
        replace(state, previous=previous, bound=bound, nesterov=nesterov), arrivals
    )
    assert pushed.nesterov.tolist() == pytest.approx([10.25, 20.5, 20.5], abs=0.01)
    torch.testing.assert_close(pushed.poses, calm.poses)


def test_a_share_that_keeps_rising_restarts_softly():
    progress = Progress.starting_at(torch.tensor([100.0, 100.0]))
    for k in range(27):
        progress = progress.after(torch.tensor([1.0 + k, 50.0 - k]))
    hard, soft = progress.restarts(progress.share + 1)
    assert hard.tolist() == [False, False]
    assert soft.tolist() == [True, False]
    assert not progress.restarted(soft).restarts(progress.share + 1)[1].any()


def test_nearest_poses_equal_the_svd_even_for_reflections():
    generator = torch.Generator().manual_seed(0)
    matrices = SE3.identity(200).clone()
    matrices[:, :3] = torch.randn(200, 3, 4, dtype=torch.float64, generator=generator)
    torch.testing.assert_close(nearest_poses(SE3, matrices), SE3.normalize(matrices))


def test_fixed_nodes_stay():
    problem = make_problem()
    fixed = problem.graph.fixed.copy()
    fixed[[3, 20]] = True
    graph = replace(problem.graph, fixed=fixed, poses=problem.start)
    poses = run(Amm(), replace(problem, graph=graph), SYNCHRONOUS, 10).poses
    torch.testing.assert_close(poses[[3, 20]], problem.start[[3, 20]])


def test_it_descends_on_lossy_links():
    costs = run(Amm(), make_problem(), LOSSY, 60).costs
    assert len(costs) == 61
    assert costs[-1] < costs[10] < costs[0]


@pytest.mark.parametrize("group", ["Sim3", "SL4"])
def test_other_groups_are_refused(group):
    with pytest.raises(InputError, match="needs SE"):
        run(Amm(), make_problem(group), SYNCHRONOUS, 1)


@pytest.mark.parametrize(("name", "authors"), [("MIT", 61.2419), ("intel", 52.3986)])
def test_it_matches_the_authors_program(data_dir, name, authors):
    graph = load(data_dir / "benchmarks" / f"{name}.g2o", model="chordal")
    problem = Problem(graph, Partition.of(graph, 5), chordal_start(graph))
    assert run(Amm(), problem, SYNCHRONOUS, 100).costs[-1] == pytest.approx(authors, rel=1e-3)
