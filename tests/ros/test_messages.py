"""What ROS messages mean to a robot, good and bad, and what it gives its node to publish."""

import json
from pathlib import Path

import numpy as np
import pytest
from crew import Air, close, key, planar, settle

import deepcord
from deepcord.deployment.bridge import Bridge
from deepcord.deployment.stream import Stream
from deepcord.groups import SE2
from deepcord.io.ros import conventions as ros
from deepcord.io.ros.geodesy import Datum

NAN, DATUM = float("nan"), (48.0, 11.0, 500.0)
# On WGS 84, at that latitude and height.
METRES_A_DEGREE_NORTH = 111_199.05


class Node:
    """A robot behind its JSON lines."""

    def __init__(self, name="a", datum=DATUM, antenna=(0, 0, 0), **options):
        self.robot, self.events = deepcord.Robot(name, group="SE2", **options), []
        bridge = Bridge(self.robot, False, Datum(datum), antenna)
        self.stream, self.now = Stream(self.robot, self.events.append, bridge), 0.0

    def send(self, kind, **message):
        """The refusal, if there is one."""
        self.events.clear()
        self.stream.take(
            json.dumps({"type": "ros", "message_type": kind, "message": message}).encode()
        )
        return " ".join(event["error"] for event in self.events)

    def drive(self, *steps, **options):
        """Each step is a time and a pose."""
        return "".join(self.send(ros.ODOMETRY, **odometry(*step, **options)) for step in steps)

    def published(self):
        self.now += 6
        self.stream.estimate(self.now)
        return {x["publish"]: x["fields"] for x in self.events if x["type"] == "ros"}


def stamp(seconds):
    return ros.stamp_of(round(seconds * 1e9))


def odometry(seconds, pose, covariance=(0.0,) * 36, frame="odom"):
    pose = {
        "pose": ros.pose_of(SE2, pose) if isinstance(pose, np.ndarray) else pose,
        "covariance": covariance,
    }
    return {"header": {"stamp": stamp(seconds), "frame_id": frame}, "pose": pose}


def closure(start, end, pose, variance=1e-4, **more):
    measured = ros.with_covariance(SE2, pose, variance * np.eye(3))
    ends = {"robot_from": "", "stamp_from": stamp(start), "robot_to": "", "stamp_to": stamp(end)}
    return ends | {"pose": measured, "retract": False} | more


def fix(seconds, north, status=0, **more):
    place = {
        "latitude": DATUM[0] + north / METRES_A_DEGREE_NORTH,
        "longitude": DATUM[1],
        "altitude": DATUM[2],
    }
    noise = {
        "position_covariance": np.diag([1e-4] * 3).ravel().tolist(),
        "position_covariance_type": 2,
    }
    return (
        {"header": {"stamp": stamp(seconds)}, "status": {"status": status}} | place | noise | more
    )


def straight(count, start=0):
    return [(100 + start + step, planar(start + step)) for step in range(count)]


def test_the_message_file_has_the_fields_that_bags_are_read_with():
    text = (Path(__file__).parents[2] / "ros/deepcord_msgs/msg/LoopClosure.msg").read_text()
    assert [x for x in text.splitlines() if x and x[0] != "#"] == ros.CLOSURE_FIELDS.splitlines()


def test_a_planar_covariance_has_rows_0_1_and_5_in_the_parents_axes():
    entries = np.diag([1.0, 4, 1e6, 1e6, 1e6, 9]).ravel()
    assert close(
        ros.covariance_of(SE2, planar(3, 2, np.pi / 2), entries), np.diag([4.0, 1, 9]), 1e-12
    )
    written = ros.with_covariance(SE2, planar(3, 2, np.pi / 2), np.diag([4.0, 1, 9]))["covariance"]
    assert close(np.array(written[::7]), np.array([1.0, 4, 0, 0, 0, 9]), 1e-12)


@pytest.mark.parametrize(
    "variances", [[0.0] * 6, [-1.0] + [0.0] * 5, [NAN] * 6, [0.01] * 6], ids=str
)
def test_odometry_whose_covariance_does_not_grow_has_its_noise_estimated(variances):
    node = Node()
    assert not node.drive(*straight(5), covariance=np.diag(variances).ravel().tolist())
    assert node.robot.noise is not None and close(node.robot.newest_pose, planar(4), 1e-9)


def test_bad_messages_change_nothing_and_show_in_the_diagnostics():
    node, still = Node(), ros.pose_of(SE2, planar())
    node.drive(*straight(4))
    for kind, message, words in [
        (ros.ODOMETRY, odometry(104, still | {"position": {"x": NAN, "y": 0, "z": 0}}), "NaN"),
        (
            ros.ODOMETRY,
            odometry(104, still | {"orientation": dict.fromkeys("xyzw", 0)}),
            "quaternion",
        ),
        (ros.ODOMETRY, odometry(50, planar(9)), "backwards"),
        (ros.ODOMETRY, {"header": 3}, "do not suit"),
        (ros.FIX, fix(101, 9, status=-1), "no fix"),
        (ros.FIX, fix(101, NAN), "out of range"),
        (ros.CLOSURE, closure(100, 101.5, planar(7)), "no keyframe"),
        (ros.CLOSURE, closure(100, 101, planar(7), robot_to="husky"), "name"),
        ("std_msgs/msg/String", {}, "not a message"),
    ]:
        assert words in node.send(kind, **message)
    status = node.published()["status"]
    assert node.robot.measurement_count == 4 and status["values"]["unusable messages"] == "9"
    assert status["troubles"] and not node.drive((104, planar(4)))


def test_fixes_between_keyframes_place_the_antenna_east_and_north_of_the_datum():
    node = Node(antenna=(0.5, 0, 1), keyframe_distance=2.0)
    for step in range(100):
        assert not node.send(ros.FIX, **fix(100.03 + step / 10, 20.53 + step / 10, altitude=NAN))
        assert not node.drive((100 + step / 10, planar(step / 10)))
    settle(Air(), node.robot)
    pose = node.published()["pose"]["pose"]["pose"]
    assert node.robot.measurement_count == 10
    assert [*pose["position"].values()] == pytest.approx([0, 29.9, 0], abs=0.01)
    assert pose["orientation"]["z"] == pytest.approx(0.5**0.5, abs=1e-3)
    assert "--datum=48.0000,11.0000,500" in Node(datum=None).send(ros.FIX, **fix(0, 0))


def test_a_closure_waits_for_its_odometry_may_lie_between_keyframes_and_is_retracted():
    node, message = Node(keyframe_distance=1.0, noise="stated"), closure(100.3, 104.6, planar(4.0))
    assert not node.send(ros.CLOSURE, **message)
    assert not node.drive(*((100 + step / 8, planar(step / 8)) for step in range(41)))
    settle(air := Air(), node.robot)
    assert close(node.robot.newest_pose, planar(4.7), 0.01)
    assert not node.send(ros.CLOSURE, **message | {"retract": True})
    settle(air, node.robot)
    assert close(node.robot.newest_pose, planar(5), 1e-6)


@pytest.mark.parametrize(
    ("restarts", "pose", "options", "position"),
    [
        (True, planar(0.4), {}, 19),
        (False, planar(0.4), {}, 19),
        (True, planar(22), {}, 22),
        (False, planar(22), {}, 22),
        (False, planar(22), {"frame": "other"}, 19),
        (False, planar(1e5), {}, 19),
    ],
    ids=[
        "a reboot",
        "a driver's restart",
        "the node's restart",
        "a pause",
        "another frame",
        "a jump",
    ],
)
def test_odometry_that_begins_again_does_not_move_the_robot(
    restarts, pose, options, position, tmp_path
):
    node = Node(storage=tmp_path / "a")
    node.drive(*straight(20))
    if restarts:
        node.robot.close()
        node = Node(storage=tmp_path / "a")
        assert "transform" not in node.published()
    assert not node.drive((180, pose), **options)
    published = node.published()
    assert published["pose"]["pose"]["pose"]["position"]["x"] == pytest.approx(position)
    assert published["transform"]["transform"]["translation"]["x"] == pytest.approx(
        position - pose[0, 2]
    )


def test_kimeras_graph_counts_once_however_often_it_is_sent():
    def edge(kind, first, second, pose, to=1):
        ends = {"robot_from": 1, "key_from": first, "robot_to": to, "key_to": second}
        noise = np.diag([1, 1, 1e-6, 1e-2, 1e-2, 1]).ravel().tolist()
        return ends | {
            "header": header(second),
            "type": kind,
            "pose": ros.pose_of(SE2, pose),
            "covariance": noise,
        }

    def header(index):
        return {"stamp": stamp(index), "frame_id": "odom"}

    node, kind = Node("b"), "pose_graph_tools_msgs/msg/PoseGraph"
    for count in (2, 2, 5):
        nodes = [
            {"header": header(x), "robot_id": 1, "key": x, "pose": ros.pose_of(SE2, planar(x))}
            for x in range(count)
        ]
        edges = [edge(0, x - 1, x, planar(1)) for x in range(1, count)]
        edges += [edge(1, 0, 7, planar(), to=0), edge(3, 0, 1, planar(9)), edge(4, 0, 1, planar(9))]
        assert not node.send(kind, nodes=nodes, edges=edges)
    assert node.robot.measurement_count == 6 and node.robot.stamps.tolist() == [0, 1, 2, 3, 4]
    assert node.robot.covariance[2, 2] == pytest.approx(4e-6)


def test_swarm_slams_closures_go_to_the_robots_that_they_name():
    nodes, package = [Node(name) for name in "abc"], "cslam_common_interfaces/msg/"
    transform = ros.pose_of(SE2, planar(0, 2), "translation rotation")
    ends = {"robot0_id": 0, "robot0_keyframe_id": 1, "robot1_id": 1, "robot1_keyframe_id": 1}
    for node in nodes:
        for index, step in enumerate(straight(3)):
            assert not node.send(package + "KeyframeOdom", id=index, odom=odometry(*step))
        for success in (False, True):
            node.send(
                package + "InterRobotLoopClosure", success=success, transform=transform, **ends
            )
    a, b, _ = robots = [node.robot for node in nodes]
    settle(Air(), a, b)
    assert [each.measurement_count for each in robots] == [4, 4, 3]
    assert b.keys[0] == key("b", 0) and close(b.poses[0], planar(0, 2), 1e-6)
