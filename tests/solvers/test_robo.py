"""ROBO: what overlap buys, and that its local solver is safe."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import LOSSY, SYNCHRONOUS, make_problem

from deepcord.errors import InputError
from deepcord.graph import Partition, Problem
from deepcord.graph.starts import chordal_start
from deepcord.io import load
from deepcord.solvers import Jacobi, run
from deepcord.solvers.catalog import make_solver
from deepcord.solvers.robo import Robo


def optimum_of(problem):
    alone = replace(problem, partition=Partition.contiguous(problem.graph.node_count, 1))
    return run(Jacobi(), alone, SYNCHRONOUS, 15).costs[-1]


@pytest.mark.parametrize("group", ["SE2", "SE3", "Sim3", "SL4"])
def test_it_reaches_the_central_optimum(group):
    problem = make_problem(group, noise=0.01)
    cost = run(Robo(), problem, SYNCHRONOUS, 60).costs[-1]
    assert cost == pytest.approx(optimum_of(problem), rel=1e-4)


def test_no_overlap_is_block_jacobi():
    problem = make_problem()
    robo = run(Robo(overlap=0, steps=1, smoothing=0.0, min_damping=1e-13), problem, SYNCHRONOUS, 5)
    jacobi = run(Jacobi(), problem, SYNCHRONOUS, 5)
    torch.testing.assert_close(robo.poses, jacobi.poses)
    np.testing.assert_allclose(robo.bytes_sent, jacobi.bytes_sent, rtol=0.01)


def test_overlap_trades_bytes_for_rounds():
    problem = make_problem(poses=300, robots=4)
    runs = [run(Robo(overlap), problem, SYNCHRONOUS, 10) for overlap in range(3)]
    assert runs[0].costs[-1] > runs[1].costs[-1] > runs[2].costs[-1]
    assert runs[0].bytes_sent.sum() < runs[1].bytes_sent.sum() < runs[2].bytes_sent.sum()


def test_blocks_may_cover_the_whole_graph():
    problem = make_problem()
    cost = run(Robo(overlap=50), problem, SYNCHRONOUS, 30).costs[-1]
    assert cost == pytest.approx(optimum_of(problem), rel=1e-6)


@pytest.mark.parametrize("tolerance", [None, 1e-9], ids=["alone", "with-stopping-rule"])
def test_robots_hold_each_others_fixed_nodes(tolerance):
    problem = make_problem()
    fixed = np.arange(problem.graph.node_count) % 5 == 0
    problem = replace(problem, graph=replace(problem.graph, fixed=fixed, poses=problem.start))
    result = run(make_solver("robo", lockstep=True, tolerance=tolerance), problem, SYNCHRONOUS, 40)
    torch.testing.assert_close(result.poses[fixed], problem.start[fixed])
    assert result.costs[-1] == pytest.approx(optimum_of(problem), rel=1e-6)


def test_a_lone_robot_never_climbs_from_a_bad_start():
    problem = make_problem(topology="helix", robots=1, noise=1.5)
    costs = run(Robo(smoothing=0.0), problem, SYNCHRONOUS, 40).costs
    assert (np.diff(costs) <= 1e-9 * costs[1:]).all()
    assert costs[-1] < costs[0] / 10


def test_it_descends_on_lossy_links():
    problem = make_problem()
    assert run(Robo(), problem, LOSSY, 100).costs[-1] < 1.05 * optimum_of(problem)


@pytest.mark.parametrize(
    "setting", [{"overlap": -1}, {"steps": 0}, {"min_damping": 0}, {"smoothing": 1}]
)
def test_bad_settings_are_refused(setting):
    with pytest.raises(InputError):
        Robo(**setting)


def test_it_is_as_good_as_published_on_the_garage(data_dir):
    graph = load(data_dir / "benchmarks" / "parking-garage.g2o", model="chordal")
    problem = Problem(graph, Partition.of(graph, 5), chordal_start(graph))
    assert run(Robo(), problem, SYNCHRONOUS, 100).costs[-1] <= 1.267 * 1.002
