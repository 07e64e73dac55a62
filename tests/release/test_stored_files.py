"""Files that release 0.1 wrote. They are never regenerated: a new version gets a new folder."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_module

import deepcord
from deepcord.deployment import Share
from deepcord.deployment.checkpoint import Checkpoint
from deepcord.policy.storage import load_card
from deepcord.training.run import train

V1 = Path(__file__).with_name("v1")
EXPECTED = json.loads((V1 / "expected.json").read_text())


@pytest.fixture
def team():
    return deepcord.load(V1 / "team.g2o")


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


def test_a_policy_still_gives_the_same_coarse_gains():
    observation = deepcord.CoarseObservation(
        count=2, lockstep=True, latency=1, remaining=0.3, shrinkage=0.5, payoff=0.8, distortion=0.1
    )
    gains = deepcord.load_policy(V1 / "compact.safetensors").coarse_gains(observation)
    found = [gains.gain.item(), gains.momentum.item()]
    assert found == pytest.approx(EXPECTED["coarse_gains"], rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*(many workers|is not empty|dirpath has changed|LeafSpec)")
def test_training_resumes_from_a_checkpoint(tmp_path):
    overrides = ["experiment=smoke", "~logger", "~callbacks.figures", f"paths.run={tmp_path}"]
    overrides += ["policy=compact", "~policy.layers", "policy.width=2", f"resume={V1}/last.ckpt"]
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        train(compose("train", overrides))
    stored, resumed = (torch.load(at / "last.ckpt", weights_only=True) for at in (V1, tmp_path))
    assert resumed["global_step"] == 2 * stored["global_step"]
    assert resumed["optimizer_states"][0]["state"][0]["step"] == resumed["global_step"]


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
