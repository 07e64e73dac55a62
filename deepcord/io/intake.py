"""The methods that take one measurement at a time, and check it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepcord.costs.information import inverted
from deepcord.costs.kinds import BEARING, DIRECTION, POSE, POSITION, RANGE, Kind
from deepcord.costs.kinds.base import turning_axes
from deepcord.costs.kinds.custom import Custom
from deepcord.errors import InputError
from deepcord.graph import checks
from deepcord.graph.checks import Array
from deepcord.graph.names import key_name
from deepcord.groups import Group, group_named

Noise = ArrayLike | None
Ends = tuple[int, int]

# Of a deviation of 0.1 on each axis, in metres and radians.
_GUESSED_INFORMATION = 100.0


class Information(NamedTuple):
    """`guessed` says that the caller gave none."""

    matrix: Array
    guessed: bool = False


class Intake(ABC):
    """Every factor takes a `covariance`, or else an `information`, which may be singular. Either is
    a matrix, its diagonal, or one number for the whole diagonal. With neither, the noise is
    estimated. A prior names its node twice.
    """

    def __init__(self, group: Group | str) -> None:
        self._group = group if isinstance(group, Group) else group_named(group)
        self._probed: dict[tuple[Callable[..., Tensor], int, bool], Custom] = {}

    @abstractmethod
    def _take(self, kind: Kind, ends: Ends, measured: Array, information: Information) -> None:
        """Keep a checked factor. `measured` is a group element, or the data of a `Custom`."""

    @abstractmethod
    def _is_landmark(self, key: int) -> bool:
        """Whether a user's own residual gets this node as a point."""

    def add_between(
        self,
        key_from: int,
        key_to: int,
        measurement: ArrayLike,
        covariance: Noise = None,
        *,
        information: Noise = None,
    ) -> None:
        """X_from^-1 X_to as a matrix, with its noise in twist order."""
        noise = _information(self._group.dof, covariance, information)
        self._add(POSE, _pair(key_from, key_to), self._element(measurement), noise)

    def add_prior(
        self, key: int, pose: ArrayLike, covariance: Noise = None, *, information: Noise = None
    ) -> None:
        noise = _information(self._group.dof, covariance, information)
        self._add(POSE, (checked_key(key),) * 2, self._element(pose), noise)

    def add_position_prior(
        self, key: int, position: ArrayLike, covariance: Noise = None, *, information: Noise = None
    ) -> None:
        """Where a pose or a landmark is, as from GPS. The noise is in the world's frame."""
        noise = _information(self._group.space_dim, covariance, information)
        self._add_values(
            POSITION, (checked_key(key),) * 2, self._vector(position, "position"), noise
        )

    def add_rotation_prior(
        self, key: int, rotation: ArrayLike, covariance: Noise = None, *, information: Noise = None
    ) -> None:
        """A pose's rotation matrix, with its noise in radians about the pose's own axes."""
        group, d = self._group, self._group.space_dim
        self._require(POSITION, "rotation priors")
        matrix, pose = checks.numbers(rotation, "rotation"), np.eye(group.size)
        if matrix.shape != (d, d):
            raise InputError(f"rotation must have shape {(d, d)}, not {matrix.shape}.")
        pose[:d, :d] = matrix
        axes = np.eye(group.dof)[turning_axes(group).numpy()][: d * (d - 1) // 2]
        noise = _information(len(axes), covariance, information)
        noise = noise._replace(matrix=axes.T @ noise.matrix @ axes)
        self._add(POSE, (checked_key(key),) * 2, self._element(pose), noise)

    def add_direction_prior(
        self,
        key: int,
        known: ArrayLike,
        seen: ArrayLike,
        covariance: Noise = None,
        *,
        information: Noise = None,
    ) -> None:
        """A direction in the world, such as gravity's, and how an SE(3) pose sees it."""
        values = torch.cat([self._direction(known), self._direction(seen)], 1)
        self._add_values(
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
    ) -> None:
        """The position of a landmark or a pose, in the frame of the pose `key_from`."""
        noise = _information(self._group.space_dim, covariance, information)
        self._add_values(POSITION, _pair(key_from, key_to), self._vector(point, "point"), noise)

    def add_range(
        self,
        key_from: int,
        key_to: int,
        distance: float,
        covariance: Noise = None,
        *,
        information: Noise = None,
    ) -> None:
        """The distance from the pose `key_from` to a landmark or a pose."""
        noise = _information(1, covariance, information)
        self._add_values(RANGE, _pair(key_from, key_to), _distance(distance), noise)

    def add_bearing(
        self,
        key_from: int,
        key_to: int,
        direction: ArrayLike,
        covariance: Noise = None,
        *,
        distance: float | None = None,
        information: Noise = None,
    ) -> None:
        """The direction of a landmark or a pose, as a vector in the frame of the pose `key_from`.

        The noise is of one angle in 2D and two in 3D, and then of the `distance` if there is one.
        """
        size, aim = self._group.space_dim - (distance is None), self._direction(direction)
        length = 1.0 if distance is None else _distance(distance)
        values = self._direction((aim * length)[0]) * length
        noise = _information(size, covariance, information)
        self._add_values(BEARING, _pair(key_from, key_to), values, noise)

    def add_factor(
        self,
        residual: Callable[..., Tensor],
        keys: Sequence[int],
        data: ArrayLike,
        covariance: Noise = None,
        *,
        information: Noise = None,
    ) -> None:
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
        self._take(kind, ends, numbers.numpy(), _information(kind.size, covariance, information))
        self._probed[residual, len(keys), on_point] = kind

    def _add_values(self, kind: Kind, ends: Ends, values: Tensor, noise: Information) -> None:
        self._require(kind, f"factors of the kind {kind.name}")
        self._add(kind, ends, kind.elements(self._group, values).numpy()[0], noise)

    def _add(self, kind: Kind, ends: Ends, measured: Array, noise: Information) -> None:
        padded = np.zeros((kind.rows(self._group),) * 2)
        padded[: len(noise.matrix), : len(noise.matrix)] = noise.matrix
        self._take(kind, ends, measured, noise._replace(matrix=padded))

    def _require(self, kind: Kind, what: str) -> None:
        if not kind.fits(self._group):
            raise InputError(f"{self._group.name} has no {what}. Use SE3, or add_factor.")

    def _element(self, matrix: ArrayLike) -> Array:
        given, shape = checks.numbers(matrix, "pose"), (self._group.size,) * 2
        if given.shape != shape:
            raise InputError(f"a pose or measurement must have shape {shape}, not {given.shape}.")
        element: Array = checks.projected(self._group, given[None], "pose")[0]
        return element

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
