"""Read JRL, the JSON Robot Log of COSMO-Bench: one object that holds a whole team."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.groups import SE2, SE3, Group
from deepcord.io.information import chordal_weights
from deepcord.io.records import KeyedPoses, Records
from deepcord.io.tally import tally
from deepcord.io.text import LARGEST, Text, read_text

POSE_TYPES = {SE2: "Pose2", SE3: "Pose3"}
_LABELS = ("outlier_factors", "potential_outlier_factors")
_FACTOR_TYPES = {
    f"{kind}Factor{name}": group
    for group, name in POSE_TYPES.items()
    for kind in ("Between", "Prior")
}


@dataclass(frozen=True)
class _Factor:
    """A between factor, or a prior with both ends equal. `place` is (entry, index in it)."""

    place: tuple[int, int]
    stamp: int
    group: Group
    ends: tuple[int, int]
    packed: list[float]
    covariance: list[float]


def is_jrl(text: Text) -> bool:
    return next(filter(str.strip, text.lines), "").lstrip().startswith("{")


def read_jrl(text: Text) -> list[Records]:
    """Each robot's pose factors, values and times. Outlier labels are not read."""
    log = _parsed(text)
    factors, skipped = _factors(text.path, log)
    groups = {factor.group for listed in factors.values() for factor in listed}
    if len(groups) != 1:
        found = (
            "both 2D and 3D factors" if groups else f"no pose factors ({tally(skipped) or 'none'})"
        )
        raise InputError(f"{text.path} holds {found}. Give factors on either Pose2 or Pose3.")
    group = groups.pop()
    estimates = _values(text.path, log, "initialization", group, skipped)
    truths = _values(text.path, log, "groundtruth", group, skipped)
    times = _times(log, factors)
    left_out = f"{text.path}: items that cannot be used were left out: {tally(skipped)}."
    records: list[Records] = []
    for robot in dict.fromkeys([*factors, *estimates, *truths]):
        listed = factors.get(robot, [])
        information, weights = _noise(text.path, robot, group, listed)
        records.append(
            Records(
                path=text.path,
                group=group,
                edges=np.array([factor.ends for factor in listed], dtype=np.uint64).reshape(-1, 2),
                measurements=_unpacked(group, [factor.packed for factor in listed]),
                weights=weights,
                information=information,
                vertices=estimates.get(robot),
                truth=truths.get(robot),
                nanoseconds={} if records else times,
                robot=robot,
                unread=("the outlier labels",) if any(map(log.get, _LABELS)) else (),
                warnings=(left_out,) if skipped else (),
            )
        )
    return records


def outlier_labels(path: str | PathLike[str], graph: FactorGraph) -> NDArray[np.bool_]:
    """[m] the edges of `graph` that the file lists as outliers. For evaluation only."""
    text = read_text(Path(path))
    log = _parsed(text)
    if "outlier_factors" not in log:
        raise InputError(f"{path} has no outlier_factors. Use a file with labels.")
    rows = defaultdict(list)
    ends = graph.keys[graph.factors.edges.numpy()]
    ends[graph.priors, 0] = ends[graph.priors, 1]
    for row, pair in enumerate(ends.tolist()):
        rows[tuple(pair)].append(row)
    labels = np.zeros(graph.edge_count, dtype=bool)
    for robot, factors in _factors(text.path, log)[0].items():
        with _reading(text.path, "outlier_factors"):
            places = {tuple(place) for place in log["outlier_factors"].get(robot) or []}
        for factor in (factor for factor in factors if factor.place in places):
            # Two edges can join the same nodes, so the measurement tells them apart.
            measurement = _unpacked(factor.group, [factor.packed])[0]
            for row in rows[factor.ends] if factor.group is graph.group else []:
                labels[row] |= torch.allclose(graph.factors.measurements[row], measurement)
    return labels


def swap_blocks(group: Group, matrices: Tensor) -> Tensor:
    """Between GTSAM's order and g2o's. They differ in 3D, where GTSAM puts rotation first."""
    return matrices.roll((3, 3), (1, 2)) if group is SE3 else matrices


def _parsed(text: Text) -> dict[str, Any]:
    try:
        log = json.loads("\n".join(text.lines))
    except json.JSONDecodeError as error:
        message = f"invalid JSON at column {error.colno}: {error.msg}. Export the file again."
        raise text.error(error.lineno, message) from None
    except (ValueError, RecursionError):
        raise InputError(f"{text.path} nests too deeply or has a huge number. Check it.") from None
    if not isinstance(log, dict) or not isinstance(log.get("measurements"), dict):
        raise InputError(
            f"{text.path} is JSON with no 'measurements' by robot. Give a JRL dataset."
        )
    return log


@contextmanager
def _reading(path: Path, place: str) -> Iterator[None]:
    """Turn a missing or misshapen field into an error that says where it is."""
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path}, {place}: the field {error} is missing. Add it.") from None
    except ValueError as error:
        raise InputError(f"{path}, {place}: {error}. Correct it.") from None
    except (TypeError, AttributeError, OverflowError):
        raise InputError(f"{path}, {place}: a field has the wrong type. Correct it.") from None


def _factors(path: Path, log: dict[str, Any]) -> tuple[dict[str, list[_Factor]], Counter[str]]:
    factors: dict[str, list[_Factor]] = {}
    skipped: Counter[str] = Counter()
    for robot, entries in log["measurements"].items():
        if not (robot.isprintable() and isinstance(entries, list | None)):
            raise InputError(f"{path}: 'measurements' must map robots' letters to lists. Check it.")
        factors[robot] = []
        for number, entry in enumerate(entries or []):
            with _reading(path, f"robot {robot}, entry {number}"):
                for index, item in enumerate(entry.get("measurements") or []):
                    if item["type"] in _FACTOR_TYPES:
                        stamp = _whole(entry["stamp"], "stamp")
                        factors[robot].append(_factor(item, (number, index), stamp))
                    else:
                        skipped[str(item["type"])] += 1
    return factors, skipped


def _factor(item: dict[str, Any], place: tuple[int, int], stamp: int) -> _Factor:
    group = _FACTOR_TYPES[item["type"]]
    if item["type"].startswith("Prior"):
        ends, pose = (_whole(item["key"], "key"),) * 2, item["prior"]
    else:
        ends, pose = (
            (_whole(item["key1"], "key1"), _whole(item["key2"], "key2")),
            item["measurement"],
        )
        if ends[0] == ends[1]:
            raise ValueError("a factor joins a node to itself")
    covariance = _numbers(item["covariance"], group.dof**2, "covariance")
    return _Factor(place, stamp, group, ends, _packed(group, pose), covariance)


def _whole(value: Any, name: str) -> int:
    if type(value) is not int or not 0 <= value < 2**64:
        raise ValueError(f"{name} must be a whole number from 0 to 2**64 - 1")
    return value


def _numbers(values: Any, count: int, name: str) -> list[float]:
    if len(values) != count or not all(
        type(x) in (int, float) and abs(x) < LARGEST for x in values
    ):
        raise ValueError(f"{name} must be {count} finite numbers")
    return [float(value) for value in values]


def _packed(group: Group, pose: dict[str, Any]) -> list[float]:
    if group is SE2:
        return _numbers([pose["x"], pose["y"], pose["theta"]], 3, "x, y and theta")
    w, *vector = _numbers(pose["rotation"], 4, "rotation")
    if max(map(abs, [w, *vector])) < 1e-100:
        raise ValueError("the quaternion is zero")
    return [*_numbers(pose["translation"], 3, "translation"), *vector, w]


def _unpacked(group: Group, rows: Sequence[list[float]]) -> Tensor:
    return group.unpack(torch.tensor(rows, dtype=torch.float64)) if rows else group.identity(0)


def _noise(path: Path, robot: str, group: Group, factors: list[_Factor]) -> tuple[Tensor, Tensor]:
    """The factors' information matrices in g2o's order, and their weights."""
    flat = torch.tensor([factor.covariance for factor in factors], dtype=torch.float64)
    covariances = swap_blocks(group, flat.view(-1, group.dof, group.dof))
    inverses, singular = torch.linalg.inv_ex(covariances)
    information = (inverses + inverses.mT) / 2
    weights = chordal_weights(group, information)
    usable = (weights.isfinite() & (weights > 0)).all(1) & information.isfinite().all((1, 2))
    if len(bad := (~usable | (singular != 0)).nonzero()):
        raise InputError(
            f"{path}, robot {robot}, entry {factors[int(bad[0])].place[0]}: a covariance is not "
            "positive definite. Write the full matrix by rows, or remove the factor."
        )
    return information, weights


def _owns(robot: str, key: int) -> bool:
    return robot == chr(key >> 56)


def _values(
    path: Path, log: dict[str, Any], section: str, group: Group, skipped: Counter[str]
) -> dict[str, KeyedPoses]:
    """Each robot's poses. Robots also list their neighbours' poses, and the owner's copy wins."""
    chosen: dict[int, tuple[str, list[float]]] = {}
    with _reading(path, section):
        for robot, values in (log.get(section) or {}).items():
            if isinstance(values, dict):
                values = [{"key": int(key), **value} for key, value in values.items()]
            for value in values or []:
                if value["type"] != POSE_TYPES[group]:
                    skipped[str(value["type"])] += 1
                elif (key := _whole(value["key"], "key")) not in chosen or _owns(robot, key):
                    chosen[key] = robot, _packed(group, value)
    by_robot: defaultdict[str, dict[int, list[float]]] = defaultdict(dict)
    for key, (robot, packed) in chosen.items():
        by_robot[robot][key] = packed
    return {
        robot: KeyedPoses(np.array([*rows], dtype=np.uint64), _unpacked(group, [*rows.values()]))
        for robot, rows in by_robot.items()
    }


def _times(log: dict[str, Any], factors: dict[str, list[_Factor]]) -> dict[int, int]:
    """A pose dates from the first entry of its own robot that names it, or else of any robot.

    A robot with one entry for each pose is read in step, which also dates a first pose that has
    no prior and so an empty entry.
    """
    mentions = [
        (not _owns(robot, key), factor.stamp, key)
        for robot, listed in factors.items()
        for factor in listed
        for key in factor.ends
    ]
    times = {key: stamp for _, stamp, key in sorted(mentions, reverse=True)}
    for robot, entries in log["measurements"].items():
        own = sorted(key for key in times if _owns(robot, key))
        stamps = [entry.get("stamp") for entry in entries or []]
        if len(own) == len(stamps) and all(type(t) is int and 0 <= t < 2**64 for t in stamps):
            times.update({key: min(times[key], t) for key, t in zip(own, stamps, strict=True)})
    return times
