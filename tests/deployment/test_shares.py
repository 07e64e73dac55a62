"""Robots' files and checkpoints."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import deepcord
from deepcord import Agent, InputError, Robot
from deepcord.cli import main
from deepcord.deployment import Share
from deepcord.deployment.archive import archived, read_archive


@pytest.fixture(scope="module")
def graph():
    return deepcord.generate("sphere", poses=90, robots=3, seed=1)


def test_a_file_holds_its_robots_edges_and_no_poses(graph, tmp_path):
    paths = deepcord.split(graph, tmp_path)
    assert [path.name for path in paths] == [f"robot_{name}.deepcord" for name in "abc"]
    for robot, share in enumerate(map(Share.load, paths)):
        touching = (graph.robots[graph.factors.edges.numpy()] == robot).any(axis=1)
        assert share.edge_ids.tolist() == np.flatnonzero(touching).tolist()
        assert share.graph.factors.measurements.equal(graph.factors.measurements[touching])
        assert share.graph.node_count < graph.node_count
        assert share.start is None
        assert share.graph.poses.equal(graph.group.identity(share.graph.node_count))


def test_a_start_is_handed_out_and_makes_another_team(graph, tmp_path):
    plain, again = (Share.load(deepcord.split(graph, tmp_path)[1]) for _ in range(2))
    started = Share.load(deepcord.split(graph, tmp_path, init="file")[1])
    assert plain.team == again.team != started.team
    torch.testing.assert_close(Agent(started).poses, graph.poses[30:60])


def test_doubtful_factors_stay_marked_and_an_empty_mask_is_the_same_team(graph, tmp_path):
    def shares(doubtful):
        marked = replace(graph, factors=replace(graph.factors, doubtful=doubtful))
        return [*map(Share.load, deepcord.split(marked, tmp_path))]

    doubtful = torch.arange(graph.edge_count) % 7 == 0
    for share in shares(doubtful):
        assert share.graph.factors.doubtful.equal(doubtful[share.edge_ids])
    assert shares(doubtful)[0].team != shares(None)[0].team == shares(doubtful & False)[0].team


def test_unusable_files_are_explained(graph, tmp_path):
    path = deepcord.split(graph, tmp_path)[0]
    whole, (header, arrays) = path.read_bytes(), read_archive(path, "robot", "")
    with safe_open(path, framework="np") as file:
        described = json.loads(file.metadata()["deepcord_robot"])
    save_file(load_file(path), path, {"deepcord_robot": json.dumps({**described, "version": 4})})
    newer = path.read_bytes()
    for content, message in (
        (archived(header, {**arrays, "edges": arrays["edges"] + 1}), "do not fit together"),
        (newer, "format 4"),
        (whole[:-9], "damaged"),
        (b"VERTEX_SE2 0 0 0 0\n", "not a robot file"),
        (whole[:-200] + bytes([whole[-200] ^ 1]) + whole[-199:], "checksum"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            Agent(path)


def assert_refused(path, message, opening):
    before = path.read_bytes()
    with pytest.raises(InputError, match=f"{path}.*{message}"):
        opening()
    assert path.read_bytes() == before


def test_a_checkpoint_serves_its_own_robot_only(graph, tmp_path):
    first, second, _ = deepcord.split(graph, tmp_path)
    other = deepcord.split(graph, tmp_path / "other", init="file")[0]
    checkpoint = tmp_path / "state ?#%41"
    idle, agent = (Agent(first, checkpoint=checkpoint) for _ in range(2))
    assert not (idle.resumed or agent.resumed or checkpoint.exists())
    agent.stop()
    assert Agent(first, checkpoint=checkpoint).resumed
    checkpoint = checkpoint.rename(tmp_path / "state")
    for share in (second, other):
        assert_refused(checkpoint, "another robot", partial(Agent, share, checkpoint=checkpoint))
    assert_refused(checkpoint, "another robot", lambda: Robot("a", group="SE2", storage=checkpoint))
    whole = checkpoint.read_bytes()
    pose = whole.index(np.float64(1).tobytes())
    for content in (b"", whole[:100], whole[:-4096], whole[:pose] + b"\1" + whole[pose + 1 :]):
        checkpoint.write_bytes(content)
        assert_refused(checkpoint, "start afresh", lambda: Agent(first, checkpoint=checkpoint))


def test_an_agent_leaves_a_live_robots_storage_and_its_log_alone(graph, tmp_path):
    share, path, log = deepcord.split(graph, tmp_path)[0], tmp_path / "a", tmp_path / "a-wal"
    early, opening = Agent(share, checkpoint=path), partial(Agent, share, checkpoint=path)
    with Robot("a", group="SE2", storage=path):
        assert_refused(path, "running", opening)
        early.stop()
        assert "running" in early.checkpoint_error
        stale = log.read_bytes()
    assert_refused(path, "another robot", opening)
    path.unlink()
    log.write_bytes(stale)
    with pytest.raises(InputError, match="was killed"):
        opening()


def test_the_split_command_lists_neighbours(graph, tmp_path, capsys):
    deepcord.write_g2o(tmp_path / "team.g2o", graph)
    assert main(["split", str(tmp_path / "team.g2o"), "--out", str(tmp_path)]) == 0
    assert "robot_b.deepcord: robot 1, neighbours: a, c" in capsys.readouterr().out


def test_control_characters_never_reach_the_terminal(tmp_path, capsys):
    assert main(["agent", str(tmp_path / "\x1b[2J")]) == 2
    assert "\\x1b[2J" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags", [["--free-running"], ["--processes", "--delay=2"], ["--processes", "--solver=amm"]]
)
def test_flags_that_do_not_suit_processes_are_refused(graph, tmp_path, flags):
    deepcord.write_g2o(tmp_path / "team.g2o", graph)
    assert main(["solve", str(tmp_path / "team.g2o"), *flags]) == 2
