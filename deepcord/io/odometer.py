"""From the absolute poses that odometry gives to the steps between keyframes."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch

from deepcord.costs.kinds.base import turning_axes
from deepcord.errors import InputError
from deepcord.graph.checks import Array
from deepcord.groups import Group


class Reading(NamedTuple):
    """A pose in the odometry frame, and its time in seconds if that is known."""

    key: int
    pose: Array
    stamp: float | None = None


class Odometer(NamedTuple):
    """One robot's odometry, since its frame began.

    Attributes:
        keyframe, latest: the last reading that became a pose, and the last of all.
        spread: the covariance of the way between the two, or None if some step had none.
    """

    keyframe: Reading
    latest: Reading
    spread: Array | None

    @classmethod
    def at(cls, keyframe: Reading, dof: int) -> "Odometer":
        return cls(keyframe, keyframe, np.zeros((dof, dof)))

    def after(self, group: Group, reading: Reading, covariance: Array | None) -> "Odometer":
        """`covariance` is that of the step from the latest reading."""
        if covariance is None or self.spread is None:
            return self._replace(latest=reading, spread=None)
        poses = (torch.from_numpy(each.pose) for each in (reading, self.latest))
        carry = group.transport(*poses).numpy()
        return self._replace(latest=reading, spread=carry @ self.spread @ carry.T + covariance)

    def step(self, group: Group) -> Array:
        """From the keyframe to the latest reading."""
        poses = (torch.from_numpy(each.pose) for each in (self.keyframe, self.latest))
        return group.between(*poses).numpy()


class Spacing(NamedTuple):
    """A reading is a keyframe once it is so far from the last one, or has turned so many radians.

    With neither, every reading is.
    """

    distance: float | None = None
    angle: float | None = None

    def checked(self) -> "Spacing":
        for name, value in self._asdict().items():
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"keyframe_{name} must be a number above 0, not {value!r}.")
        return self

    def is_reached_by(self, group: Group, step: Array) -> bool:
        if self == Spacing():
            return True
        twist, turning = group.log_or_nan(torch.from_numpy(step)), turning_axes(group)
        distance, angle = (float(twist[axes].norm()) for axes in (~turning, turning))
        return not (distance < (self.distance or math.inf) and angle < (self.angle or math.inf))
