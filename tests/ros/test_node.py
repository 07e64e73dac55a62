"""Real rclpy nodes, in a network namespace of their own. `.ci/ros` builds what they need.

DEEPCORD_ROS_LOG names a log to play in place of the short generated one.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import deepcord
from deepcord.graph.alignment import trajectory_error
from deepcord.groups import SE3
from deepcord.replay import Log, Radio, RobotTeam, play, read_log
from deepcord.replay.messages import ros_messages
from deepcord.synthetic.missions import mission

HERE, ROS = Path(__file__).parent, os.environ.get("DEEPCORD_ROS")
pytestmark = pytest.mark.skipif(not ROS, reason="DEEPCORD_ROS names no build by .ci/ros")


def matrix(fields):
    numbers = [value for part in fields.values() for value in part.values()]
    return SE3.unpack(torch.tensor(numbers, dtype=torch.float64))


def played(log, messages, folder):
    plan = {
        "robots": log.names,
        "group": log.graph.group.name,
        "poses": dict(zip(log.names, np.bincount(log.owners).tolist(), strict=True)),
        "speed": 5,
        "command": str(Path(sys.executable).with_name("deepcord")),
        "node": f"{ROS}/install/lib/deepcord_ros/node",
        "messages": [(time / 1e9, *rest) for time, *rest in messages],
    }
    (folder / "plan.json").write_text(json.dumps(plan))
    script = 'ip link set lo up && . "$0/install/local_setup.sh" && exec "$0/bin/python" "$@"'
    settings = {
        "AMENT_PREFIX_PATH": ROS,
        "FASTDDS_DEFAULT_PROFILES_FILE": str(HERE / "loopback.xml"),
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT",
        "ROS_LOG_DIR": str(folder / "log"),
    }
    # With process ids of their own too, nothing outlives the player.
    alone = ["unshare", "--map-root-user", "--net", "--pid", "--kill-child"]
    command = [*alone, "bash", "-c", script, ROS, HERE / "player.py", folder]
    subprocess.run(command, env=os.environ | settings, check=True, timeout=1500)
    return json.loads((folder / "heard.json").read_text())


def test_three_robots_and_a_station_agree_although_one_is_killed(tmp_path):
    path = os.environ.get("DEEPCORD_ROS_LOG")
    log = (
        read_log(path)
        if path
        else Log.of(*mission(poses=240, robots=3, outliers=0.1, loop_density=2))
    )
    messages = ros_messages(log)
    odometry = {x.topic[1]: x for x in messages if x.topic.endswith("/odom")}
    lost = {**odometry["a"].content, "pose": {"pose": {"position": {"x": float("nan")}}}}
    messages.insert(
        len(messages) // 3,
        messages[len(messages) // 3]._replace(
            topic="/a/odom", type=odometry["a"].type, content=lost
        ),
    )
    heard = played(log, messages, tmp_path)

    collected = deepcord.load(tmp_path / "map" / "solution.g2o")
    error = trajectory_error(SE3, collected.poses, log.truth)
    replayed = play(log, RobotTeam(log, radio := Radio()), radio.reach).final_error
    apart = []
    for name, last in odometry.items():
        transform, pose = heard["transforms"][f"{name}/odom"], heard["poses"][name]
        assert transform["header"]["frame_id"] == pose["header"]["frame_id"] == "map"
        assert pose["header"]["stamp"] == last.content["header"]["stamp"]
        published = matrix(pose["pose"]["pose"])
        moved = matrix(transform["transform"]) @ matrix(last.content["pose"]["pose"])
        apart.append(float((moved - published).abs().max()))
        assert (matrix(heard["paths"][name]["poses"][-1]["pose"]) - published).abs().max() < 5e-3
        assert np.linalg.eigvalsh(np.reshape(pose["pose"]["covariance"], (6, 6)))[0] > 0
    print(f"station: {error:.4f} m, replay: {replayed:.4f} m, transform: {max(apart):.1e}")
    assert error <= 1.05 * replayed and max(apart) < 1e-9
    assert heard["status"]["a"]["unusable messages"] == "1"
