import math
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hydra.utils import instantiate
from lightning import Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy
from problems import make_problem
from recipes import HARMLESS, configure, smoke
from torch.utils.data import DataLoader

import deepcord
from deepcord import configs
from deepcord.cli.train import main
from deepcord.errors import InputError
from deepcord.graph import Problem
from deepcord.network import Links
from deepcord.policy.schedule import heavy_ball
from deepcord.policy.storage import load_card, load_policy
from deepcord.training import Episode, SolverSettings, unroll
from deepcord.training.building import build
from deepcord.training.run import train

pytestmark = HARMLESS

WITHOUT_GPU = pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
GROUPS = ("data", "model", "policy", "network", "logger", "callbacks", "experiment", "sweep")
CHOICES = [
    f"{group}={path.stem}"
    for group in (*GROUPS, "trainer")
    for path in sorted(Path(configs.__file__).with_name(group).glob("*.yaml"))
    if path.stem != "own"
]


def starts(loader):
    return [float(problem.start.sum()) for episode in loader for problem in episode.problems]


@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_builds(choice, tmp_path):
    cfg = configure(tmp_path, choice, "data_dir=null")
    for node in (cfg.model, cfg.logger, *filter(None, cfg.callbacks.values())):
        instantiate(node, _convert_="all")
    instantiate(cfg.trainer, accelerator="cpu", logger=False)
    episode = instantiate(cfg.data, _convert_="all", batch_size=1).val_dataloader().dataset[0]
    (first, *_) = getattr(episode, "problems", [episode])
    assert first.graph.group.name in (cfg.data.groups or [cfg.group, "SE2"])


def test_batches_are_seeded_distinct_and_shared_among_ranks(tmp_path):
    def module(*overrides, epoch=0, rank=0, ranks=1):
        data = instantiate(smoke(tmp_path, *overrides).data, _convert_="all")
        place = {"current_epoch": epoch, "global_rank": rank, "world_size": ranks}
        data.trainer = SimpleNamespace(strategy=SingleDeviceStrategy(), **place)
        return data

    first, held_out = starts(module().train_dataloader()), starts(module().val_dataloader())
    others = [starts(each.train_dataloader()) for each in (module(epoch=1), module("seed=1"))]
    everything = [*first, *held_out, *others[0], *others[1]]
    assert len(set(everything)) == len(everything)
    assert starts(module("seed=1", epoch=1).val_dataloader()) == held_out
    for rank in range(2):
        assert starts(module(rank=rank, ranks=2).train_dataloader()) == first[rank::2]
    assert [episode.lockstep for episode in module().train_dataloader()] == [True, False] * 2


def test_the_command_lowers_the_loss_and_writes_its_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("WANDB_MODE")
    overrides = ["experiment=smoke", "hydra.run.dir=run", "paths.latest=latest.safetensors"]
    monkeypatch.setattr(sys, "argv", ["deepcord-train", *overrides])
    assert configure(tmp_path).logger.mode == "offline"
    main()
    table, summary = capsys.readouterr().out.split("validation loss: ")
    before, after = (float(word) for word in summary.split()[0:3:2])
    assert after < before
    assert load_card("latest.safetensors")["validation"]["val/loss"] == pytest.approx(after, 1e-3)
    paths = [line.split(": ")[1] for line in summary.splitlines()[1:]]
    checkpoint, *exported = (load_policy(path).state_dict() for path in paths)
    torch.testing.assert_close(exported, [checkpoint] * 2, atol=0, rtol=0)
    card = load_card("latest.safetensors")
    for links in ("synchronous", "lossy"):
        gaps = (card["gaps"][solver][links]["gap"] for solver in ("fixed", "untrained", "policy"))
        row = next(line.split() for line in table.splitlines() if line.split()[:1] == [links])
        assert row[2:5] == [f"{gap:.2e}" for gap in gaps]
    assert card["command"] == "deepcord-train experiment=smoke"
    assert card["sources"] == {"SE3": {"topologies": 0.5, "varied": 0.5}}
    assert card["validation_before"]["val/loss"] == pytest.approx(before, 1e-3)


def test_the_paper_experiments_have_the_papers_values(tmp_path):
    for name, group in (("paper_se3", "SE3"), ("paper_sl4", "SL4")):
        cfg = configure(tmp_path, f"experiment={name}")
        policy, model, loss = cfg.policy, cfg.model, cfg.model.loss
        assert (policy.group, policy.layers, policy.width, policy.heads) == (group, 4, 128, 8)
        assert policy.recompute and not policy.anchored and not policy.detach_attributes
        assert (model.rounds, model.optimizer.lr, model.final_rate) == (50, 5e-5, 1)
        assert (loss.monotonicity, loss.damping, loss.decay_rate, loss.decay_offset) == (
            1,
            5,
            0.5,
            5,
        )
        assert cfg.data.batch_size * cfg.trainer.accumulate_grad_batches == 16
        stopping = cfg.callbacks.early_stopping
        assert (stopping.monitor, stopping.patience) == ("val/loss", 3)
        assert (policy.invariants, policy.attention_limit, policy.hold) == (False, None, 1)
        assert (model.solver.safeguard, model.solver.gradients) == (False, "exact")


@pytest.mark.parametrize(
    "overrides",
    [
        "+trainer.precision=64-true",
        "+trainer.precision=64-true policy=compact ~policy.layers",
        "+trainer.precision=bf16-mixed",
        "+trainer.limit_val_batches=1",
        "+trainer.fast_dev_run=true",
        "+trainer.check_val_every_n_epoch=5",
        "trainer.num_sanity_val_steps=1",
        "~data.sources.topologies data.sources.varied.weight=1",
        "trainer.accumulate_grad_batches=3",
        "trainer.max_epochs=-1 +trainer.max_steps=3",
        "model.solver.linear_solver=pcg model.loss.damping=5",
    ],
)
def test_other_trainer_settings_end_in_a_validated_policy(overrides, tmp_path):
    outcome = train(smoke(tmp_path, "trainer.max_epochs=1", *overrides.split()))
    assert outcome.ledger.best.steps > 0 and math.isfinite(outcome.loss_after)
    assert load_policy(outcome.policies[0]).config


def test_a_run_with_no_known_end_keeps_its_rate_and_says_so(tmp_path, caplog):
    train(
        smoke(tmp_path, "trainer.max_epochs=-1", "+callbacks.early_stopping.stopping_threshold=9")
    )
    (optimizer,) = torch.load(tmp_path / "last.ckpt", weights_only=True)["optimizer_states"]
    assert optimizer["param_groups"][0]["lr"] == 1e-2 and "no known end" in caplog.text


def test_a_lost_rollout_leaves_the_weights_finite(tmp_path):
    cfg = smoke(tmp_path)
    model = instantiate(cfg.model, _convert_="all")
    good = instantiate(cfg.data, _convert_="all").val_dataloader().dataset[0]
    lost = replace(good, problems=[replace(p, start=p.start * math.nan) for p in good.problems])
    trainer = Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, DataLoader([good, lost], None), DataLoader([good, lost], None))
    assert all(weight.isfinite().all() for weight in model.parameters())
    assert trainer.callback_metrics["val/diverged"] == 0.5
    assert trainer.callback_metrics["val/loss"] == math.inf


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("group=SE4", "no group called"),
        ("seed=-1", "seed must be"),
        ("policy.heads=3", "multiple of heads"),
        ("model.rounds=0", "model.rounds"),
        ("model.loss.damping=-1", "damping must be"),
        ("model.optimizer.lr=-1", "learning rate"),
        ("data.batch_size=0", "data.batch_size"),
        ("data.poses=50", "least,greatest"),
        ("data.sources.topologies.topologies=[cube]", "cube"),
        ("data.robots=[2,20]", "too few"),
        ("data.starts={chordal:0,perturbed:0}", "not all 0"),
        ("data.weight_scales=[0,1]", "weight_scales"),
        ("model.final_rate=-1", "final_rate must be"),
        ("model.validation.rounds=0", "validation.rounds"),
        ("model.solver.linear_solver=qr", "cholesky, pcg"),
        ("callbacks.export.monitor=val/luck", "no val/luck"),
        ("+trainer.precision=16-true", "needs float64"),
        ("+trainer.limit_val_batches=0.01", "limit_val_batches"),
        ("trainer.devices=0", "devices"),
        pytest.param("trainer=gpu", "not available", marks=WITHOUT_GPU),
        ("data.groups={SE3:-1}", "data.groups"),
        ("data.folder=nowhere", "folder of .g2o files"),
        ("threads=0", "threads must be"),
        ("callbacks.figures.rounds=1", "figures.rounds"),
        ("network.lossy.drop=2", "drop must be"),
        ("trainer.accelerator=abacus", "abacus"),
        ("resume=missing.ckpt", "no policy file"),
        ("policy._target_=torch_geometric.nn.GPSConv", "cannot build"),
        ("colour=red", "colour"),
    ],
)
def test_bad_settings_exit_with_status_2(override, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["deepcord-train", "experiment=smoke", "~logger", override])
    with pytest.raises(SystemExit) as stop:
        main()
    assert stop.value.code == 2
    assert message in capsys.readouterr().err


def test_a_policy_that_cannot_be_stored_is_refused_before_training(tmp_path):
    cfg = smoke(tmp_path)
    policy = instantiate(cfg.policy)
    policy.config["width"] = 16
    with pytest.raises(InputError, match="cannot be stored"):
        instantiate(cfg.model, _partial_=True)(policy=policy)


def test_a_trace_tells_where_the_safeguard_has_stepped_in():
    def shares(policy, group="SE3", start_noise=0.03):
        episode = Episode([make_problem(group, noise=start_noise)], [Links()])
        trace = unroll(policy, episode, 6, SolverSettings(safeguard=True))
        return [float(acted.double().mean()) for acted in (trace.confined, trace.refused)]

    jacobi, reckless = heavy_ball(0.5, 0.0, momentum=0.0), heavy_ball(9.0, 0.0, momentum=0.0)
    assert shares(jacobi) == [0, 0] and shares(reckless)[0] == 1
    assert shares(reckless, "SL4", start_noise=1.0)[1] > 0


def test_training_unrolls_what_solve_runs_but_for_the_rounding_of_boundaries(monkeypatch):
    monkeypatch.setattr("deepcord.solvers.driver.writer_for", lambda *_: None)
    graph = deepcord.generate("sphere", poses=600, robots=3, seed=1, loop_density=6)
    solved = deepcord.solve(graph, rounds=10, robust=False)
    episode = Episode([Problem(graph, solved.partition, solved.start)], [Links()])
    settings = SolverSettings(2, True, "gauss_newton")
    trained = unroll(load_policy("adaptive_2"), episode, 10, settings).team_costs.detach().numpy()
    least = episode.ends[1]
    assert trained[:, 0] - least == pytest.approx(solved.costs - least, rel=1e-2)


def test_false_closures_are_rejected_and_the_true_edges_scored(tmp_path):
    sizes = "data.poses=[150,150]", "data.sources.varied.weight=0", "data.false_share=1"
    episode = build(smoke(tmp_path, *sizes).data).train_dataloader().dataset[0]
    solved = [deepcord.solve(spoiled.graph) for spoiled in episode.spoiled]
    assert all(each.rejected.any() for each in solved)
    costs = [x.graph.cost(y.poses) for x, y in zip(episode.problems, solved, strict=True)]
    policy = load_policy("adaptive_2")
    trace = unroll(policy, episode, 60, SolverSettings(2, True, "gauss_newton"))
    assert trace.team_costs[-1].tolist() == pytest.approx(costs, rel=1e-4)
    trace.team_costs.sum().backward()
    assert all(weight.grad.isfinite().all() for weight in policy.local.parameters())


def test_the_default_recipe_has_both_regularisers_and_takes_real_trajectories(tmp_path):
    cfg = configure(tmp_path)
    assert cfg.model.loss.monotonicity > 0 and cfg.model.loss.damping > 0
    assert cfg.data.sources.trajectories.weight > 0
    sources = configure(tmp_path, "data.sources.topologies.weight=0").data.sources.values()
    assert not any(source.weight for source in sources if "SE3" in source.groups)
