"""The choices that have no gradient: fixed gains, and the size of clusters."""

import math

import pytest
import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf
from problems import SYNCHRONOUS, make_problem

from deepcord.errors import InputError
from deepcord.evaluation.methods import load_method
from deepcord.evaluation.metrics import gaps, rounds_to_gap
from deepcord.policy.adaptive import AdaptivePolicy
from deepcord.policy.link_features import CLUSTER_FEATURES
from deepcord.policy.storage import load_card, load_policy, save_policy
from deepcord.solvers import run
from deepcord.solvers.catalog import make_solver
from deepcord.training import gain_search
from deepcord.training.cluster_fit import DOUBLINGS, Trial, fitted
from deepcord.training.effort import Effort
from deepcord.training.optimum import central_run
from deepcord.training.tuning import tune

SMALL = "data_dir=null data.batches_per_epoch=1 effort.rounds=8 data.robots=[3,3] data.full_share=0"


def tuned(folder, *overrides):
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        return tune(compose("tune", [*SMALL.split(), f"paths.run={folder}", *overrides]))


def test_effort_is_the_log_of_rounds_and_bytes_and_a_run_cut_short_is_extended():
    policy, problem = AdaptivePolicy(8), make_problem(topology="torus", poses=90)
    solver = make_solver("deepcord", lockstep=True, policy=policy)
    result = run(solver, problem, SYNCHRONOUS, 60)
    history = gaps(result.costs, central_run(problem).costs[-1])
    rounds = [rounds_to_gap(history, target) for target in (1e-3, 1e-6)]
    spent = sum(math.log(k) + math.log(result.bytes_sent[k].sum()) / 4 for k in rounds) / 2
    assert Effort(60)(policy, problem, SYNCHRONOUS, "any") == pytest.approx(spent)
    short = Effort(60, byte_weight=0, stretch={"any": (rounds[1] - 2.5) / 60})
    assert short(policy, problem, SYNCHRONOUS, "any") > math.log(rounds[0] * (rounds[1] - 2)) / 2


def test_the_search_finds_the_least_score_and_tries_no_gains_twice():
    best, tried = {name: grid[-2] for name, grid in gain_search.GRIDS.items()}, []

    def score(gains):
        tried.append(tuple(gains.values()))
        return sum(abs(gains[name] - best[name]) for name in best)

    assert gain_search.best_gains(score) == (best, 0)
    assert len(set(tried)) == len(tried)


def test_the_fit_learns_to_cluster_more_finely_where_that_pays_and_changes_nothing_else():
    torch.manual_seed(0)
    policy, tried = AdaptivePolicy(8), torch.tensor(DOUBLINGS)
    trials = [
        Trial("any", torch.full((2, CLUSTER_FEATURES), feature), 0.1 * (tried - best) ** 2)
        for feature, best in [(0.0, 1.0), (1.0, 4.0)]
    ]
    learned = fitted(policy, trials)
    chosen = [learned.doublings(trial.features[0]).item() for trial in trials]
    assert chosen == pytest.approx([1, 4], abs=0.3)
    torch.testing.assert_close(learned.local.state_dict(), policy.local.state_dict())
    assert policy.doublings(trials[0].features[0]) == 0


def test_the_gains_that_are_found_are_a_method_of_the_evaluation(tmp_path, monkeypatch):
    monkeypatch.setattr(gain_search, "GRIDS", {"gain": (0.01, 1.2)})
    table, path = tuned(tmp_path, "data.poses=[80,80]", "links=[drop_1]")
    ((label, config),) = OmegaConf.to_container(OmegaConf.load(path))["method"].items()
    assert load_method(label, config).regimes == ("drop_1",)
    assert config["policy"]["gain"] == 1.2
    assert (tmp_path / "results.md").read_text().strip() == table.markdown()


def test_fitting_clusters_writes_a_policy_with_its_card(tmp_path):
    save_policy(AdaptivePolicy(8), tmp_path / "steps.safetensors", {"steps": 7})
    spheres = [
        "data.sources.topologies.loop_density=6",
        "data.sources.topologies.topologies=[sphere]",
        "data.sources.varied.weight=0",
    ]
    links = ["network=synchronous", "~network.thin", "data.validation_batches=1"]
    job = ["job=clusters", f"weights={tmp_path}/steps.safetensors", "data.groups.SE2=0"]
    table, path = tuned(tmp_path, *spheres, *links, *job, "data.poses=[700,700]")
    assert load_card(path)["steps"] == 7
    assert load_card(path)["clusters"]["trials"] == 1
    assert load_policy(path).clusters[-1].bias != 0
    assert [row[0] for row in table.rows] == ["synchronous", "all"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["job=everything"], "job"),
        (["job=clusters"], "needs weights=FILE"),
        (["job=clusters", "weights=gps_se3"], "policy=adaptive"),
        (["links=[smoke_signals]"], "smoke_signals"),
        (["effort.stretch.lossy=0"], "effort.stretch.lossy"),
        (["effort.byte_weight=-1"], "byte_weight"),
    ],
)
def test_bad_settings_are_refused(tmp_path, overrides, message):
    with pytest.raises(InputError, match=message):
        tuned(tmp_path, *overrides)
