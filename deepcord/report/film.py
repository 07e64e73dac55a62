"""The page of a replay, on which a slider moves through the robots' estimates."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord.graph.alignment import rigidly_aligned
from deepcord.report.arrays import encoded, evenly_spaced
from deepcord.report.page import for_display, page

FILM_VERSION = 2

_POSE_LIMIT, _POINT_LIMIT, _MEETING_LIMIT = 3000, 450_000, 20_000
_SCRIPTS = ("common.js", "viewer.js", "map.js", "charts.js", "film.js")


class Film:
    """Takes a shot of the team every second, and keeps as much of each as a page can hold.

    Args:
        owners: [n] each pose's robot.
        truth: [n, space_dim] the positions that every shot is laid over.
        seconds: about how many shots there will be.
    """

    def __init__(self, owners: NDArray[np.int64], truth: Tensor, seconds: float) -> None:
        self._owners, self._truth = owners, truth - truth.mean(0)
        self._drawn = np.argsort(owners, kind="stable")[evenly_spaced(len(owners), _POSE_LIMIT)]
        self._interval = math.ceil(seconds * len(self._drawn) / _POINT_LIMIT)
        self._born = np.full(len(self._drawn), np.inf)
        self._firsts = self._last = np.full((len(self._drawn), 2), np.nan)
        self._frames: list[NDArray[np.float64]] = []
        self._errors: list[float] = []

    def shoot(self, error: float, nodes: NDArray[np.int64], positions: Tensor) -> None:
        """The next second: the poses that are known, and where their owners have them."""
        frame, second = np.full(self._truth.shape, np.nan), len(self._errors)
        if len(nodes) and positions.isfinite().all():
            frame[nodes] = rigidly_aligned(positions, self._truth[nodes]).numpy()
        self._last = frame[self._drawn, :2]
        new = np.isfinite(self._last[:, 0]) & np.isinf(self._born)
        self._born[new], self._firsts[new] = second, self._last[new]
        self._frames += [self._last] * (second % self._interval == 0)
        self._errors.append(error)

    def page(self, summary: Mapping[str, Any]) -> str:
        longest = sorted(summary["meetings"], key=lambda each: each[2] - each[3])[:_MEETING_LIMIT]
        robots = self._owners[self._drawn]
        scene = {
            "origin": [0, 0],
            "layers": {"truth": encoded(self._truth[self._drawn, :2], "f4")},
            "landmarks": "",
            "edges": {},
            "offsets": np.searchsorted(robots, np.arange(self._owners.max() + 2)).tolist(),
            "joined": encoded(np.diff(robots, prepend=-1) == 0, "u1"),
        }
        data = {
            "format_version": FILM_VERSION,
            "summary": for_display({**summary, "meetings": longest}),
            "scene": scene,
            "interval": self._interval,
            "frames": encoded([*self._frames, self._last], "f4"),
            "firsts": encoded(self._firsts, "f4"),
            "born": encoded(self._born, "f4"),
            "errors": encoded(self._errors, "f4"),
        }
        return page("film.html", _SCRIPTS, data)
