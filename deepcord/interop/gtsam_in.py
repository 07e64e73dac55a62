"""From a GTSAM graph to ours."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from deepcord.costs.kinds import KINDS, REVERSED_POSE
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.graph.names import key_name
from deepcord.groups import SE2, SL4, Group
from deepcord.interop.differences import differences
from deepcord.interop.gtsam_values import TYPE_NAMES, Array, element_of, import_gtsam, insert_point
from deepcord.io.builder import GraphBuilder
from deepcord.io.intake import FIXED_INFORMATION, Intake, Measurement

_POSE_FACTOR = re.compile(rf"(Between|Prior)Factor({'|'.join(TYPE_NAMES.values())})")
_OTHER_FACTOR = re.compile(
    r"(RangeFactor|BearingFactor|BearingRangeFactor)(?:Pose[23]|[23]D)"
    r"|(PriorFactorPoint|PoseTranslationPrior|PoseRotationPrior)[23]D?|(GPSFactor(?:Arm)?)"
    r"|(RangeFactorWithTransform)(?:Pose[23]|[23]D)"
)
_ON_A_POSE = re.compile("Pose|GPS")
_EQUALITY = re.compile(rf"NonlinearEquality(Point[23]|{'|'.join(TYPE_NAMES.values())})")
_DROPPED_LOSS = (
    "have a robust loss. Each is either rejected, or counts with the cost of its Gaussian."
)


def from_gtsam(
    graph: Any, values: Any = None, *, robots: Mapping[int, Any] | None = None
) -> FactorGraph:
    """A `gtsam.NonlinearFactorGraph` under the full model, with `gtsam.Values` as its estimate.

    `robots` names each pose's robot. Without it, symbol keys do. A kind of factor that has no
    counterpart is an error, and so nothing is dropped. A robust noise model marks its factor
    as doubtful, so that it may be rejected even if it is odometry or a prior.
    """
    factors = _factors_of(graph)
    group, fixed = _group_of(factors), set[int]()
    builder, doubtful = GraphBuilder(group), list[bool]()
    for index, factor in factors.items():
        with _naming(index, factor):
            if _EQUALITY.fullmatch(type(factor).__name__):
                fixed.add(_equal_key(factor, values))
            else:
                _add(builder, group, factor)
                doubtful.append(_is_robust(factor))
    for key in [] if values is None else values.keys():
        _add_value(builder, group, values, key, key in fixed)
    built = builder.build(robots)
    if group is SL4:
        priors = torch.from_numpy(built.priors)
        kinds = built.factors.kind_indices.masked_fill(priors, KINDS.index(REVERSED_POSE))
        built = replace(built, factors=replace(built.factors, kinds=kinds))
    posed = [each.keys()[-1] for each in factors.values() if _ON_A_POSE.search(type(each).__name__)]
    if mistaken := set(posed) & set(built.landmark_keys.tolist()):
        raise InputError(
            f"no factor measures the rotation of the pose {key_name(min(mistaken))}. "
            "Give values with it."
        )
    warnings = (*built.warnings, *differences(built))
    if any(doubtful):
        built = replace(built, factors=replace(built.factors, doubtful=torch.tensor(doubtful)))
        warnings += (f"{sum(doubtful)} factors {_DROPPED_LOSS}",)
    return replace(built, warnings=warnings)


def measurements_of(group: Group, graph: Any, values: Any = None) -> list[Measurement]:
    """The factors of a `gtsam.NonlinearFactorGraph`, as a robot takes them one by one.

    A relative pose with a robust loss is a closure. An equality is a tight prior at its value.
    """
    listed = _Listed(group)
    for index, factor in _factors_of(graph).items():
        with _naming(index, factor):
            if (equality := _EQUALITY.fullmatch(type(factor).__name__)) is None:
                _add(listed, group, factor, _is_robust(factor))
                continue
            key = _equal_key(factor, values)
            add = listed.add_position_prior if "Point" in equality[1] else listed.add_prior
            add(key, getattr(values, f"at{equality[1]}")(key), information=FIXED_INFORMATION)
    return listed.measurements


class _Listed(Intake):
    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self.measurements: list[Measurement] = []

    def _take(self, measurement: Measurement) -> int:
        self.measurements.append(measurement)
        return len(self.measurements) - 1

    def _is_landmark(self, key: int) -> bool:
        return False


def _factors_of(graph: Any) -> dict[int, Any]:
    if not hasattr(graph, "nrFactors"):
        raise InputError("this needs a gtsam.NonlinearFactorGraph.")
    return {k: graph.at(k) for k in range(graph.size()) if graph.exists(k)}


@contextmanager
def _naming(index: int, factor: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"factor {index}, a {type(factor).__name__}: {error}") from None


def _equal_key(factor: Any, values: Any) -> int:
    """GTSAM does not show an equality's value, so the estimate must be that value."""
    key: int = factor.keys()[0]
    if values is None or not values.exists(key) or factor.unwhitenedError(values).any():
        raise InputError("the values do not meet it. Put its node at the value that it asks for.")
    return key


def _group_of(factors: Mapping[int, Any]) -> Group:
    names = {type(factor).__name__ for factor in factors.values()}
    types = {match[2] for name in names if (match := _POSE_FACTOR.fullmatch(name))}
    types = types or {"Pose2" if "2" in name else "Pose3" for name in names}
    if len(types) != 1:
        raise InputError(f"the graph must have poses of one type, not {sorted(types) or 'none'}.")
    return next(group for group, name in TYPE_NAMES.items() if name in types)


def _is_robust(factor: Any) -> bool:
    return isinstance(factor.noiseModel(), import_gtsam().noiseModel.Robust)


def _information_of(factor: Any) -> Array:
    noise = factor.noiseModel().noise() if _is_robust(factor) else factor.noiseModel()
    # GTSAM calls a model constrained from a deviation of 1e-8 down, and still weighs by it.
    if isinstance(noise, import_gtsam().noiseModel.Diagonal) and not noise.sigmas().all():
        raise InputError("its noise has a deviation of zero. Give it a small one, such as 1e-9.")
    information: Array = noise.information()
    return information


def _add(builder: Intake, group: Group, factor: Any, closure: bool = False) -> int:
    """The number that the factor gets. With `closure`, a relative pose is added as one."""
    name, keys = type(factor).__name__, list(factor.keys())
    match = _POSE_FACTOR.fullmatch(name) or _OTHER_FACTOR.fullmatch(name)
    if match is None:
        raise InputError("it has no counterpart here. Write it with GraphBuilder.add_factor.")
    first, last, weight = keys[0], keys[-1], dict[str, Any](information=_information_of(factor))
    match next(filter(None, match.groups())):
        case "Between":
            add = builder.add_closure if closure else builder.add_between
            return add(first, last, factor.measured(), **weight)
        case "Prior":
            return builder.add_prior(first, factor.prior(), **weight)
        case "PriorFactorPoint":
            return builder.add_position_prior(first, factor.prior(), **weight)
        case "PoseTranslationPrior":
            return builder.add_position_prior(first, factor.measured(), **weight)
        case "GPSFactor":
            return builder.add_position_prior(first, factor.measurementIn(), **weight)
        case "GPSFactorArm":
            fix = factor.measurementIn()
            arm = _error_at(group, factor) + fix
            return builder.add_position_prior(first, fix, lever_arm=arm, **weight)
        case "RangeFactorWithTransform":
            arm = _range_arm(group, factor)
            return builder.add_range(first, last, factor.measured(), lever_arm=arm, **weight)
        case "PoseRotationPrior":
            return builder.add_rotation_prior(first, factor.measured(), **weight)
        case "RangeFactor":
            return builder.add_range(first, last, factor.measured(), **weight)
        case "BearingFactor":
            return builder.add_bearing(first, last, _aim(group, factor.measured()), **weight)
        case _:
            aim, distance = _aim(group, factor.measured().bearing()), factor.measured().range()
            return builder.add_bearing(first, last, aim, distance=distance, **weight)


def _error_at(group: Group, factor: Any, target: Array | None = None) -> Array:
    """With the first pose at the identity, and any second node at the position `target`."""
    values, pose, keys = import_gtsam().Values(), np.eye(group.size), factor.keys()
    values.insert(keys[0], element_of(group, pose))
    if target is not None and "Pose" in type(factor).__name__:
        pose[:-1, -1] = target
        values.insert(keys[1], element_of(group, pose))
    elif target is not None:
        insert_point(values, keys[1], target)
    error: Array = factor.unwhitenedError(values)
    return error


def _range_arm(group: Group, factor: Any) -> Array:
    """GTSAM does not show it, so it follows from its distances to the origin and the axes' ends."""
    targets = np.eye(group.size, group.space_dim)
    squares = np.array([_error_at(group, factor, x)[0] + factor.measured() for x in targets]) ** 2
    return np.asarray((1 + squares[-1] - squares[:-1]) / 2)


def _aim(group: Group, bearing: Any) -> Array:
    return np.array([bearing.c(), bearing.s()] if group is SE2 else bearing.point3())


def _add_value(builder: GraphBuilder, group: Group, values: Any, key: int, fixed: bool) -> None:
    # GTSAM tells a value's type only by refusing the others.
    with suppress(RuntimeError):
        pose = getattr(values, f"at{TYPE_NAMES[group]}")(key)
        builder.add_pose(key, pose, fixed=fixed)
        return
    try:
        point = values.atPoint2(key) if group is SE2 else values.atPoint3(key)
        builder.add_landmark(key, point, fixed=fixed)
    except RuntimeError:
        raise InputError(
            f"the value of {key_name(key)} is neither a {group.name} pose nor a point."
        ) from None
