"""The example's loss, graphs and factor. `.ci/wheel` takes its policy from training to a robot."""

import numpy as np
import pytest
from my_policy.lanes import Lanes
from recipes import HARMLESS, smoke

import deepcord
from deepcord.graph import Batch, Partition, Problem
from deepcord.groups import SE2
from deepcord.training.run import train

pytestmark = HARMLESS

OWN = (
    "policy=own policy._target_=my_policy.gatv2.Gatv2Policy "
    "model/loss=own model.loss._target_=my_policy.loss.FinalCost "
    "group=SE2 +data.sources.lanes._target_=my_policy.lanes.Lanes +data.sources.lanes.weight=3"
)


@pytest.mark.parametrize("gradients", ["gauss_newton", "exact"])
def test_all_of_the_example_trains_together(gradients, tmp_path):
    outcome = train(smoke(tmp_path, *OWN.split(), f"model.solver.gradients={gradients}"))
    assert outcome.loss_after < outcome.loss_before
    assert "val/log_final_cost" in outcome.ledger.best.metrics
    assert type(deepcord.load_policy(outcome.policies[0])).__name__ == "Gatv2Policy"


def test_each_graph_of_a_batch_keeps_the_data_of_its_own_factors():
    request = deepcord.Request(SE2, poses=24, robots=2, validation=False)
    graphs = [Lanes().graph(request, np.random.default_rng(seed)) for seed in range(2)]
    problems = [Problem(x, Partition.of(x, 2), deepcord.solve(x).nodes) for x in graphs]
    batch = Batch.of(problems)
    costs = batch.sum_by_team(batch.robot_costs(batch.start[: batch.views.own_count]))
    assert costs.tolist() == pytest.approx([x.graph.cost(x.start) for x in problems])
