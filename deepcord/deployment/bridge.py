"""A live robot's side of its ROS node, which only carries messages to and from it."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from deepcord.io.keys import robots_of
from deepcord.io.ros import conventions as ros
from deepcord.io.ros.front_end import FrontEnd
from deepcord.io.ros.geodesy import Datum
from deepcord.io.ros.odometry import Track
from deepcord.report.arrays import evenly_spaced
from deepcord.robot import Robot

Output = tuple[str, ros.Fields]
"""What the node is to publish, as one of transform, pose, path or status, and its fields."""

# In seconds: between two statuses, two sets of paths, and until a bad message is forgotten.
_STATUS_PERIOD, _PATH_PERIOD, _MEMORY = 1.0, 5.0, 10.0
_MOST_PATH_POSES, _MOST_PROBLEMS = 2000, 5


class Bridge:
    def __init__(
        self, robot: Robot, collects: bool, datum: Datum, antenna: tuple[float, ...]
    ) -> None:
        self._robot, self._collects = robot, collects
        track = Track(robot.group, robot.last_odometry, stated=robot.noise is None)
        self._front_end = FrontEnd(
            robot,
            robot.group,
            robot.name,
            robot.retract,
            datum,
            antenna,
            track,
            robot.keys.tolist(),
        )
        self._problems, self._problem_count = deque[tuple[float, str]](maxlen=_MOST_PROBLEMS), 0
        self._now, self._status_due, self._paths_due = 0.0, 0.0, 0.0
        self._paths: dict[str, bytes] = {}

    def take(self, message_type: str, message: Any) -> list[str]:
        problems = self._front_end.take(message_type, message)
        self.note(problems)
        return problems

    def note(self, problems: list[str]) -> None:
        self._problems.extend((self._now, each) for each in problems)
        self._problem_count += len(problems)

    def outputs(self, now: float) -> Iterator[Output]:
        self._now = now
        yield from self._located()
        if now >= self._status_due:
            self._status_due = now + _STATUS_PERIOD
            yield "status", self._status()
        if now >= self._paths_due:
            self._paths_due = now + _PATH_PERIOD
            yield from self._changed_paths()

    def _located(self) -> Iterator[Output]:
        """Nothing is said before odometry has come, since the frame may have changed meanwhile."""
        robot, sample = self._robot, self._front_end.track.newest
        if sample is None or sample.frame is None:
            return
        group, transform = robot.group, robot.odometry_to_team.numpy()
        header, pose = {"stamp": ros.stamp_of(sample.nanoseconds)}, transform @ sample.pose
        moved = ros.pose_of(group, transform, "translation rotation")
        yield "transform", {"child_frame_id": sample.frame or "odom", "transform": moved}
        carry = group.transport(group.identity().new_tensor(pose), robot.newest_pose).numpy()
        covariance = np.nan_to_num(carry @ robot.covariance.numpy() @ carry.T, nan=1e300)
        yield "pose", {"header": header, "pose": ros.with_covariance(group, pose, covariance)}

    def _status(self) -> ros.Fields:
        robot = self._robot
        troubles = [
            *robot.warnings,
            *(x for when, x in self._problems if when >= self._now - _MEMORY),
        ]
        values = {
            "poses": len(robot.keys),
            "measurements": robot.measurement_count,
            "rejected": len(robot.rejected),
            "unusable messages": self._problem_count,
            "aligned with": " ".join(robot.aligned),
            "settled": robot.settled,
            "bytes sent": robot.bytes_sent,
            **{f"seconds since {x}": round(self._now - y, 1) for x, y in robot.last_heard.items()},
        }
        return {
            "troubles": [*dict.fromkeys(troubles)],
            "values": {x: str(y) for x, y in values.items()},
        }

    def _changed_paths(self) -> Iterator[Output]:
        robot = self._robot
        if self._collects:
            keys, stamps, poses = robot.team_keys, robot.team_stamps, robot.team_poses.numpy()
        else:
            keys, stamps, poses = robot.keys, robot.stamps, robot.poses.numpy()
        (owners, names), times = robots_of(keys, {}), np.nan_to_num(stamps) * ros.NANOSECONDS
        for owner, name in enumerate(names):
            rows = np.flatnonzero(owners == owner)
            rows = rows[evenly_spaced(len(rows), _MOST_PATH_POSES)]
            if self._paths.get(name) != (content := poses[rows].tobytes()):
                self._paths[name] = content
                path = [
                    {
                        "header": {"stamp": ros.stamp_of(round(times[x]))},
                        "pose": ros.pose_of(robot.group, poses[x]),
                    }
                    for x in rows
                ]
                yield "path", {"robot": "" if name == robot.name else name, "poses": path}
