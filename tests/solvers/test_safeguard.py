import pytest
import torch
from problems import LOSSY, SYNCHRONOUS, make_problem, with_start

from deepcord.graph import Batch
from deepcord.graph.starts import chordal_start
from deepcord.network import Links
from deepcord.policy import CoarseGains, Parameters, Policy
from deepcord.solvers import run
from deepcord.solvers.catalog import make_solver
from deepcord.solvers.central import reference_optimum
from deepcord.solvers.safeguard import confine

NAN, INF = float("nan"), float("inf")
EXTREMES = {
    "nan": (NAN, NAN, NAN),
    "infinite": (INF, INF, INF),
    "huge-step": (1e-6, 0.0, 1e3),
    "undamped": (0.5, 0.0, 1.0),
    "negative": (-1.0, -5.0, -1.0),
}


class Stuck(Policy):
    def __init__(self, values):
        super().__init__()
        self.values = torch.tensor(values, dtype=torch.float64)

    def forward(self, observation, memory):
        return Parameters(*self.values[:, None].expand(3, len(observation.views))), memory

    def coarse_gains(self, observation):
        return CoarseGains(1e3 * self.values[2], 1e3 * self.values[2])


@pytest.mark.parametrize("values", EXTREMES.values(), ids=EXTREMES)
@pytest.mark.parametrize(("group", "links"), [("SE3", SYNCHRONOUS), ("SE2", LOSSY), ("SL4", LOSSY)])
def test_no_policy_makes_a_guarded_team_diverge(values, group, links):
    problem = make_problem(group, noise=0.1)
    solver = make_solver("deepcord", lockstep=links.synchronous, policy=Stuck(values))
    result = run(solver, problem, links, 60)
    assert result.rounds == 60
    assert result.costs[-1] < result.costs[0]


@pytest.mark.parametrize("levels", [1, 2])
def test_a_policy_without_damping_does_not_swing_for_ever(levels):
    problem = make_problem(topology="helix", poses=300, robots=5)
    problem = with_start(problem, chordal_start(problem.graph))
    solver = make_solver("deepcord", lockstep=True, levels=levels, policy=Stuck((1e-6, 0.0, 1.0)))
    optimum = reference_optimum(problem.graph, problem.start)[1]
    excess = run(solver, problem, SYNCHRONOUS, 100).costs - optimum
    assert excess[-10:].max() < 0.3 * excess[0]


def test_the_same_policy_diverges_without_the_safeguard():
    policy = Stuck(EXTREMES["huge-step"])
    solver = make_solver("deepcord", lockstep=True, policy=policy, safeguard=False)
    result = run(solver, make_problem(), SYNCHRONOUS, 30)
    assert result.rounds < 30 or result.costs[-1] > result.costs[0]


@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize("group", ["SE3", "SL4"])
def test_a_bad_start_on_bad_links_still_descends(group, levels):
    links = Links(delay=30, drop=0.5)
    problem = make_problem(group, topology="torus", poses=80, noise=0.3 if group == "SE3" else 0.1)
    costs = run(make_solver("cord", lockstep=False, levels=levels), problem, links, 150).costs
    assert costs[-1] < 0.05 * costs[0]


def test_stable_parameters_pass_unchanged():
    views = Batch.of([make_problem()]).views
    chosen = Parameters(*torch.tensor([[0.7], [0.3], [0.9]], dtype=torch.float64).expand(3, 3))
    confined = confine(chosen, torch.zeros(3, 2).double(), torch.ones(3).double(), views)
    torch.testing.assert_close(confined.mass, chosen.mass)
    torch.testing.assert_close(confined.damping, chosen.damping)


def test_confined_parameters_are_inside_the_stable_region():
    views = Batch.of([make_problem(robots=12)]).views
    generator = torch.Generator().manual_seed(0)
    for _ in range(50):
        wild = Parameters(*(4 * torch.randn(3, 12, generator=generator).double()).exp())
        confined = confine(
            wild, torch.zeros(12, 2).double(), torch.arange(12.0).double() ** 3, views
        )
        assert (confined.rate <= 1 + confined.momentum + 1e-9).all()
        assert ((confined.momentum > -1e-9) & (confined.momentum < 1)).all()
