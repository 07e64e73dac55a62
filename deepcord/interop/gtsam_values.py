"""GTSAM's types for our groups."""

import math
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deepcord.errors import DeepCordError
from deepcord.groups import SE2, SE3, SL4, Group, Sim3

Array = NDArray[np.float64]

TYPE_NAMES = {SE2: "Pose2", SE3: "Pose3", Sim3: "Similarity3", SL4: "SL4"}


def import_gtsam() -> ModuleType:
    try:
        import gtsam
    except ImportError:
        raise DeepCordError("this needs GTSAM. Install it with: pip install gtsam") from None
    return gtsam


def matrix_of(group: Group, element: Any) -> Array:
    matrix: Array = element.matrix()
    return matrix / matrix[-1, -1] if group is Sim3 else matrix


def element_of(group: Group, matrix: Array) -> Any:
    gtsam = import_gtsam()
    if group is SE2:
        return gtsam.Pose2(*matrix[:2, 2], math.atan2(matrix[1, 0], matrix[0, 0]))
    if group is Sim3:
        scale = np.cbrt(np.linalg.det(matrix))
        return gtsam.Similarity3(matrix[:3, :3] / scale, matrix[:3, 3] / scale, scale)
    return getattr(gtsam, TYPE_NAMES[group])(matrix)


def insert_point(values: Any, key: int, point: Array) -> None:
    (values.insertPoint3 if len(point) == 3 else values.insert)(key, point)
