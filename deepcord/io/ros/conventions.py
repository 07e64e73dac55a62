"""Poses, covariances and times as REP 103 has them, to ours and back.

A message that is read is any object with its fields as attributes. One that is written is a
dictionary of them.
"""

from typing import Any

import numpy as np
import torch

from deepcord.errors import InputError
from deepcord.graph.checks import Array
from deepcord.groups import SE2, SE3, Group

Fields = dict[str, Any]

ODOMETRY = "nav_msgs/msg/Odometry"
FIX = "sensor_msgs/msg/NavSatFix"
PRIOR = "geometry_msgs/msg/PoseWithCovarianceStamped"
POSE = "geometry_msgs/msg/PoseStamped"
RESTART = "std_msgs/msg/Empty"
CLOSURE = "deepcord_msgs/msg/LoopClosure"
CLOSURE_FIELDS = """\
string robot_from
builtin_interfaces/Time stamp_from
string robot_to
builtin_interfaces/Time stamp_to
geometry_msgs/PoseWithCovariance pose
bool retract
"""
NANOSECONDS = 10**9
# Of a quaternion's length. Anything further from 1 was never meant as a rotation.
_LENGTH_ERROR = 0.01
# Where our twists' axes stand among those of SE(3), and those among x, y, z, roll, pitch and yaw.
_IN_SE3, _IN_ROS = {SE2: [3, 4, 2], SE3: [0, 1, 2, 3, 4, 5]}, np.array([3, 4, 5, 0, 1, 2])


def nanoseconds_of(stamp: Any) -> int:
    return int(stamp.sec) * NANOSECONDS + int(stamp.nanosec)


def stamp_of(nanoseconds: int) -> Fields:
    return dict(zip(("sec", "nanosec"), divmod(nanoseconds, NANOSECONDS), strict=True))


def numbers_of(pose: Any) -> Array:
    """[7] x y z qx qy qz qw, of a `Pose` or a `Transform`."""
    is_pose = hasattr(pose, "position")
    p, q = (pose.position, pose.orientation) if is_pose else (pose.translation, pose.rotation)
    return np.array([p.x, p.y, p.z, q.x, q.y, q.z, q.w], np.float64)


def element_of(group: Group, pose: Any) -> Array:
    """In SE(2), the position on the ground and the yaw."""
    if not np.isfinite(numbers := numbers_of(pose)).all():
        raise InputError("the pose holds NaN or infinity.")
    if abs((length := np.linalg.norm(numbers[3:])) - 1) > _LENGTH_ERROR:
        raise InputError(f"the quaternion has the length {length:.3g}, and not 1.")
    return group.from_rigid(SE3.unpack(torch.from_numpy(numbers))).numpy()


def pose_of(group: Group, element: Array, parts: str = "position orientation") -> Fields:
    """A `Pose`, or with the `parts` of one, a `Transform`."""
    numbers = SE3.pack(group.to_rigid(torch.from_numpy(element))).tolist()
    fields = zip(parts.split(), (numbers[:3], numbers[3:]), strict=True)
    return {name: dict(zip("xyzw", values, strict=False)) for name, values in fields}


def covariance_of(group: Group, pose: Array, entries: Any) -> Array | None:
    """Of our twist at `pose`, from a `PoseWithCovariance`, whose axes are the parent frame's.

    None if it is marked as unknown, by a negative or a NaN. Zeros are left to the caller.
    """
    axes = _IN_ROS[_IN_SE3[group]]
    matrix, turn = np.reshape(entries, (6, 6)).astype(np.float64), _to_parent(group, pose)
    if not np.isfinite(matrix[np.ix_(axes, axes)]).all() or (matrix.diagonal() < 0).any():
        return None
    return turn.T @ matrix[np.ix_(axes, axes)] @ turn


def covariance_in_twist_order(group: Group, entries: Any) -> Array:
    """From the 36 entries of one of GTSAM's in SE(3)."""
    return np.reshape(entries, (6, 6)).astype(np.float64)[np.ix_(*[_IN_SE3[group]] * 2)]


def with_covariance(group: Group, pose: Array, covariance: Array) -> Fields:
    """A `PoseWithCovariance`."""
    matrix, axes, turn = np.zeros((6, 6)), _IN_ROS[_IN_SE3[group]], _to_parent(group, pose)
    matrix[np.ix_(axes, axes)] = turn @ covariance @ turn.T
    return {"pose": pose_of(group, pose), "covariance": matrix.ravel().tolist()}


def _to_parent(group: Group, pose: Array) -> Array:
    """[dof, dof] turns a twist from the pose's axes into its parent's."""
    rotation = pose.copy()
    rotation[:-1, -1] = 0
    return group.adjoint(torch.from_numpy(rotation)).numpy()
