import math

import pytest
import torch
from problems import LOSSY, SYNCHRONOUS, make_problem

from deepcord.policy import Schedule
from deepcord.training import Episode, PaperLoss, ScaleFreeLoss, unroll

# Overshoots, so that the cost rises in some rounds.
RESTLESS = Schedule(mass=0.3, step=0.7, damping=0.05)


def test_the_loss_is_the_papers_sum():
    problems = [make_problem(robots=2), make_problem(robots=3, seed=1)]
    trace = unroll(RESTLESS, Episode(problems, [SYNCHRONOUS] * 2), rounds=6)
    terms = PaperLoss()(trace)
    for team, (problem, offset) in enumerate(zip(problems, (0, 2), strict=True)):
        owners = problem.partition.owners[problem.graph.factors.edges.numpy()]
        robots = len(problem.partition)
        sums = dict.fromkeys(terms, 0.0)
        for robot in range(robots):
            cost = (trace.costs[:, offset + robot] / (owners == robot).all(1).sum()).tolist()
            for k in range(1, 7):
                sums["cost"] += cost[k]
                sums["monotonicity"] += max(0, cost[k] - cost[k - 1])
                if k > 1:
                    sums["damping"] += 5 * 0.05 * (1 - math.exp(-0.5 / (0.7 * (k - 1) + 5)))
        for name, total in sums.items():
            assert total > 0
            assert float(terms[name][team]) == pytest.approx(total / (6 * robots))
        start = trace.batch.sum_by_team(trace.costs[0])[team]
        assert float(start) == pytest.approx(problem.graph.cost(problem.start))


def test_burn_in_scores_the_end_of_the_same_run():
    problems = [make_problem()]
    whole = unroll(RESTLESS, Episode(problems, [LOSSY]), rounds=5)
    end = unroll(RESTLESS, Episode(problems, [LOSSY], burn_in=3), rounds=2)
    assert end.first_round == 3
    torch.testing.assert_close(end.costs, whole.costs[3:])


def test_the_scale_free_regularisers_weigh_the_rounds_as_the_gap_does():
    trace = unroll(RESTLESS, Episode([make_problem()], [SYNCHRONOUS]), rounds=6)
    terms = ScaleFreeLoss(floor=1e-12, emphasis=1, monotonicity=2, damping=3)(trace)
    logs = (trace.team_costs[:, 0] - trace.ends[1, 0]).log10().tolist()
    rises = sum(k * max(logs[k] - logs[k - 1], 0) for k in range(1, 7))
    excess = sum(k * 0.05 * (1 - math.exp(-0.5 / (0.7 * (k - 1) + 5))) for k in range(2, 7))
    assert rises > 0 and float(terms["monotonicity"]) == pytest.approx(2 * rises / 21)
    assert float(terms["damping"]) == pytest.approx(3 * excess / 21)
