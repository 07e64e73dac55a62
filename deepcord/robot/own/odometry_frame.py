"""Where the robot's present odometry frame lies in the team's."""

import numpy as np

from deepcord.io.odometer import Reading
from deepcord.robot.arrays import Array
from deepcord.robot.geometry import Geometry
from deepcord.robot.own.trajectory import Trajectory


def odometry_to_team(
    geometry: Geometry, trajectory: Trajectory, keyframe: Reading | None, ended: int
) -> Array:
    """[size, size] from the newest `keyframe` that odometry has given in the present frame.

    Without one, the frame counts from the identity at the first pose after the key `ended`.
    """
    table = trajectory.table
    if not len(table):
        return geometry.identity(1)[0]
    if keyframe is not None:
        row, in_odometry = trajectory.rows[keyframe.key], keyframe.pose
    else:
        row = len(table) - 1
        origin = min(int(np.searchsorted(table["keys"], np.uint64(ended), side="right")), row)
        in_odometry = geometry.between(*table["odometry"][[origin, row]])
    return np.asarray(table["estimates"][row] @ geometry.inverse(in_odometry))
