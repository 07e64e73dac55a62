"""Bags, read and written with no ROS."""

import json

import numpy as np
import pytest
import torch

import deepcord
from deepcord.cli import main
from deepcord.io.ros import conventions as ros
from deepcord.io.ros.bag import write_bag
from deepcord.replay import Log
from deepcord.replay.messages import ros_messages
from deepcord.synthetic.missions import mission


def messages():
    return ros_messages(Log.of(mission(group="SE2", poses=80, robots=2, loop_density=3)[0]))


@pytest.mark.parametrize(("group", "suffix"), [("SE3", "mcap"), ("SE2", "db3")])
def test_a_mission_gives_the_same_map_from_a_bag_as_from_jrl(group, suffix, tmp_path, capsys):
    solutions, replays = [], []
    for path in (tmp_path / "m.jrl", tmp_path / f"m.{suffix}"):
        flags = ["--poses=240", "--robots=3", "--outliers=0.1", f"--group={group}", f"--out={path}"]
        assert main(["generate", "mission", *flags]) == 0
        solutions.append(deepcord.solve(deepcord.load(path), tolerance=1e-10))
        assert main(["replay", str(path), "--json"]) == 0
        replays.append(json.loads(capsys.readouterr().out.splitlines()[-1])["final_error"])
    first, second = solutions
    print(f"poses: {(first.poses - second.poses).abs().max():.1e} apart, replays: {replays}")
    assert np.array_equal(first.keys, second.keys) and first.warnings == second.warnings
    assert first.rejected.sum() == second.rejected.sum() > 0
    torch.testing.assert_close(first.poses, second.poses, rtol=0, atol=1e-5)
    assert replays[1] == pytest.approx(replays[0], rel=1e-3)


def test_numbered_namespaces_and_repeats_give_the_same_graph(tmp_path):
    write_bag(tmp_path / "plain.mcap", plain := messages())
    renamed = [
        x._replace(topic=x.topic.replace("/a/", "/r0/").replace("/b/", "/r1/")) for x in plain
    ]
    again = [x._replace(topic="/station/loop_closures") for x in plain if x.type == ros.CLOSURE]
    write_bag(tmp_path / "other.mcap", renamed + again)
    first, second = (deepcord.load(tmp_path / f"{name}.mcap") for name in ("plain", "other"))
    assert again and first.factors.measurements.equal(second.factors.measurements)


def test_rival_topics_are_named_and_can_be_chosen(tmp_path):
    own = [x for x in messages() if x.topic == "/a/odom"]
    write_bag(
        path := tmp_path / "m.db3", [x._replace(topic=t) for t in ("/wheels", "/vio") for x in own]
    )
    with pytest.raises(deepcord.InputError, match="/vio and /wheels"):
        deepcord.load(path)
    with pytest.raises(deepcord.InputError, match="no topic /imu"):
        deepcord.load(path, topics=["/imu"])
    assert deepcord.load(path, topics=["/vio"]).pose_count == 40


def test_bad_messages_are_left_out_with_a_warning(tmp_path):
    listed = messages()
    last = next(x for x in reversed(listed) if x.type == ros.ODOMETRY)
    last.content["pose"]["pose"] = {}
    write_bag(tmp_path / "m.mcap", [x for x in listed if x.type != ros.POSE])
    assert any("quaternion" in text for text in deepcord.load(tmp_path / "m.mcap").warnings)


@pytest.mark.parametrize("suffix", ["mcap", "db3"])
def test_a_damaged_bag_is_refused(suffix, tmp_path):
    write_bag(path := tmp_path / f"m.{suffix}", messages())
    for content in (path.read_bytes()[:3000], b""):
        path.write_bytes(content)
        with pytest.raises(deepcord.InputError, match="damaged"):
            deepcord.load(path)
