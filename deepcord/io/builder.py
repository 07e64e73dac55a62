"""Build a graph for the full model, one measurement at a time."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepcord.costs.kinds import Kind
from deepcord.costs.kinds.base import shifts
from deepcord.costs.kinds.custom import Custom
from deepcord.graph import FactorGraph, checks
from deepcord.groups import Group
from deepcord.io.collected import Collected
from deepcord.io.intake import Intake, Measurement, Role, checked_key, checked_number
from deepcord.io.merge import merge
from deepcord.io.records import KeyedPoses, Records
from deepcord.io.repeats import Repeats


class GraphBuilder(Intake):
    """Collects measurements between poses and landmarks, which it knows by integer keys.

        builder = deepcord.GraphBuilder("SE2")
        builder.add_between(0, 1, step, covariance)
        builder.add_sighting(1, 100, [2.0, 0.5], 0.01)
        graph = builder.build()

    A key is a landmark unless it measures something, has its rotation measured, or was given to
    `add_pose`. Every factor takes a `covariance`, or else an `information`, which may be singular.
    Either is a matrix, its diagonal, or one number for the whole diagonal. With neither, `solve`
    estimates the noise. A measurement that is refused changes nothing. A closure or a pose of
    odometry that comes again counts once.
    """

    def __init__(self, group: Group | str) -> None:
        super().__init__(group)
        self._entries: dict[Kind, dict[int, Measurement]] = defaultdict(dict)
        self._closures = Repeats(self._group)
        self._poses: dict[int, Tensor] = {}
        self._points: dict[int, Tensor] = {}
        self._fixed: set[int] = set()
        self._is_pose: dict[int, bool] = {}
        self._count = 0

    def add_pose(self, key: int, pose: ArrayLike, *, fixed: bool = False) -> None:
        """An estimate, which sets the frame of the solution. A `fixed` pose stays there."""
        self._poses[checked_key(key)] = torch.from_numpy(self._element(pose))
        self._fixed |= {key} if fixed else set()

    def add_landmark(self, key: int, point: ArrayLike, *, fixed: bool = False) -> None:
        """As `add_pose`."""
        self._points[checked_key(key)] = shifts(self._group, self._vector(point, "point"))[0]
        self._fixed |= {key} if fixed else set()

    def retract(self, *numbers: int) -> None:
        """Take back the measurements for which the `add_` methods gave these numbers."""
        for number in [checked_number(each, self._count) for each in numbers]:
            for entries in self._entries.values():
                entries.pop(number, None)

    def build(self, robots: Mapping[int, Any] | None = None) -> FactorGraph:
        """`robots` names each pose's robot. Without it, symbol keys do, as in a file."""
        graph = merge([self.records(Path("the builder"))], full=True)
        if robots is None:
            return graph
        listed = checks.per_node(robots, graph.keys[: graph.pose_count], "robots")
        names, owners = np.unique(listed, return_inverse=True)
        return replace(graph, robots=graph.with_anchors(owners), robot_names=tuple(map(str, names)))

    def records(self, path: Path) -> Records:
        """What a file at `path` with these measurements would say."""
        group, collected = self._group, Collected(self._group)
        for kind, entries in (each for each in self._entries.items() if each[1]):
            measured = torch.from_numpy(np.array([each.measured for each in entries.values()]))
            if isinstance(kind, Custom):
                rows = torch.arange(len(measured), dtype=measured.dtype)[:, None]
                kind, measured = replace(kind, data=measured), kind.elements(group, rows)
            _collect(collected, kind, measured, entries)
        stamps = {key: each.stamp for key, (_, each) in self._readings.items()}
        return collected.records(
            path,
            fixed=tuple(self._fixed),
            vertices=_keyed(self._poses),
            points=_keyed(self._points),
            nanoseconds={key: round(x * 1e9) for key, x in stamps.items() if x is not None},
        )

    def _take(self, measurement: Measurement) -> int:
        kind, first, second, *_ = measurement
        if measurement.role is Role.CLOSURE:
            if earlier := self._closures.of(*measurement.content):
                return earlier[0]
            self._closures.add(*measurement.content, self._count)
        if measurement.role is not Role.ORIGIN:
            self._entries[kind][self._count] = measurement
        self._count += 1
        for key, is_pose in ((first, first != second), (second, kind.reads_rotation)):
            self._is_pose[key] = is_pose or self._is_pose.get(key, False)
        return self._count - 1

    def _is_landmark(self, key: int) -> bool:
        only_seen = not self._is_pose.get(key, True) and key not in self._poses
        return key in self._points or only_seen


def _collect(
    collected: Collected, kind: Kind, measured: Tensor, entries: dict[int, Measurement]
) -> None:
    _, firsts, seconds, _, information, guessed, roles, _ = zip(*entries.values(), strict=True)
    collected.guessed_noise |= any(guessed)
    ends, noise = np.array([firsts, seconds], np.uint64).T, torch.from_numpy(np.array(information))
    collected.add(kind, ends, measured, noise, [*entries], np.equal(roles, Role.CLOSURE))


def _keyed(elements: dict[int, Tensor]) -> KeyedPoses | None:
    if not elements:
        return None
    return KeyedPoses(np.array([*elements], dtype=np.uint64), torch.stack([*elements.values()]))
