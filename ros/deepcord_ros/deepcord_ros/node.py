"""Carries messages between ROS and `deepcord robot --ros`, which knows what they mean."""

import shlex
import signal
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Path
from rclpy.duration import Duration
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSPolicyKind, QoSProfile, qos_profile_sensor_data
from rclpy.qos_overriding_options import QoSOverridingOptions
from tf2_msgs.msg import TFMessage

from deepcord_ros.back_end import BackEnd

# By front end and topic, the types that it has had. The first that is installed is taken.
_INPUTS = {
    "odometry": {
        "odom": ["nav_msgs/Odometry"],
        "loop_closures": ["deepcord_msgs/LoopClosure"],
    },
    "kimera": {
        "pose_graph_incremental": ["pose_graph_tools_msgs/PoseGraph"],
        "loop_closure_graph": ["pose_graph_tools_msgs/PoseGraph"],
    },
    "swarm_slam": {
        "cslam/keyframe_odom": ["cslam_common_interfaces/KeyframeOdom"],
        "cslam/intra_robot_loop_closure": [
            "cslam_common_interfaces/IntraRobotLoopClosure",
            "cslam_loop_detection_interfaces/IntraRobotLoopClosure",
        ],
        "/cslam/inter_robot_loop_closure": [
            "cslam_common_interfaces/InterRobotLoopClosure",
            "cslam_loop_detection_interfaces/InterRobotLoopClosure",
        ],
    },
}
_ALWAYS = {
    "fix": ["sensor_msgs/NavSatFix"],
    "initialpose": ["geometry_msgs/PoseWithCovarianceStamped"],
    "restart_odometry": ["std_msgs/Empty"],
}
_DEPTH, _OVERRIDABLE = 1000, ("DEPTH", "DURABILITY", "HISTORY", "RELIABILITY")
_LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# In seconds.
_DIAGNOSTICS_PERIOD, _LOG_PERIOD = 1.0, 5.0


class DeepCordNode(Node):
    def __init__(self) -> None:
        super().__init__("deepcord")
        self._robot, self._map = self._parameter("robot", "a"), self._parameter("map_frame", "map")
        self._lead = Duration(seconds=self._parameter("transform_tolerance", 0.5))
        if (front_end := self._parameter("front_end", "odometry")) not in _INPUTS:
            raise SystemExit(f"front_end must be one of {', '.join(_INPUTS)}, not {front_end}.")
        for topic, types in (_INPUTS[front_end] | _ALWAYS).items():
            name, kind = _installed(types)
            qos = qos_profile_sensor_data if topic == "fix" else _DEPTH
            options = QoSOverridingOptions([*map(QoSPolicyKind.__getitem__, _OVERRIDABLE)])
            callback = partial(self._forward, name)
            self.create_subscription(kind, topic, callback, qos, qos_overriding_options=options)
        self._tf = self.create_publisher(TFMessage, "/tf", 100)
        self._pose = self.create_publisher(PoseWithCovarianceStamped, "~/pose", 10)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._paths: dict[str, Any] = {}
        self._status: dict[str, Any] = {"troubles": [], "values": {}}
        self.create_timer(_DIAGNOSTICS_PERIOD, self._diagnose)
        command = [*shlex.split(self._parameter("command", "deepcord")), "robot", self._robot]
        flags = ["--ros", "--landmarks=#", "--rate=10", *shlex.split(self._parameter("flags", ""))]
        self.back_end = BackEnd(command + flags, self._on_event)

    def _parameter(self, name: str, default: Any) -> Any:
        return self.declare_parameter(name, default).value

    def _forward(self, name: str, message: Any) -> None:
        self.back_end.send({"type": "ros", "message_type": name, "message": _fields(message)})

    def _on_event(self, event: dict[str, Any]) -> None:
        # The context may be shut down at any moment, and the child's output must still be read.
        with suppress(RuntimeError):
            if event["type"] == "refused":
                self.get_logger().warning(event["error"], throttle_duration_sec=_LOG_PERIOD)
            elif event["type"] == "warning":
                self.get_logger().warning(event["message"])
            elif event["type"] == "ros":
                self._publish(event["publish"], event["fields"])

    def _publish(self, kind: str, fields: dict[str, Any]) -> None:
        if kind == "status":
            self._status = fields
        elif kind == "pose":
            self._pose.publish(self._in_map(PoseWithCovarianceStamped(), fields))
        elif kind == "transform":
            # Dated ahead, so that listeners can look up the present without extrapolating.
            transform = self._in_map(TransformStamped(), fields)
            transform.header.stamp = (self.get_clock().now() + self._lead).to_msg()
            self._tf.publish(TFMessage(transforms=[transform]))
        else:
            topic = f"~/team/{fields['robot']}/path" if fields["robot"] else "~/path"
            if topic not in self._paths:
                self._paths[topic] = self.create_publisher(Path, topic, _LATCHED)
            path = Path(poses=[self._in_map(PoseStamped(), each) for each in fields["poses"]])
            path.header = path.poses[-1].header
            self._paths[topic].publish(path)

    def _in_map(self, message: Any, fields: dict[str, Any]) -> Any:
        _fill(message, fields)
        message.header.frame_id = self._map
        return message

    def _diagnose(self) -> None:
        trouble, warnings = self.back_end.trouble, self._status["troubles"]
        levels = DiagnosticStatus.ERROR, DiagnosticStatus.WARN, DiagnosticStatus.OK
        status = DiagnosticStatus(
            level=levels[0 if trouble else 1 if warnings else 2],
            name=f"deepcord: robot {self._robot}",
            message=trouble or " ".join(warnings) or "OK",
            hardware_id=self._robot,
            values=[KeyValue(key=x, value=y) for x, y in self._status["values"].items()],
        )
        diagnostics = DiagnosticArray(status=[status])
        diagnostics.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(diagnostics)


def _installed(types: list[str]) -> tuple[str, Any]:
    for package, _, name in (each.partition("/") for each in types):
        with suppress(ImportError, AttributeError):
            return f"{package}/msg/{name}", getattr(import_module(f"{package}.msg"), name)
    raise SystemExit(f"{types[0]} is not installed. Build it, and source its workspace.")


def _fields(value: Any) -> Any:
    if hasattr(value, "get_fields_and_field_types"):
        return {name: _fields(getattr(value, name)) for name in value.get_fields_and_field_types()}
    if isinstance(value, list):
        return [_fields(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _fill(message: Any, fields: dict[str, Any]) -> None:
    for name, value in fields.items():
        if isinstance(value, dict):
            _fill(getattr(message, name), value)
        else:
            setattr(message, name, value)


def main() -> None:
    rclpy.init()
    node = DeepCordNode()
    with suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(node)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    node.back_end.close()
    rclpy.try_shutdown()
