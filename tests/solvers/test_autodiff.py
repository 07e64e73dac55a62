import pytest
import torch
from problems import make_problem, unroll

from deepcord.groups import GROUPS
from deepcord.network import Links
from deepcord.policy import Parameters, Policy
from deepcord.solvers import Cord
from deepcord.solvers.autodiff import AUTODIFF


class ByRound(Policy):
    def __init__(self, values):
        super().__init__()
        self.values = values

    def forward(self, observation, memory):
        return Parameters(*self.values[observation.round]), memory


@pytest.mark.parametrize("group", GROUPS)
def test_the_quick_backward_pass_agrees_with_autograd(group):
    problem = make_problem(group, noise=0.01)
    values = torch.tensor([2.0, 1.0, 0.8], dtype=torch.float64)[:, None].repeat(5, 1, 3)
    costs, gradients = [], []
    for autodiff in AUTODIFF.values():
        solver = Cord(ByRound(values.requires_grad_()), autodiff=autodiff)
        batch, states = unroll(solver, [problem], [Links(delay=1)], 5)
        costs.append(batch.robot_costs(states[-1].poses, autodiff.edge_costs).sum())
        gradients.extend(torch.autograd.grad(costs[-1], values))
    torch.testing.assert_close(*costs)
    exact, quick = gradients
    assert (exact - quick).norm() < 0.1 * exact.norm()
