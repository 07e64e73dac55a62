"""Files of every format version. They are never regenerated: a new version gets a new folder."""

import json
import os
import shutil
from itertools import count
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
from recipes import HARMLESS, smoke

import deepcord
from deepcord.deployment import Share
from deepcord.deployment.checkpoint import Checkpoint, CheckpointFile
from deepcord.policy.storage import load_card
from deepcord.training.module import UnrolledSolver
from deepcord.training.run import train

V1, V2 = Path(__file__).with_name("v1"), Path(__file__).with_name("v2")
EXPECTED = json.loads((V1 / "expected.json").read_text())


@pytest.fixture
def team():
    return deepcord.load(V1 / "team.g2o", model="chordal")


def assert_still_written(name, summary):
    """Every key of the stored summary is there today, with the same type unless either is null."""
    stored, today = json.loads((V1 / name).read_text()), json.loads(json.dumps(summary))
    for key, value in stored.items():
        assert key in today
        assert None in (value, today[key]) or type(value) is type(today[key]), key


@pytest.mark.parametrize("group", ["Sim3", "SL4"])
def test_a_graph_in_our_own_tags(group):
    graph = deepcord.load(V1 / f"{group}.g2o")
    assert (graph.group.name, graph.robot_names, graph.warnings) == (group, ("a", "b"), ())
    found = {"poses": graph.pose_count, "edges": graph.edge_count, "cost": graph.cost(graph.poses)}
    assert found == pytest.approx(EXPECTED[f"{group}.g2o"], rel=1e-9)


def test_a_solution_and_its_summary(team):
    solved, summary = deepcord.load(V1 / "solution.g2o"), (V1 / "summary.json").read_text()
    assert solved.cost(solved.poses) == pytest.approx(json.loads(summary)["cost"], rel=1e-9)
    assert_still_written("summary.json", deepcord.solve(team, solver="cord", rounds=3).summary())


@pytest.mark.parametrize("name", ["compact.safetensors", "gps.safetensors"])
def test_a_policy_still_decides_the_same(name, team):
    solution = deepcord.solve(
        team, policy=V1 / name, levels=1, init="file", safeguard=False, rounds=3
    )
    assert solution.parameters.ravel() == pytest.approx(EXPECTED[name]["parameters"], rel=1e-3)
    assert load_card(V1 / name) == {"note": "random weights"}


@pytest.mark.parametrize(
    ("name", "links"), [("synchronous", {}), ("lossy", {"delay": 5, "drop": 0.1})]
)
def test_a_policy_with_the_smooth_head_still_decides_the_same(name, links, team):
    options = {"levels": 1, "init": "file", "safeguard": False, "rounds": 15, **links}
    chosen = deepcord.solve(team, policy=V2 / "gps.safetensors", **options).parameters
    expected = json.loads((V2 / "expected.json").read_text())[name]
    assert chosen[[0, 7, 14]].ravel() == pytest.approx(expected, rel=1e-3)


def test_a_checkpoint_of_version_2_tells_its_levels():
    assert deepcord.load_policy(V2 / "last.ckpt").levels == 1


def test_a_policy_still_gives_the_same_coarse_gains():
    observation = deepcord.CoarseObservation(
        count=2, lockstep=True, latency=1, remaining=0.3, shrinkage=0.5, payoff=0.8, distortion=0.1
    )
    gains = deepcord.load_policy(V1 / "compact.safetensors").coarse_gains(observation)
    found = [gains.gain.item(), gains.momentum.item()]
    assert found == pytest.approx(EXPECTED["coarse_gains"], rel=1e-4)


@HARMLESS
@pytest.mark.parametrize(
    ("path", "overrides", "last_rate"),
    [
        (V1 / "last.ckpt", "policy=compact ~policy.layers model.final_rate=1", 1e-2),
        (V1 / "gps.ckpt", "policy.width=64", 1.3425e-3),
        (V2 / "last.ckpt", "policy.attention_limit=4", 1.3425e-3),
    ],
    ids=["v1 compact", "v1 gps", "v2"],
)
def test_training_resumes_from_a_checkpoint(path, overrides, last_rate, tmp_path):
    train(smoke(tmp_path, "policy.width=2", f"resume={path}", *overrides.split()))
    stored, resumed = (torch.load(at, weights_only=True) for at in (path, tmp_path / "last.ckpt"))
    assert resumed["global_step"] == 2 * stored["global_step"]
    (optimizer,) = resumed["optimizer_states"]
    assert optimizer["state"][0]["step"] == resumed["global_step"]
    assert optimizer["param_groups"][0]["lr"] == pytest.approx(last_rate, rel=1e-4)
    loaded = UnrolledSolver.load_from_checkpoint(path)
    torch.testing.assert_close(loaded.state_dict(), stored["state_dict"])


@pytest.mark.parametrize("name", ["a", "b"])
def test_a_robots_file_holds_its_part_of_the_graph(name, team):
    share = Share.load(V1 / f"robot_{name}.deepcord")
    assert (share.name, share.teammates) == (name, {0, 1})
    nodes, edges = team.keys.searchsorted(share.graph.keys), share.edge_ids
    touching = (team.robots[team.factors.edges] == share.robot).any(axis=1)
    assert edges.tolist() == touching.nonzero()[0].tolist()
    assert share.partition.owners.tolist() == team.robots[nodes].tolist()
    assert nodes[share.graph.factors.edges].tolist() == team.factors.edges[edges].tolist()
    torch.testing.assert_close(share.graph.factors.measurements, team.factors.measurements[edges])
    torch.testing.assert_close(share.graph.factors.weights, team.factors.weights[edges])
    torch.testing.assert_close(share.start, team.poses[nodes])


def test_an_agent_resumes_from_its_checkpoint_and_reports_as_before(tmp_path):
    path = Path(shutil.copy(V1 / "robot_a.checkpoint", tmp_path))
    agent = deepcord.Agent(V1 / "robot_a.deepcord", checkpoint=path, solver="cord", lockstep=True)
    poses = Checkpoint.load(path, agent.share).poses
    found = {"round": agent.round, "cost": agent.share.graph.cost(poses)}
    assert found == pytest.approx(EXPECTED["robot_a.checkpoint"], rel=1e-9)
    torch.testing.assert_close(agent.poses, poses[: len(agent.keys)])
    agent.save(tmp_path)
    assert_still_written("robot_a.json", json.loads((tmp_path / "robot_a.json").read_text()))


def test_an_agent_stands_by_the_verdict_in_its_checkpoint(tmp_path):
    path, stored = shutil.copy(V2 / "robot_a.checkpoint", tmp_path), V2 / "robot_a.json"
    options = {"checkpoint": path, "robust": True, "clock": count().__next__}
    agent = deepcord.Agent(V1 / "robot_a.deepcord", **options)
    while not agent.done:
        agent.update()
    for key in ("status", "cost", "rejected_edges"):
        assert agent.summary()[key] == pytest.approx(json.loads(stored.read_text())[key])


@pytest.mark.parametrize(
    ("folder", "expected"),
    [
        ("v1", (4, 32767, None, 0, True)),
        ("v2", (29, 0, 1e-6, 0, False)),
        ("v3", (29, 0, 1e-6, 2**32 - 2, False)),
        ("live_v2", (29, 0, 1e-6, 2**32 - 2, False)),
    ],
)
def test_a_checkpoint_opens_whole_and_stays_until_it_is_replaced(folder, expected, tmp_path):
    stored = V1.with_name(folder) / "robot_a.checkpoint"
    path = Path(shutil.copy(stored, tmp_path))
    file = CheckpointFile(path, Share.load(V1 / "robot_a.deepcord"))
    old = file.read()
    assert (old.round, old.frame, old.tolerance, old.session, old.rejected is None) == expected
    with patch.object(os, "fsync", side_effect=OSError("full")):
        file.write(old, 0.0)
    assert file.error and path.read_bytes() == stored.read_bytes()
    file.write(old, 0.0)
    assert path.read_bytes().startswith(b"SQLite") and list(tmp_path.iterdir()) == [path]
    torch.testing.assert_close(vars(file.read()), vars(old), rtol=0, atol=0)
    with pytest.raises(deepcord.InputError, match="another robot"):
        Checkpoint.load(Path(shutil.copy(stored, path)), Share.load(V1 / "robot_b.deepcord"))


def test_a_graph_and_a_robots_file_under_the_full_model():
    graph, share = deepcord.load(V2 / "team.g2o"), Share.load(V2 / "robot_a.deepcord")
    assert (graph.model, graph.landmark_count, graph.warnings) == ("full", 1, ())
    found = {"team.g2o": graph.cost(graph.poses), "robot_a.deepcord": share.graph.cost(share.start)}
    assert found == pytest.approx(json.loads((V2 / "costs.json").read_text()), rel=1e-9)


def test_a_live_robots_storage(tmp_path):
    folder = Path(__file__).with_name("live_v1")
    expected = json.loads((folder / "expected.json").read_text())
    copy = shutil.copy(folder / "b.robot", tmp_path)
    with deepcord.Robot("b", team="survey", group="SE2", robust=True, storage=copy) as robot:
        assert (robot.measurement_count, robot.rejected) == (
            expected["count"],
            expected["rejected"],
        )
        assert torch.allclose(robot.poses, torch.tensor(expected["poses"]).double(), atol=1e-5)
        robot.update(0.0)
        assert robot.aligned == ["a"]
        assert torch.allclose(robot.poses, torch.tensor(expected["poses"]).double(), atol=1e-2)
