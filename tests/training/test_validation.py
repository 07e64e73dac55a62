"""The gaps that validation reports, and what a run does with its verdict."""

import sys

import pytest
from hydra.utils import instantiate
from recipes import HARMLESS, smoke

import deepcord
from deepcord.cli.train import main
from deepcord.evaluation.metrics import gaps, geometric_mean
from deepcord.solvers import run
from deepcord.solvers.catalog import make_solver
from deepcord.solvers.central import reference_optimum
from deepcord.training.run import train
from deepcord.training.validation import Standing, score

pytestmark = HARMLESS

UNGUARDED = "model.solver.safeguard=false", "model.validation.safeguard=false"


@pytest.mark.parametrize("rounds", [16, 30])
def test_the_gaps_are_those_that_a_user_would_measure(rounds, tmp_path):
    cfg = smoke(tmp_path, f"model.validation.rounds={rounds}", "trainer.max_epochs=1")
    outcome = train(cfg)
    policy, ledger = deepcord.load_policy(outcome.policies[0]), outcome.ledger
    solvers = {"deepcord": (policy, ledger.best.standings), "cord": (None, ledger.fixed)}
    for episode in instantiate(cfg.data, _convert_="all").val_dataloader():
        for name, (steering, standings) in solvers.items():
            solver = make_solver(name, lockstep=episode.lockstep, levels=1, policy=steering)
            last = [
                gaps(run(solver, p, links, rounds).costs, reference_optimum(p.graph, p.start)[1])[
                    -1
                ]
                for p, links in zip(episode.problems, episode.links, strict=True)
            ]
            assert standings[episode.regime].gap == pytest.approx(geometric_mean(last), rel=1e-3)


def test_a_gain_on_one_kind_of_link_hides_no_loss_on_another():
    def scored(synchronous, lossy):
        untrained = {"synchronous": Standing.of([1e-4] * 2), "lossy": Standing.of([1e-2] * 2)}
        return score(
            {"synchronous": Standing.of(synchronous), "lossy": Standing.of(lossy)}, untrained
        )

    assert scored([1e-6] * 2, [1e-2] * 2) == pytest.approx(0.1)
    assert scored([1e-8] * 2, [2e-2] * 2) == pytest.approx(2)
    assert scored([1e-8] * 2, [1e-8, float("nan")]) == scored([1e-8] * 2, [1e-8, 3.0]) == 1.5


@pytest.mark.parametrize(
    ("overrides", "status", "message", "writes_its_own"),
    [
        (["model.optimizer.lr=0"], 0, "never beat its untrained start", True),
        (["+model.optimizer.maximize=true"], 0, "never beat its untrained start", True),
        (["+trainer.limit_val_batches=0"], 0, "Nothing was validated", True),
        (["model.optimizer.lr=inf"], 1, "Training diverged", False),
        (
            ["policy.anchored=false", "model.optimizer.lr=0.1", "model.validation.rounds=60"],
            1,
            "Training diverged",
            False,
        ),
    ],
)
def test_a_failed_run_says_so_and_replaces_nothing(
    overrides, status, message, writes_its_own, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "latest").write_text("an earlier policy")
    command = ["experiment=smoke", "~logger", "hydra.run.dir=run", "paths.latest=latest"]
    monkeypatch.setattr(sys, "argv", ["deepcord-train", *command, *UNGUARDED, *overrides])
    with pytest.raises(SystemExit) as stop:
        sys.exit(main() or 0)
    printed = capsys.readouterr().out
    assert stop.value.code == status
    assert message in printed and "latest was left alone" in printed
    assert (tmp_path / "latest").read_text() == "an earlier policy"
    assert (tmp_path / "run/policy.safetensors").exists() == writes_its_own
