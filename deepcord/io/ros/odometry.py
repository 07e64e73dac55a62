"""What a stream of `nav_msgs/Odometry` says of its steps, its frames, and the times in between."""

from bisect import bisect_left
from collections import deque
from typing import NamedTuple

import numpy as np
import torch

from deepcord.errors import InputError
from deepcord.graph.checks import Array
from deepcord.groups import Group
from deepcord.io.odometer import Reading
from deepcord.io.ros.conventions import NANOSECONDS

# In metres a second. No robot is so fast, so its odometry has jumped.
_MOST_SPEED = 150.0
# Odometry was interrupted if it paused for so many usual gaps, and so many seconds.
_PAUSE_GAPS, _PAUSE_SECONDS = 3, 1.0
# It has then begun again if it is this much nearer to its origin than to where it was.
_NEARER = 0.5
# A covariance has grown if no direction's growth is below this share of its size, as rounding's is.
_LEAST_GROWTH = 1e-12
# The deviations of a step across an interruption: in metres, metres a metre, and radians.
_BRIDGE_SHIFT, _BRIDGE_SHARE, _BRIDGE_TURN = 0.1, 0.1, 0.1
_MOST_SAMPLES = 2**15


class Sample(NamedTuple):
    """One message. `covariance` is of the pose itself, and `keyframe` the last one up to it."""

    nanoseconds: int
    pose: Array
    covariance: Array | None
    frame: str | None
    keyframe: Reading | None = None


class Step(NamedTuple):
    """From the sample before, unless a new frame `begins`. `covariance` is None if unknown."""

    begins: bool
    covariance: Array | None


class Place(NamedTuple):
    """The robot at some time, as an `offset` from a keyframe.

    It was interpolated across `gap` seconds, and lies `detour` metres from the nearer sample.
    """

    key: int
    offset: Array
    gap: float = 0.0
    detour: float = 0.0


class Track:
    """The recent samples of the present odometry frame.

    Args:
        resumed: the last keyframe that an earlier process took, if its frame may go on.
        stated: whether that process had covariances for its steps.
    """

    def __init__(self, group: Group, resumed: Reading | None = None, stated: bool = False) -> None:
        self._group, self._samples = group, deque[Sample](maxlen=_MOST_SAMPLES)
        self._stated, self._usual = stated, 0
        self._last_step: Array | None = None
        if resumed is not None and resumed.stamp is not None:
            time = round(resumed.stamp * NANOSECONDS)
            self._samples.append(Sample(time, resumed.pose, None, None, resumed))

    @property
    def newest(self) -> Sample | None:
        return self._samples[-1] if self._samples else None

    def step_to(self, sample: Sample) -> Step:
        if (last := self.newest) is None:
            return Step(True, None)
        gap, growth = sample.nanoseconds - last.nanoseconds, self._growth(last, sample)
        distance = float(np.linalg.norm(sample.pose[:-1, -1] - last.pose[:-1, -1]))
        paused = gap > max(_PAUSE_GAPS * self._usual, _PAUSE_SECONDS * NANOSECONDS)
        interrupted = last.frame is None or (paused and self._usual > 0)
        at_origin = np.linalg.norm(sample.pose[:-1, -1]) < _NEARER * distance
        jumped = distance > _MOST_SPEED * max(gap / NANOSECONDS, 0.01)
        if last.frame not in (None, sample.frame) or jumped:
            return Step(True, None)
        if growth is not None:
            self._last_step, self._stated = growth, True
            return Step(False, growth)
        if interrupted and self._stated:
            shifts = [(_BRIDGE_SHIFT + _BRIDGE_SHARE * distance) ** 2] * 3
            variances = self._group.twist(*torch.tensor([[_BRIDGE_TURN**2] * 3, shifts]).double())
            return Step(bool(at_origin), np.diag(variances))
        return Step(bool(interrupted and at_origin), self._last_step)

    def append(self, sample: Sample) -> None:
        if (last := self.newest) is not None and last.frame is not None:
            self._usual = sample.nanoseconds - last.nanoseconds
        self._samples.append(sample)

    def recognise(self, key: int, sample: Sample) -> None:
        """A keyframe's message has come again, with the covariance that a restart has lost."""
        last = self.newest
        if last and last.frame is None and last.keyframe and last.keyframe.key == key:
            self._samples[-1] = sample._replace(keyframe=last.keyframe)

    def clear(self) -> None:
        self._samples.clear()

    def place_at(self, nanoseconds: int) -> Place:
        samples, group = self._samples, self._group
        after = bisect_left(samples, nanoseconds, key=lambda each: each.nanoseconds)
        if not 0 < after < len(samples) or (keyframe := samples[after - 1].keyframe) is None:
            raise InputError("its stamp is that of no keyframe, and of no recent odometry.")
        first, second = samples[after - 1], samples[after]
        gap, poses = (
            second.nanoseconds - first.nanoseconds,
            (keyframe.pose, first.pose, second.pose),
        )
        base, start, end = map(torch.from_numpy, poses)
        share = (nanoseconds - first.nanoseconds) / gap
        pose = group.retract(start, share * group.difference(start[None], end[None])[0])
        detour = min(share, 1 - share) * float((end - start)[:-1, -1].norm())
        return Place(keyframe.key, group.between(base, pose).numpy(), gap / NANOSECONDS, detour)

    def _growth(self, last: Sample, sample: Sample) -> Array | None:
        """Dead reckoning adds each step's covariance to the pose's. A constant one never grows."""
        if last.covariance is None or sample.covariance is None:
            return None
        carry = self._group.transport(*map(torch.from_numpy, (sample.pose, last.pose))).numpy()
        growth = sample.covariance - carry @ last.covariance @ carry.T
        growth, scales = (growth + growth.T) / 2, np.sqrt(sample.covariance.diagonal().clip(min=0))
        if not scales.all():
            return None
        least = np.linalg.eigvalsh(growth / np.outer(scales, scales))[0]
        return growth if least > _LEAST_GROWTH else None
