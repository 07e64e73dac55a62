"""What W&B receives, and the sweeps."""

import json
import os
import struct
import sys
from pathlib import Path
from unittest.mock import MagicMock

import pytest
import wandb
import yaml
from hydra import compose, initialize_config_module
from recipes import HARMLESS
from wandb import wandb_agent
from wandb.proto.wandb_internal_pb2 import Record

from deepcord import configs
from deepcord.cli import evaluate
from deepcord.cli.train import main
from deepcord.policy.storage import load_card

pytestmark = HARMLESS

SWEEPS = Path(configs.__file__).with_name("wandb_sweeps")
REPOSITORY = Path(__file__).parents[2]
WATCHED = "gradient_norm", "safeguard_confined", "safeguard_refused"
BRIEF = ["experiment=smoke", "data.batches_per_epoch=2"]


def records(path):
    """The records of a .wandb file, which is a LevelDB log after a header of 7 bytes."""
    data, at, pending, block = path.read_bytes(), 7, b"", 32768
    while at + 7 <= len(data):
        if block - at % block < 7:
            at += block - at % block
            continue
        _, length, kind = struct.unpack_from("<IHB", data, at)
        pending, at = pending + data[at + 7 : at + 7 + length], at + 7 + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def history(run):
    """Every logged value, by key."""
    logged = {}
    for record in records(next(run.glob("*.wandb"))):
        for item in record.history.item:
            key = item.key or ".".join(item.nested_key)
            logged.setdefault(key, []).append(json.loads(item.value_json))
    return logged


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WANDB_DATA_DIR", str(tmp_path))

    def run(*overrides):
        monkeypatch.setattr(sys, "argv", ["deepcord-train", *overrides])
        try:
            main()
        finally:
            # W&B's service writes a finished run's file in its own time. This waits for it.
            wandb.teardown()

    return run


def test_the_offline_run_holds_the_schedules_and_the_profiles(command, tmp_path):
    command(*BRIEF, "hydra.run.dir=run", "callbacks.figures.every_n_epochs=1")
    (run,) = tmp_path.glob("run/wandb/offline-run-*")
    logged = history(run)
    for key in ("log_gap", "loss", "learning_rate", "graphs_per_second", *WATCHED):
        assert len(logged[f"train/{key}"]) == 4
    assert logged["train/loss_synchronous"] == logged["train/loss"][0::2]
    assert logged["train/loss_lossy"] == logged["train/loss"][1::2]
    panels = {key: values for key, values in logged.items() if "/" in key and "." not in key}
    # The policy's profiles count two graphs here, so they may well stand still.
    still = [key for key, values in panels.items() if len(set(values)) == 1]
    still = [key for key in still if not key.endswith("/policy") and "/safeguard_" not in key]
    assert len(panels) > 20 and still == []
    assert min(logged["train/gradient_norm"]) > 0
    assert min(logged["val/bytes_lossy"]) > max(logged["val/bytes_synchronous"]) > 0

    everything = list(records(next(run.glob("*.wandb"))))
    named = next(each.run for each in everything if each.HasField("run"))
    assert (named.display_name, named.run_group) == ("smoke run", "smoke")
    summary = {x.key: x.value_json for each in everything for x in each.summary.update}
    kept = load_card(tmp_path / "run/policy.safetensors")["validation"]["val/gap"]
    assert float(summary["best_gap"]) == kept
    (model,) = (each.artifact for each in everything if each.artifact.type == "model")
    assert [entry.path for entry in model.manifest.contents] == ["policy.safetensors"]
    for name in ("gaps", "schedules", "phases", "profiles", "trajectory"):
        assert len(logged[f"figures/{name}.filenames"]) == 2
        uploaded = run / "files" / logged[f"figures/{name}.filenames"][-1][0]
        local = tmp_path / f"run/figures/step_000004/{name}.png"
        assert uploaded.read_bytes() == local.read_bytes()

    def table(name):
        return json.loads((run / "files" / logged[f"tables/{name}.path"][-1]).read_text())["data"]

    schedules, profiles = table("schedules"), table("profiles")
    assert [row[:2] for row in schedules] == [[d, k] for d in (0, 4, 10) for k in range(1, 7)]
    early_mass = (schedules[0][2] + schedules[1][2]) / 2
    assert logged["schedule/delay_0/m_early"][-1] == pytest.approx(early_mass)
    assert {row[1] for row in profiles} == {"policy", "cord", "cord_paper", "dj"}
    gaps = [row[3] for row in table("gaps") if row[:2] == [0, "dj"]]
    assert len(gaps) == 7 and gaps[0] == 1 and gaps[-1] < 0.5
    solved = [row[3] for row in profiles if row[:2] == [0, "policy"]]
    assert logged["profile/delay_0/policy"][-1] == pytest.approx(sum(solved[1:]) / 6)


@pytest.mark.parametrize("file", sorted(SWEEPS.glob("*.yaml")), ids=lambda file: file.stem)
def test_the_command_line_of_an_agent_trains(file, command, tmp_path, monkeypatch):
    sweep = yaml.safe_load(file.read_text())
    trial = {key: p.get("values", [p.get("min")])[0] for key, p in sweep["parameters"].items()}
    order = {"args": {key: {"value": value} for key, value in trial.items()}, "run_id": "trial"}
    # W&B's own agent builds the line. Only the server's order and the launch are stood in for.
    agent, launch = MagicMock(_sweep_command=sweep["command"], _function=None), MagicMock()
    agent._in_jupyter = False
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", {"WANDB_SWEEP_ID": "sweep"})
        patch.setattr(wandb_agent, "AgentProcess", launch)
        wandb_agent.Agent._command_run(agent, {**order, "program": sweep["program"]})
    _, interpreter, program, *overrides = launch.call_args.kwargs["command"]
    assert interpreter == "python" and (REPOSITORY / program).is_file()

    with (
        monkeypatch.context() as patch,
        initialize_config_module("deepcord.configs", version_base="1.3"),
    ):
        patch.delenv("WANDB_MODE")
        assert compose("train", overrides).logger.mode == "online"
    for name, value in launch.call_args.kwargs["env"].items():
        monkeypatch.setenv(name, value)
    # W&B reads the environment once, when it is set up.
    wandb.teardown()
    command(*overrides, *BRIEF, "trainer.max_epochs=1", "~callbacks.figures")
    (run,) = tmp_path.glob("outputs/sweep/sweep/trial/wandb/offline-run-*-trial")
    assert history(run)[sweep["metric"]["name"]]


def test_the_local_sweep_makes_a_run_for_each_trial_and_ranks_them(command, tmp_path, capsys):
    command(*BRIEF, "sweep=learning_rate", "trainer.max_epochs=1", "~callbacks.figures")
    runs = sorted(tmp_path.glob("outputs/sweep/*/*/wandb/offline-run-*"))
    gaps = [history(run)["val/gap"][-1] for run in runs]
    assert len(set(gaps)) == len(runs) == 3
    (ranking,) = tmp_path.glob("outputs/sweep/*/ranking.md")
    rows = [line.split(" | ") for line in ranking.read_text().splitlines()[4:]]
    assert [row[1] for row in rows] == [f"{gap:.2e}" for gap in sorted(gaps)]
    assert rows[0][0].startswith(f"| {gaps.index(min(gaps))}: model.optimizer.lr=")
    assert "Trials, the best first" in capsys.readouterr().out


def ranked(folder):
    (ranking,) = folder.rglob("ranking.md")
    return [line.strip("| ").split(" | ") for line in ranking.read_text().splitlines()[4:]]


def test_optuna_goes_on_after_a_failed_trial_and_finds_the_lowest_gap(command, tmp_path):
    grid = "sweep=optuna", "hydra/sweeper/sampler=grid", "model.optimizer.lr=-1.0,0.001,0.01"
    with pytest.raises(SystemExit) as stop:
        command(*BRIEF, *grid, "trainer.max_epochs=1", "~callbacks.figures")
    best, other, failed = ranked(tmp_path)
    assert stop.value.code == 1 and float(best[1]) < float(other[1])
    assert failed[0].endswith("lr=-1.0") and "failed:" in failed[-1] and "-1.0" in failed[-1]
    (found,) = tmp_path.rglob("optimization_results.yaml")
    assert f"{yaml.safe_load(found.read_text())['best_value']:.2e}" == best[1]


def test_trials_in_other_processes_are_ranked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = "data_dir=null graphs=[grid] generated.poses=64 regimes=synchronous wandb=null"
    trials = "launcher=local", "workers=1", "methods=[cord]", "rounds=2,8", "reports=[gap]"
    monkeypatch.setattr(sys, "argv", ["deepcord-eval", *small.split(), *trials])
    evaluate.main()
    assert [row[0] for row in ranked(tmp_path)] == ["1: rounds=8", "0: rounds=2"]
