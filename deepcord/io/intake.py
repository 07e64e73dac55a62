"""The methods that take one measurement at a time, and check it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import IntEnum
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepcord.costs.information import covariances_of, inverted
from deepcord.costs.kinds import (
    BEARING,
    DIRECTION,
    MOUNTED_POSITION,
    MOUNTED_RANGE,
    MOUNTED_RANGES,
    POSE,
    POSITION,
    RANGE,
    Kind,
)
from deepcord.costs.kinds.base import turning_axes
from deepcord.costs.kinds.custom import Custom
from deepcord.errors import InputError
from deepcord.graph import checks
from deepcord.graph.checks import Array
from deepcord.graph.names import key_name
from deepcord.groups import Group, group_named
from deepcord.groups.affine import AffineGroup
from deepcord.io.keys import INDEX_BITS
from deepcord.io.odometer import Odometer, Reading, Spacing
from deepcord.io.repeats import ABSOLUTE, RELATIVE

Noise = ArrayLike | None
Ends = tuple[int, int]

# Of the prior by which a robot holds a fixed node.
FIXED_INFORMATION = 1e10
# Of a deviation of 0.1 on each axis, in metres and radians.
_GUESSED_INFORMATION = 100.0
# Between keyframes, a direction with no information has this times the largest variance.
_UNMEASURED = 1e12
_LATEST_STAMP = 2**63 / 1e9


class Information(NamedTuple):
    """`guessed` says that the caller gave none."""

    matrix: Array
    guessed: bool = False


class Role(IntEnum):
    """What the caller has said of a measurement. That of `ANY` other follows from its keys."""

    ANY = 0
    ODOMETRY = 1
    CLOSURE = 2
    ORIGIN = 3
    """No factor, but the first pose of an odometry frame."""


class Measurement(NamedTuple):
    """A checked factor. `measured` is a group element, or the data of a `Custom`.

    Attributes:
        guessed: whether it came without noise, for which `information` stands in.
        reading: what odometry has said of the second node.
    """

    kind: Kind
    first: int
    second: int
    measured: Array
    information: Array
    guessed: bool = False
    role: Role = Role.ANY
    reading: Reading | None = None

    @property
    def content(self) -> tuple[Kind, Ends, Array, Array]:
        """What `Repeats` know it by."""
        return self.kind, (self.first, self.second), self.measured, self.information


class Intake(ABC):
    """Every factor takes a `covariance`, or else an `information`, which may be singular. Either is
    a matrix, its diagonal, or one number for the whole diagonal. With neither, the noise is
    estimated. A pose is a matrix, its packed numbers, or GTSAM's type. Each method returns the
    measurement's number.
    """

    def __init__(self, group: Group | str, spacing: Spacing = Spacing()) -> None:  # noqa: B008
        self._group = group if isinstance(group, Group) else group_named(group)
        self._probed: dict[tuple[Callable[..., Tensor], int, bool], Custom] = {}
        self._spacing = spacing.checked()
        # By the top bits of their keys, the robots whose odometry frame has begun.
        self._odometers: dict[int, Odometer] = {}
        self._last_keys: dict[int, int] = {}
        self._readings: dict[int, tuple[int, Reading]] = {}

    @abstractmethod
    def _take(self, measurement: Measurement) -> int:
        """Keep it, and give its number. A prior names its node twice."""

    @abstractmethod
    def _is_landmark(self, key: int) -> bool:
        """Whether a user's own residual gets this node as a point."""

    def add_odometry(
        self,
        key: int,
        pose_in_odom: ArrayLike,
        covariance: Noise = None,
        stamp: float | None = None,
        *,
        information: Noise = None,
    ) -> int | None:
        """An absolute pose, with the noise of the step from the one before. Keys must ascend.

        `stamp` is in seconds. It returns None for a pose that is not made a keyframe.
        """
        group, reading = (
            self._group,
            Reading(checked_key(key), self._element(pose_in_odom), _seconds(stamp)),
        )
        if key in self._readings:
            return self._again(reading)
        odometer = self._odometers.get(owner := reading.key >> INDEX_BITS)
        if key <= self._last_key(owner):
            if self._spacing != Spacing():
                return None
            raise InputError(f"odometry has gone past {key_name(key)}. Give it in the keys' order.")
        if odometer is None:
            nothing = np.eye(group.size), np.eye(group.dof), False
            return self._kept(Measurement(POSE, key, key, *nothing, Role.ORIGIN, reading))
        noise = _information(group.dof, covariance, information)
        spread = covariances_of(torch.from_numpy(noise.matrix)[None], _UNMEASURED)[0].numpy()
        moved = odometer.after(group, reading, None if noise.guessed else spread)
        if not self._spacing.is_reached_by(group, step := moved.step(group)):
            self._odometers[owner] = moved
            return None
        if odometer.latest is not odometer.keyframe:
            noise = _information(group.dof, moved.spread, None)
        ends = odometer.keyframe.key, reading.key
        return self._kept(Measurement(POSE, *ends, step, *noise, Role.ODOMETRY, reading))

    def restart_odometry(self, key: int | None = None) -> None:
        """The next pose is in a new odometry frame, and no step joins it to the one before.

        Where several robots have given odometry, any `key` of the one that is meant is needed.
        """
        if key is None and len(self._last_keys) > 1:
            raise InputError("several robots have odometry. Give a key of the one that restarts.")
        for owner in self._last_keys if key is None else [checked_key(key) >> INDEX_BITS]:
            self._odometers.pop(owner, None)

    def add_closure(
        self,
        key_from: int,
        key_to: int,
        measurement: ArrayLike,
        covariance: Noise = None,
        *,
        information: Noise = None,
    ) -> int:
        """As `add_between`, but never taken for odometry, and so always open to rejection."""
        noise = _information(self._group.dof, covariance, information)
        element = self._element(measurement)
        return self._take(
            Measurement(POSE, *_pair(key_from, key_to), element, *noise, Role.CLOSURE)
        )

    def add_between(
        self,
        key_from: int,
        key_to: int,
        measurement: ArrayLike,
        covariance: Noise = None,
        *,
        information: Noise = None,
    ) -> int:
        """X_from^-1 X_to as a matrix, with its noise in twist order."""
        noise = _information(self._group.dof, covariance, information)
        return self._add(POSE, _pair(key_from, key_to), self._element(measurement), noise)

    def add_prior(
        self, key: int, pose: ArrayLike, covariance: Noise = None, *, information: Noise = None
    ) -> int:
        noise = _information(self._group.dof, covariance, information)
        return self._add(POSE, (checked_key(key),) * 2, self._element(pose), noise)

    def add_position_prior(
        self,
        key: int,
        position: ArrayLike,
        covariance: Noise = None,
        *,
        information: Noise = None,
        lever_arm: ArrayLike | None = None,
    ) -> int:
        """Where a pose or a landmark is, as from GPS. The noise is in the world's frame.

        `lever_arm` is where the antenna sits in the pose's own frame.
        """
        noise = _information(self._group.space_dim, covariance, information)
        values, arm = self._vector(position, "position"), self._arm(lever_arm)
        kind, values = (
            (MOUNTED_POSITION, torch.cat([values, arm], 1)) if arm.any() else (POSITION, values)
        )
        return self._add_values(kind, (checked_key(key),) * 2, values, noise)

    def add_rotation_prior(
        self, key: int, rotation: ArrayLike, covariance: Noise = None, *, information: Noise = None
    ) -> int:
        """A pose's rotation matrix, with its noise in radians about the pose's own axes."""
        group, d = self._group, self._group.space_dim
        self._require(POSITION, "rotation priors")
        matrix, pose = checks.numbers(_plain(rotation), "rotation"), np.eye(group.size)
        if matrix.shape != (d, d):
            raise InputError(f"rotation must have shape {(d, d)}, not {matrix.shape}.")
        pose[:d, :d] = matrix
        axes = np.eye(group.dof)[turning_axes(group).numpy()][: d * (d - 1) // 2]
        noise = _information(len(axes), covariance, information)
        noise = noise._replace(matrix=axes.T @ noise.matrix @ axes)
        return self._add(POSE, (checked_key(key),) * 2, self._element(pose), noise)

    def add_direction_prior(
        self,
        key: int,
        known: ArrayLike,
        seen: ArrayLike,
        covariance: Noise = None,
        *,
        information: Noise = None,
    ) -> int:
        """A direction in the world, such as gravity's, and how an SE(3) pose sees it."""
        values = torch.cat([self._direction(known), self._direction(seen)], 1)
        return self._add_values(
            DIRECTION, (checked_key(key),) * 2, values, _information(3, covariance, information)
        )

    def add_sighting(
        self,
        key_from: int,
        key_to: int,
        point: ArrayLike,
        covariance: Noise = None,
        *,
        information: Noise = None,
    ) -> int:
        """The position of a landmark or a pose, in the frame of the pose `key_from`."""
        noise = _information(self._group.space_dim, covariance, information)
        return self._add_values(
            POSITION, _pair(key_from, key_to), self._vector(point, "point"), noise
        )

    def add_range(
        self,
        key_from: int,
        key_to: int,
        distance: float,
        covariance: Noise = None,
        *,
        information: Noise = None,
        lever_arm: ArrayLike | None = None,
        lever_arm_to: ArrayLike | None = None,
    ) -> int:
        """The distance from the pose `key_from` to a landmark or a pose.

        The lever arms are where the antennas sit in the frames of the two poses.
        """
        noise = _information(1, covariance, information)
        parts = [_distance(distance), self._arm(lever_arm), self._arm(lever_arm_to)]
        count = 2 if parts[2].any() else int(parts[1].any())
        kind, values = (
            (RANGE, MOUNTED_RANGE, MOUNTED_RANGES)[count],
            torch.cat(parts[: 1 + count], 1),
        )
        return self._add_values(kind, _pair(key_from, key_to), values, noise)

    def add_bearing(
        self,
        key_from: int,
        key_to: int,
        direction: ArrayLike,
        covariance: Noise = None,
        *,
        distance: float | None = None,
        information: Noise = None,
    ) -> int:
        """The direction of a landmark or a pose, as a vector in the frame of the pose `key_from`.

        The noise is of one angle in 2D and two in 3D, and then of the `distance` if there is one.
        """
        size, aim = self._group.space_dim - (distance is None), self._direction(direction)
        length = 1.0 if distance is None else _distance(distance)
        values = self._direction((aim * length)[0]) * length
        noise = _information(size, covariance, information)
        return self._add_values(BEARING, _pair(key_from, key_to), values, noise)

    def add_factor(
        self,
        residual: Callable[..., Tensor],
        keys: Sequence[int],
        data: ArrayLike,
        covariance: Noise = None,
        *,
        information: Noise = None,
    ) -> int:
        """Your own factor on one node, or on a pose and a second node. Autograd differentiates it.

        `residual(*nodes, data)` takes all factors that share it at once: [m, size, size] poses,
        [m, space_dim] landmarks and [m, ...] data. It returns [m, k], with k at most the group's
        dimension. With two nodes, it must not depend on the world's frame. A `GraphBuilder` knows
        a landmark from `add_landmark` or an earlier factor, and a `Robot` from its key.
        """
        if len(keys) not in (1, 2):
            raise InputError(f"a factor has one or two keys, not {len(keys)}.")
        ends = _pair(*keys) if len(keys) == 2 else (checked_key(keys[0]),) * 2
        numbers, on_point = checks.finite(data, "data"), self._is_landmark(ends[1])
        if (kind := self._probed.get((residual, len(keys), on_point))) is None:
            kind = Custom(residual, len(keys) == 1, numbers[None], 0, not on_point)
            kind = replace(kind, size=kind.probed(self._group))
        elif kind.data.shape[1:] != numbers.shape:
            raise InputError(f"this residual's data have shape {tuple(kind.data.shape[1:])}.")
        noise = _information(kind.size, covariance, information)
        number = self._take(Measurement(kind, *ends, numbers.numpy(), *noise))
        self._probed[residual, len(keys), on_point] = kind
        return number

    def _kept(self, odometry: Measurement) -> int:
        self._note_reading(number := self._take(odometry), odometry)
        return number

    def _note_reading(self, number: int, measurement: Measurement) -> None:
        if (reading := measurement.reading) is not None:
            self._odometers[reading.key >> INDEX_BITS] = Odometer.at(reading, self._group.dof)
            self._readings[reading.key] = number, reading
            self._last_keys[reading.key >> INDEX_BITS] = reading.key

    def _last_key(self, owner: int) -> int:
        odometer = self._odometers.get(owner)
        return self._last_keys.get(owner, -1) if odometer is None else odometer.latest.key

    def _again(self, reading: Reading) -> int:
        number, known = self._readings[reading.key]
        if not np.allclose(known.pose, reading.pose, RELATIVE, ABSOLUTE):
            raise InputError(
                f"odometry has given another pose for {key_name(reading.key)}. Count the keys on, "
                "also in a new odometry frame."
            )
        return number

    def _add_values(self, kind: Kind, ends: Ends, values: Tensor, noise: Information) -> int:
        self._require(kind, f"factors of the kind {kind.name}")
        return self._add(kind, ends, kind.elements(self._group, values).numpy()[0], noise)

    def _add(self, kind: Kind, ends: Ends, measured: Array, noise: Information) -> int:
        padded = np.zeros((kind.rows(self._group),) * 2)
        padded[: len(noise.matrix), : len(noise.matrix)] = noise.matrix
        return self._take(Measurement(kind, *ends, measured, padded, noise.guessed))

    def _require(self, kind: Kind, what: str) -> None:
        if not kind.fits(self._group):
            raise InputError(f"{self._group.name} has no {what}. Use SE3, or add_factor.")

    def _element(self, pose: ArrayLike) -> Array:
        group, given = self._group, checks.numbers(_plain(pose), "pose")
        shapes = (group.size,) * 2, (group.packed_size,)
        if given.shape not in shapes:
            raise InputError(
                f"a pose or measurement must have shape {shapes[0]}, or {shapes[1]} if it is "
                f"packed, not {given.shape}."
            )
        if (
            given.ndim == 1
            and not np.isfinite(given := group.unpack(torch.from_numpy(given)).numpy()).all()
        ):
            raise InputError("the quaternion of the pose is zero. Correct it.")
        if hasattr(pose, "matrix") and isinstance(group, AffineGroup):
            # GTSAM keeps a similarity's scale in the corner.
            given = given / given[-1, -1]
        element: Array = checks.projected(group, given[None], "pose")[0]
        return element

    def _arm(self, arm: ArrayLike | None) -> Tensor:
        return self._vector(np.zeros(self._group.space_dim) if arm is None else arm, "lever_arm")

    def _vector(self, values: ArrayLike | Tensor, name: str) -> Tensor:
        vector, d = checks.finite(values, name), self._group.space_dim
        if vector.shape != (d,):
            raise InputError(f"{name} must have {d} numbers, not shape {tuple(vector.shape)}.")
        return vector[None]

    def _direction(self, values: ArrayLike | Tensor) -> Tensor:
        vector = self._vector(values, "direction")
        if not vector.norm() > 0:
            raise InputError("a direction or its distance is zero. Leave the measurement out.")
        unit: Tensor = vector / vector.norm()
        return unit


def checked_key(key: Any) -> int:
    if not isinstance(key, int | np.integer) or not 0 <= int(key) < 2**64:
        raise InputError(f"node ids must be integers from 0 to 2**64 - 1, not {key!r}.")
    return int(key)


def _plain(value: Any) -> Any:
    """The matrix of one of GTSAM's poses or rotations."""
    return value.matrix() if hasattr(value, "matrix") else value


def checked_number(number: Any, count: int) -> int:
    if (
        isinstance(number, bool)
        or not isinstance(number, int | np.integer)
        or not 0 <= number < count
    ):
        raise InputError(f"{number!r} is not the number of one of the {count} measurements.")
    return int(number)


def _seconds(stamp: Any) -> float | None:
    if stamp is not None and not (isinstance(stamp, Real) and 0 <= float(stamp) < _LATEST_STAMP):
        raise InputError(f"a stamp must be a time in seconds, from 0, not {stamp!r}.")
    return None if stamp is None else float(stamp)


def _pair(first: Any, second: Any) -> tuple[int, int]:
    if checked_key(first) == checked_key(second):
        raise InputError(f"the factor joins node {key_name(int(first))} to itself. Leave it out.")
    return int(first), int(second)


def _distance(distance: float) -> Tensor:
    value = checks.finite(distance, "distance")
    if value.ndim or value < 0:
        raise InputError(f"distance must be one number from 0, not {distance}.")
    return value.reshape(1, 1)


def _information(size: int, covariance: Noise, information: Noise) -> Information:
    if covariance is None and information is None:
        return Information(_GUESSED_INFORMATION * np.eye(size), guessed=True)
    if covariance is not None and information is not None:
        raise InputError("give either a covariance or an information matrix.")
    if hasattr(covariance, "information"):
        # One of GTSAM's noise models.
        covariance, information = None, cast(Any, covariance).information()
    name = "covariance" if information is None else "information"
    given = checks.numbers(covariance if information is None else information, name)
    given = np.diag(np.full(size, given)) if given.shape in ((), (size,)) else given
    if given.shape[-2:] != (size, size):
        raise InputError(
            f"{name} must be one number, {size} numbers, or have shape {(size, size)}."
        )
    matrices = checks.symmetric(given, 1, size, name)
    if information is None:
        inverses, definite = inverted(torch.from_numpy(matrices))
        matrices = inverses.numpy()
        if not definite:
            raise InputError("the covariance is not positive definite. Correct it.")
    elif min(diagonal := matrices[0].diagonal().tolist()) < 0 or not any(diagonal):
        raise InputError("the information is negative or zero. Correct it.")
    return Information(matrices.reshape(size, size))
