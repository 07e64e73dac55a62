"""Plays a plan to real nodes, kills one halfway, and writes what they published. Runs under ROS."""

import json
import subprocess
import sys
import time
from collections import defaultdict
from functools import partial
from pathlib import Path

import rclpy
from deepcord_ros.node import _fields, _fill, _installed
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Path as PathMessage
from rclpy.qos import DurabilityPolicy, QoSProfile
from tf2_msgs.msg import TFMessage

folder = Path(sys.argv[1])
plan = json.loads((folder / "plan.json").read_text())
robots, heard, status = plan["robots"], defaultdict(dict), {}


def launch(name):
    flags = f"--group {plan['group']} --speed {plan['speed']} --storage {folder}/{name}.robot"
    flags += f" --out {folder}/map" * (name == "z")
    parameters = {"robot": f"'{name}'", "command": plan["command"], "flags": flags}
    # With this, a node that comes back is sent what its front end has said before.
    for topic in ("odom", "loop_closures", "initialpose"):
        parameters[f"qos_overrides./{name}/{topic}.subscription.durability"] = "transient_local"
    settings = [word for x, y in parameters.items() for word in ("-p", f"{x}:={y}")]
    return subprocess.Popen([plan["node"], "--ros-args", "-r", f"__ns:=/{name}", *settings])


def keep(kind, name, message):
    heard[kind][name] = _fields(message)


def keep_transform(message):
    keep("transforms", message.transforms[0].child_frame_id, message.transforms[0])


def keep_status(message):
    (each,) = message.status
    values = {pair.key: pair.value for pair in each.values}
    status[each.hardware_id] = {"level": ord(each.level), "message": each.message, **values}


def spin(seconds, until=lambda: False):
    end = time.monotonic() + seconds
    while time.monotonic() < end and not until():
        rclpy.spin_once(node, timeout_sec=0.01)


def all_say(name, *values):
    return all(status.get(each, {}).get(name) in values for each in nodes)


rclpy.init()
node = rclpy.create_node("player")
latched = QoSProfile(depth=1000, durability=DurabilityPolicy.TRANSIENT_LOCAL)
node.create_subscription(TFMessage, "/tf", keep_transform, 10)
node.create_subscription(DiagnosticArray, "/diagnostics", keep_status, 10)
for name in robots:
    pose, path = f"/{name}/deepcord/pose", f"/z/deepcord/team/{name}/path"
    node.create_subscription(PoseWithCovarianceStamped, pose, partial(keep, "poses", name), 1)
    node.create_subscription(PathMessage, path, partial(keep, "paths", name), latched)
types = {topic: _installed([kind.replace("/msg", "")])[1] for _, topic, kind, _ in plan["messages"]}
publishers = {topic: node.create_publisher(kind, topic, latched) for topic, kind in types.items()}
nodes = {name: launch(name) for name in [*robots, "z"]}
try:
    spin(240, lambda: all_say("level", 0))
    began = time.monotonic() - plan["messages"][0][0] / plan["speed"]
    for number, (seconds, topic, _, fields) in enumerate(plan["messages"]):
        spin(began + seconds / plan["speed"] - time.monotonic())
        _fill(message := types[topic](), fields)
        publishers[topic].publish(message)
        if number == len(plan["messages"]) // 2:
            nodes[robots[1]].kill()
            nodes[robots[1]] = launch(robots[1])
    expected = plan["poses"]
    spin(120, lambda: all(status[name].get("poses") == str(expected[name]) for name in robots))
    for _ in range(2):
        spin(2)
        spin(120, lambda: all_say("settled", "True"))
    spin(2)
    (folder / "heard.json").write_text(json.dumps({**heard, "status": status}))
finally:
    for each in nodes.values():
        each.terminate()
    for each in nodes.values():
        each.wait(60)
