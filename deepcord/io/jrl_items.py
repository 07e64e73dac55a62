"""JRL's single factors and values. What is wrong with one raises ValueError or KeyError."""

import math
from dataclasses import dataclass
from typing import Any

from deepcord.costs.kinds import BEARING, POSE, POSITION, RANGE, Kind
from deepcord.groups import SE2, SE3, Group
from deepcord.io.text import LARGEST

POSE_TYPES, POINT_TYPES = {SE2: "Pose2", SE3: "Pose3"}, {SE2: "Point2", SE3: "Point3"}
# Sections that list factors by robot: those known to be false, and those that may be.
OUTLIERS = "outlier_factors"
POTENTIAL_OUTLIERS = "potential_outlier_factors"


@dataclass(frozen=True)
class FactorType:
    group: Group
    kind: Kind
    is_prior: bool
    on_point: bool


FACTOR_TYPES = {
    name: FactorType(group, *shape)
    for group, d in ((SE2, 2), (SE3, 3))
    for name, shape in {
        f"BetweenFactorPose{d}": (POSE, False, False),
        f"PriorFactorPose{d}": (POSE, True, False),
        f"PriorFactorPoint{d}": (POSITION, True, True),
        f"RangeFactorPose{d}": (RANGE, False, False),
        f"RangeFactor{d}D": (RANGE, False, True),
        f"BearingRangeFactorPose{d}": (BEARING, False, False),
        f"BearingRangeFactor{d}D": (BEARING, False, True),
    }.items()
}


@dataclass(frozen=True)
class Item:
    """A factor, with both ends equal if it is a prior. `place` is (entry, index in it)."""

    place: tuple[int, int]
    stamp: int
    group: Group
    kind: Kind
    ends: tuple[int, int]
    values: list[float]
    covariance: list[float]


def read_item(item: dict[str, Any], place: tuple[int, int], stamp: int) -> Item:
    shape = FACTOR_TYPES[item["type"]]
    if shape.is_prior:
        ends, measured = (whole(item["key"], "key"),) * 2, item["prior"]
    else:
        ends = whole(item["key1"], "key1"), whole(item["key2"], "key2")
        measured = item["measurement"]
        if ends[0] == ends[1]:
            raise ValueError("a factor joins a node to itself")
    group, kind = shape.group, shape.kind
    covariance = _numbers(item["covariance"], kind.rows(group) ** 2, "covariance")
    return Item(place, stamp, group, kind, ends, read_value(group, kind, measured), covariance)


def read_value(group: Group, kind: Kind, value: Any) -> list[float]:
    """A JRL value as the numbers that `Kind.values` would give for it."""
    if kind is RANGE:
        (distance,) = _numbers([value["value"] if isinstance(value, dict) else value], 1, "a range")
        if distance < 0:
            raise ValueError("a range is negative")
        return [distance]
    if kind is POSITION:
        return _fields(value, "xyz"[: group.space_dim])
    if kind is BEARING:
        (distance,) = read_value(group, RANGE, value["range"])
        aim = _fields(value["bearing"], ["theta"] if group is SE2 else "ijk")
        aim = [math.cos(aim[0]), math.sin(aim[0])] if group is SE2 else aim
        if not (distance and any(aim)):
            raise ValueError("a bearing or its range is zero")
        return [distance * part / math.hypot(*aim) for part in aim]
    if group is SE2:
        return _fields(value, ["x", "y", "theta"])
    w, *vector = _numbers(value["rotation"], 4, "rotation")
    if max(map(abs, [w, *vector])) < 1e-100:
        raise ValueError("the quaternion is zero")
    return [*_numbers(value["translation"], 3, "translation"), *vector, w]


def written_value(group: Group, kind: Kind, values: list[float]) -> dict[str, Any]:
    """The inverse of `read_value`."""
    if kind is RANGE:
        return {"type": "Scalar", "value": values[0]}
    if kind is POSITION:
        return {"type": POINT_TYPES[group], **dict(zip("xyz", values, strict=False))}
    if kind is BEARING:
        distance = math.hypot(*values)
        bearing = {"type": "Rot2", "theta": math.atan2(values[1], values[0])}
        if group is SE3:
            bearing = {"type": "Unit3"} | {
                n: x / distance for n, x in zip("ijk", values, strict=True)
            }
        reach = written_value(group, RANGE, [distance])
        return {"type": "BearingRange", "bearing": bearing, "range": reach}
    if group is SE2:
        return {"type": "Pose2", **dict(zip(("x", "y", "theta"), values, strict=True))}
    return {"type": "Pose3", "rotation": [values[6], *values[3:6]], "translation": values[:3]}


def whole(value: Any, name: str) -> int:
    if type(value) is not int or not 0 <= value < 2**64:
        raise ValueError(f"{name} must be a whole number from 0 to 2**64 - 1")
    return value


def _fields(value: dict[str, Any], names: str | list[str]) -> list[float]:
    return _numbers([value[name] for name in names], len(names), ", ".join(names))


def _numbers(values: Any, count: int, name: str) -> list[float]:
    # A NaN makes the sum NaN, which fails the comparison.
    if (
        len(values) != count
        or {*map(type, values)} - {int, float}
        or not sum(map(abs, values)) < LARGEST
    ):
        raise ValueError(
            f"{name} must be {'a finite number' if count == 1 else f'{count} finite numbers'}"
        )
    return [*map(float, values)]
