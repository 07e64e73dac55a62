"""One robot's ROS messages, as calls on a `Robot` or a `GraphBuilder`."""

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import torch

from deepcord.errors import InputError
from deepcord.graph.checks import Array
from deepcord.groups import SE2, SE3, Group
from deepcord.io.intake import Intake
from deepcord.io.keys import INDEX_BITS, numbered_keys, symbol
from deepcord.io.odometer import Reading
from deepcord.io.ros import conventions as ros
from deepcord.io.ros.geodesy import Datum
from deepcord.io.ros.odometry import Place, Sample, Track

# A pose that its front end gives no number gets that of its stamp in milliseconds.
_NANOSECONDS_AN_INDEX = 10**6
# In seconds. Odometry is interpolated across no longer gaps, for a pose and for a GPS fix.
_POSE_GAP, _FIX_GAP = 0.25, 3.0
# The error of an interpolated position, as a share of its distance from the nearer sample.
_DETOUR_SHARE = 0.1
# Of an axis that a covariance leaves at zero.
_UNSTATED_VARIANCE = 0.01
_MOST_WAITING = 1024
# Kimera's types of edge. The others belong to its mesh, or to its own back end.
_KIMERA_ODOMETRY, _KIMERA_CLOSURE = 0, 1


class FrontEnd:
    """A message that cannot be used changes nothing, and `take` says why.

    Args:
        name: the robot's. Kimera and Swarm-SLAM number the robots a, b, c from 0.
        retract: takes back a measurement by its number.
        antenna: where the GPS antenna sits in the odometry's child frame.
        track, keyframes: what an earlier process has left.
    """

    def __init__(
        self,
        intake: Intake,
        group: Group,
        name: str,
        retract: Callable[[int], None],
        datum: Datum,
        antenna: tuple[float, ...] = (0.0, 0.0, 0.0),
        track: Track | None = None,
        keyframes: Iterable[int] = (),
    ) -> None:
        if group not in (SE2, SE3):
            raise InputError(f"ROS has poses in SE2 and SE3, and not in {group.name}.")
        if len(antenna) != 3 or not np.isfinite(antenna).all():
            raise InputError("the antenna's place is three numbers: x, y and z in metres.")
        self._intake, self._group, self._name, self._retract = intake, group, name, retract
        self._datum, self._antenna = datum, np.append(antenna[: group.space_dim], 1.0)
        self.track, self._keyframes = track or Track(group), set(keyframes)
        self._newest = (
            -ros.NANOSECONDS if self.track.newest is None else self.track.newest.nanoseconds
        )
        self._waiting = deque[tuple[int, str, Callable[[], None]]]()
        self._fixed: int | None = None
        self._handlers: dict[str, Callable[[Any], None]] = {
            "Odometry": self._odometry,
            "Empty": self._restart,
            "NavSatFix": self._fix,
            "PoseWithCovarianceStamped": self._prior,
            "LoopClosure": self._closure,
            "PoseGraph": self._kimera_graph,
            "KeyframeOdom": lambda message: self._odometry(message.odom, message.id),
            "IntraRobotLoopClosure": self._swarm_closure,
            "InterRobotLoopClosure": self._swarm_closure,
        }

    def take(self, message_type: str, message: Any) -> list[str]:
        """What was wrong with it, and with any earlier message that has waited for it."""
        if (handler := self._handlers.get(kind := message_type.rpartition("/")[2])) is None:
            return [f"{message_type} is not a message that DeepCORD reads."]
        problems = _attempt(kind, partial(handler, message))
        if len(self._waiting) > _MOST_WAITING:
            problems.append(f"{self._waiting.popleft()[1]}: no odometry has reached its stamp.")
        for entry in [each for each in self._waiting if each[0] <= self._newest]:
            self._waiting.remove(entry)
            problems += _attempt(*entry[1:])
        return problems

    def unfinished(self) -> list[str]:
        """The messages that still wait, once no more will come."""
        return [f"{kind}: no odometry has reached its stamp." for _, kind, _ in self._waiting]

    def _key(self, nanoseconds: int, robot: str = "") -> int:
        return symbol(robot or self._name, nanoseconds // _NANOSECONDS_AN_INDEX)

    def _odometry(self, message: Any, index: int | None = None) -> None:
        time, pose = (
            ros.nanoseconds_of(message.header.stamp),
            ros.element_of(self._group, message.pose.pose),
        )
        key = self._key(time) if index is None else symbol(self._name, index)
        covariance = ros.covariance_of(self._group, pose, message.pose.covariance)
        sample = Sample(time, pose, covariance, str(message.header.frame_id))
        if key in self._keyframes:
            return self.track.recognise(key, sample)
        if time < self._newest:
            raise InputError("its time runs backwards. Check the clock, and use_sim_time.")
        if index is not None or time - self._newest >= _NANOSECONDS_AN_INDEX:
            self._advance(key, sample, *self.track.step_to(sample))
        return None

    def _advance(self, key: int, sample: Sample, begins: bool, covariance: Array | None) -> None:
        if begins:
            self._restart()
        reading, last = (
            Reading(key, sample.pose, sample.nanoseconds / ros.NANOSECONDS),
            self.track.newest,
        )
        if self._intake.add_odometry(key, sample.pose, covariance, reading.stamp) is not None:
            self._keyframes.add(key)
        keyframe = reading if last is None or key in self._keyframes else last.keyframe
        self.track.append(sample._replace(keyframe=keyframe))
        self._newest = sample.nanoseconds

    def _restart(self, _: Any = None) -> None:
        self._intake.restart_odometry(symbol(self._name, 0))
        self.track.clear()

    def _place(self, nanoseconds: int, longest_gap: float) -> Place:
        if (key := self._key(nanoseconds)) in self._keyframes:
            return Place(key, np.eye(self._group.size))
        if (place := self.track.place_at(nanoseconds)).gap > longest_gap:
            raise InputError(
                f"its stamp is that of no keyframe, and lies in {place.gap:.2g} s without odometry."
            )
        return place

    def _fix(self, message: Any) -> None:
        time = ros.nanoseconds_of(message.header.stamp)
        position, information = self._datum.measured(message, self._group.space_dim)

        def add() -> None:
            key, offset, _, detour = self._place(time, _FIX_GAP)
            # Fixes in quick succession share their error, so each keyframe takes one.
            if key != self._fixed:
                blur = np.eye(len(position)) + information * (_DETOUR_SHARE * detour) ** 2
                noise, arm = np.linalg.solve(blur, information), (offset @ self._antenna)[:-1]
                self._intake.add_position_prior(key, position, information=noise, lever_arm=arm)
                self._fixed = key

        self._waiting.append((time, "NavSatFix", add))

    def _prior(self, message: Any) -> None:
        time, measured = ros.nanoseconds_of(message.header.stamp), self._measured(message.pose)

        def add() -> None:
            key, offset, *_ = self._place(time, _POSE_GAP)
            self._intake.add_prior(key, *self._before(offset, *measured))

        self._waiting.append((time, "PoseWithCovarianceStamped", add))

    def _closure(self, message: Any) -> None:
        robots = [each or self._name for each in (message.robot_from, message.robot_to)]
        times = [*map(ros.nanoseconds_of, (message.stamp_from, message.stamp_to))]
        ends, (pose, covariance) = [*zip(times, robots, strict=True)], self._measured(message.pose)

        def add() -> None:
            first, second = (
                self._place(time, _POSE_GAP)
                if robot == self._name
                else Place(self._key(time, robot), np.eye(len(pose)))
                for time, robot in ends
            )
            moved = self._before(second.offset, first.offset @ pose, covariance)
            number = self._intake.add_closure(first.key, second.key, *moved)
            if message.retract:
                self._retract(number)

        due = max((time for time, robot in ends if robot == self._name), default=self._newest)
        self._waiting.append((due, "LoopClosure", add))

    def _measured(self, message: Any) -> tuple[Array, Array | None]:
        pose = ros.element_of(self._group, message.pose)
        return pose, _completed(ros.covariance_of(self._group, pose, message.covariance))

    def _before(
        self, offset: Array, pose: Array, covariance: Array | None
    ) -> tuple[Array, Array | None]:
        """The same measurement, of the keyframe that the robot was `offset` from."""
        carry = self._group.adjoint(torch.from_numpy(offset)).numpy()
        return pose @ np.linalg.inv(
            offset
        ), None if covariance is None else carry @ covariance @ carry.T

    def _swarm_closure(self, message: Any) -> None:
        """Every robot hears those between robots, and takes its own."""
        if not message.success:
            return
        if hasattr(message, "keyframe0_id"):
            keys = [symbol(self._name, x) for x in (message.keyframe0_id, message.keyframe1_id)]
        else:
            word = "keyframe" if hasattr(message, "robot0_keyframe_id") else "image"
            ids = ((f"robot{end}_id", f"robot{end}_{word}_id") for end in "01")
            keys = [
                _numbered(getattr(message, robot), getattr(message, pose)) for robot, pose in ids
            ]
        if any(map(self._owns, keys)):
            self._intake.add_closure(
                keys[0], keys[1], ros.element_of(self._group, message.transform)
            )

    def _kimera_graph(self, message: Any) -> None:
        """It may be the whole graph, or only what is new. One bad edge spoils no other."""
        nodes = {_numbered(node.robot_id, node.key): node for node in message.nodes}
        edges = sorted(message.edges, key=lambda edge: (edge.type, edge.key_to))
        failures = [
            x
            for edge in edges
            for x in _attempt("an edge", partial(self._kimera_edge, edge, nodes))
        ]
        if failures:
            raise InputError(f"{len(failures)} edges were left out. Of {failures[0]}")

    def _kimera_edge(self, edge: Any, nodes: dict[int, Any]) -> None:
        first, second = (
            _numbered(edge.robot_from, edge.key_from),
            _numbered(edge.robot_to, edge.key_to),
        )
        is_step = (
            edge.type == _KIMERA_ODOMETRY and self._owns(second) and second not in self._keyframes
        )
        if not (is_step or edge.type == _KIMERA_CLOSURE):
            return
        pose, stated = (
            ros.element_of(self._group, edge.pose),
            ros.covariance_in_twist_order(self._group, edge.covariance),
        )
        covariance = _completed(
            stated if np.isfinite(stated).all() and stated.diagonal().min() >= 0 else None
        )
        if not is_step:
            self._intake.add_closure(first, second, pose, covariance)
            return

        def sample(key: int, pose: Array) -> Sample:
            header = nodes[key].header if key in nodes else edge.header
            return Sample(ros.nanoseconds_of(header.stamp), pose, None, str(header.frame_id))

        if first not in self._keyframes:
            start = (
                ros.element_of(self._group, nodes[first].pose)
                if first in nodes
                else np.eye(len(pose))
            )
            step = self.track.step_to(begun := sample(first, start))
            self._advance(first, begun, step.begins or first not in nodes, step.covariance)
        if (
            (last := self.track.newest) is None
            or last.keyframe is None
            or last.keyframe.key != first
        ):
            raise InputError("its odometry does not go on from the newest pose.")
        self._advance(second, sample(second, last.pose @ pose), False, covariance)

    def _owns(self, key: int) -> bool:
        return key >> INDEX_BITS == symbol(self._name, 0) >> INDEX_BITS


def _attempt(kind: str, action: Callable[[], None]) -> list[str]:
    try:
        action()
    except InputError as error:
        return [f"{kind}: {error}"]
    return []


def _numbered(robot: int, key: int) -> int:
    if robot < 0:
        raise InputError(f"there is no robot number {robot}.")
    return int(numbered_keys(np.array([robot]), np.array([key % 2**INDEX_BITS]))[0])


def _completed(covariance: Array | None) -> Array | None:
    """Zeros mean that the noise is unknown, on every axis or on some."""
    if covariance is None or not covariance.any():
        return None
    variances, axes = np.linalg.eigh(covariance)
    unstated = axes[:, np.abs(variances) <= np.finfo(np.float64).eps * 16 * variances[-1]]
    return np.asarray(covariance + _UNSTATED_VARIANCE * unstated @ unstated.T)
