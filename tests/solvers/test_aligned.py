import pytest
import torch
from problems import make_problem, unroll

from deepcord.graph import Problem
from deepcord.network import Links
from deepcord.solvers.catalog import make_solver


@torch.no_grad()
@pytest.mark.parametrize("seed", range(3))
def test_a_robot_is_never_pulled_towards_another_frame(seed):
    """Such late packets are older than the round in which their receiver began to solve."""
    problem = make_problem(group="SE2", robots=3)
    start = problem.start.clone()
    start[:, 0, 2] += 1000.0 * torch.from_numpy(problem.partition.owners)
    apart = Problem(problem.graph, problem.partition, start)
    solver = make_solver("cord", lockstep=False, levels=2, align=True)
    _, states = unroll(solver, [apart], [Links(delay=60, drop=0.7, seed=seed)], 200)
    running = [robot for state in states for robot in state.robots if robot.running]
    assert running[-1].met.all()
    for robot in running:
        known = torch.from_numpy(robot.met)[robot.views.ghost_link]
        assert ((robot.inner.ghosts.poses[known, 0, 2] - robot.poses[0, 0, 2]).abs() < 500).all()
