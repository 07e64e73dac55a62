from dataclasses import replace

import pytest
import torch
from problems import LOSSY, SYNCHRONOUS, make_problem, unroll

from deepcord.costs import linearize
from deepcord.groups import GROUPS
from deepcord.linalg import BlockMatrix
from deepcord.network import Links
from deepcord.policy import Parameters, Policy, Schedule, tuned_schedule
from deepcord.solvers import Cord, Jacobi, run


class Watching(Schedule):
    def __init__(self, seen):
        super().__init__(mass=5.0, step=0.5, damping=1.0)
        self.seen = seen

    def forward(self, observation, memory):
        self.seen.append(observation)
        return super().forward(observation, memory)


class Constant(Policy):
    def __init__(self, values):
        super().__init__()
        self.values = values

    def forward(self, observation, memory):
        return Parameters(*(value.expand(len(observation.views)) for value in self.values)), memory


def hessian_and_gradient(state):
    views = state.views
    ghosts = state.poses[views.node_index[views.own_count :]]
    _, gradient, blocks = linearize(torch.cat([state.poses, ghosts]), views.factors, views.pattern)
    return BlockMatrix(views.pattern, blocks), gradient


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("links", [SYNCHRONOUS, LOSSY])
def test_cord_gets_below_the_cost_of_the_truth(group, links):
    problem = make_problem(group, noise=0.05)
    solver = Cord(tuned_schedule(links.synchronous), lockstep=links.synchronous)
    costs = run(solver, problem, links, 80).costs
    assert costs[-1] < problem.graph.cost(problem.graph.ground_truth) < costs[0]


def test_cord_without_momentum_is_jacobi():
    problem = make_problem()
    cord = Cord(Schedule(mass=2.0, step=1.0, damping=2.0), predict=False)
    assert run(cord, problem, LOSSY, 8).costs == pytest.approx(
        run(Jacobi(0.5), problem, LOSSY, 8).costs
    )


def test_full_dynamics_satisfies_the_papers_update():
    mass, damping, step = 0.9, 0.6, 0.5
    solver = Cord(Schedule(mass, step, damping), dynamics="full", lockstep=True)
    _, (first, second, third) = unroll(solver, [make_problem()], [SYNCHRONOUS], 3)
    (before, _), (hessian, gradient) = hessian_and_gradient(first), hessian_and_gradient(second)
    xi = second.velocity
    coadjoint = torch.einsum("nji,nj->ni", second.views.group.ad(xi), mass * (hessian @ xi))
    mass_change = mass * (hessian @ xi - before @ xi) / step
    force = -gradient - damping * (hessian @ xi) + coadjoint - mass_change
    torch.testing.assert_close(mass * (hessian @ ((third.velocity - xi) / step)), force)


@pytest.mark.parametrize("group", GROUPS)
def test_simplified_dynamics_dissipates_energy(group):
    mass = 1.0
    solver = Cord(Schedule(mass, step=0.05, damping=1.0), lockstep=True)
    batch, states = unroll(solver, [make_problem(group, noise=0.01)], [SYNCHRONOUS], 120)
    energies = []
    for state in states:
        hessian, _ = hessian_and_gradient(state)
        kinetic = mass * (state.velocity * (hessian @ state.velocity)).sum()
        energies.append(batch.robot_costs(state.poses).sum() + kinetic)
    assert (torch.stack(energies).diff() < 0).all()


def test_prediction_extrapolates_a_late_ghost_along_its_velocity():
    seen = []
    solver = Cord(Watching(seen))
    batch, states = unroll(solver, [make_problem()], [Links(delay=3, seed=4)], 9)
    views, observation = batch.views, seen[-1]
    ages = observation.link_age[views.ghost_link].long()
    assert ages.max() > 0
    for ghost, age in enumerate(ages.tolist(), start=views.own_count):
        sender, node = states[observation.round - age - 1], views.node_index[ghost]
        expected = sender.poses[node] @ views.group.exp(sender.velocity[node] * age * 0.5)
        torch.testing.assert_close(observation.poses[ghost], expected)


@pytest.mark.parametrize("restart", ["reweighted", "joined"])
def test_a_safeguarded_robot_that_starts_from_rest_takes_its_ghosts_as_they_came(restart):
    seen = []
    solver = Cord(Watching(seen), safeguard=True)
    batch, states = unroll(solver, [make_problem()], [Links(delay=3, seed=4)], 9)
    views, late = batch.views, states[-1].ghosts
    if restart == "reweighted":
        state = solver.reweighted(
            states[-1], views.weighted(views.edge_trust / 2, states[-1].working_poses)
        )
    else:
        state = solver.join(views, batch.start, 0).at_round(9)
    solver.step(state, late)
    assert seen[-1].link_age.max() > 0 < late.velocities.abs().max()
    torch.testing.assert_close(seen[-1].poses[views.own_count :], late.poses)


def test_only_a_robot_whose_weights_change_comes_to_rest():
    solver = Cord(Watching([]), safeguard=True)
    batch, states = unroll(solver, [make_problem()], [SYNCHRONOUS], 5)
    views, moving, trust = batch.views, states[-1], batch.views.edge_trust.clone()
    trust[0] = 0
    velocity = solver.reweighted(moving, views.weighted(trust, moving.working_poses)).velocity
    first = torch.arange(views.own_count) < views.own_offsets[1]
    assert moving.velocity[first].any() and not velocity[first].any()
    assert velocity[~first].equal(moving.velocity[~first])


@pytest.mark.parametrize(
    ("group", "dynamics", "linear_solver"),
    [("SE3", "full", "cholesky"), ("SE2", "simplified", "pcg"), ("SL4", "simplified", "cholesky")],
)
def test_gradcheck_through_a_rollout(group, dynamics, linear_solver):
    problem = make_problem(group, poses=12, robots=2)

    def final_cost(values):
        solver = Cord(Constant(values), dynamics, linear_solver=linear_solver)
        batch, states = unroll(solver, [problem], [Links(delay=1, seed=2)], 4)
        return batch.robot_costs(states[-1].poses).sum()

    values = torch.tensor([1.2, 0.9, 0.6], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(final_cost, values, eps=1e-5, rtol=1e-4)


@pytest.mark.parametrize("group", GROUPS)
def test_compiled_rollout_equals_the_torch_one(group):
    problem = make_problem(group)
    solver = Cord(tuned_schedule(False))
    recorded = replace(problem, start=problem.start.clone().requires_grad_())
    compiled, defined = (unroll(solver, [p], [LOSSY], 6)[1][-1] for p in (problem, recorded))
    assert defined.poses.requires_grad
    torch.testing.assert_close(compiled.poses, defined.poses.detach())
