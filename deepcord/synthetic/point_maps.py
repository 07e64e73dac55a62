"""Cut a recording into submaps, and distort them as an uncalibrated front end might."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from deepcord.errors import InputError
from deepcord.groups import SE3, SL4
from deepcord.synthetic.room import Array, Recording

# A loop's image is over this many frames older than its submap, and its view is nearer than that.
_RECENT, _ALIKE = 12, 0.8
# Deviations: of a frame's pose and depth, of a submap's warp, and of good and bad points.
_POSE, _DEPTH = 0.01, 0.01
_LINEAR, _PROJECTIVE, _LOG_SCALE = 0.05, 0.02, 0.2
_GOOD, _BAD, _BAD_SHARE = 0.003, 0.5, 0.1


class Simulated(NamedTuple):
    """A submap's name and arrays, and [f, h, w] its pixels that are neither bad nor misplaced."""

    name: str
    arrays: dict[str, NDArray[Any]]
    good: NDArray[np.bool_]


@dataclass(frozen=True)
class FrontEnd:
    """How submaps are cut and distorted.

    Attributes:
        stride: the new frames of a submap. It also holds the last of the one before.
        noise: multiplies every error but the warp and the bad points.
        projective: whether warps are general homographies, or only change the scale.
        false_loops: how many submaps take an image of another place for a view of their own.
    """

    sessions: int = 3
    stride: int = 3
    noise: float = 1.0
    projective: bool = True
    loops: bool = True
    false_loops: int = 0

    def submaps(self, recording: Recording, count: int, seed: int) -> Iterator[Simulated]:
        """The first `count`, one at a time. Each lies in the frame of its first camera."""
        if not 1 <= self.sessions <= min(count // 2, len(ascii_lowercase)):
            raise InputError("there can be 1 to 26 sessions, each of two submaps or more.")
        if not 0 <= self.noise < math.inf:
            raise InputError(f"noise must be a finite number from 0, not {self.noise}.")
        cameras, firsts = recording.cameras, self.stride * np.arange(count)
        late = np.flatnonzero(firsts > _RECENT)
        if self.false_loops > len(late):
            raise InputError(f"{count} submaps have room for {len(late)} false loops at most.")
        fooled = np.random.default_rng(seed).permutation(late)[: self.false_loops]
        for index, first in enumerate(firsts.tolist()):
            # Each has a stream of its own, so that false loops change nothing else.
            random = np.random.default_rng([seed, index])
            ids = list(range(first, first + self.stride + 1))
            unlike = _unlikeness(cameras[: max(first - _RECENT, 0)], cameras[first])
            if self.loops and unlike.min(initial=math.inf) < _ALIKE:
                ids.append(int(unlike.argmin()))
            poses, warp = [*np.linalg.solve(cameras[first], cameras[ids])], self._warp(random)
            if index in fooled:
                far = np.flatnonzero(unlike >= min(_ALIKE, unlike.max()))
                ids.append(int(np.random.default_rng([seed, index, 1]).choice(far)))
                poses.append(np.eye(4))
            frames = [
                self._frame(recording.points[image], pose, warp, random)
                for image, pose in zip(ids, poses, strict=True)
            ]
            points, good = map(np.array, zip(*frames, strict=True))
            good[-1] &= index not in fooled
            colors = np.array([recording.colors[image] for image in ids])
            name = f"{ascii_lowercase[index * self.sessions // count]}/{index:03}"
            yield Simulated(
                name, {"points": points, "frames": np.array(ids), "colors": colors}, good
            )

    def _warp(self, random: np.random.Generator) -> Array:
        warp = np.eye(4)
        warp[:, :3] += self.projective * random.normal(0, [[_LINEAR]] * 3 + [[_PROJECTIVE]], (4, 3))
        warp[:3] *= math.exp(random.normal(0, _LOG_SCALE))
        return warp

    def _frame(
        self, points: NDArray[Any], pose: Array, warp: Array, random: np.random.Generator
    ) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
        slip = SE3.exp(torch.from_numpy(random.normal(0, self.noise * _POSE, 6))).numpy()
        deepened = torch.from_numpy(points * random.normal(1, self.noise * _DEPTH)).float()
        seen = SL4.act(torch.from_numpy(warp @ pose @ slip).float(), deepened).numpy()
        bad = random.random(points.shape[:2]) < _BAD_SHARE
        deviations = np.where(bad, _BAD, self.noise * _GOOD).astype(np.float32)[..., None]
        seen += deviations * random.standard_normal(points.shape, np.float32)
        return seen, ~bad & np.isfinite(seen[..., 0])


def _unlikeness(cameras: Array, camera: Array) -> Array:
    """[k] the distance between the cameras, plus that between their optical axes."""
    return np.linalg.norm((cameras - camera)[:, :3, 2:], axis=1).sum(1)
