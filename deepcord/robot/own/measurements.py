"""A robot's own measurements, and which of them its teammates must see."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg.lapack import dpotrf

from deepcord.costs.information import rescaled
from deepcord.costs.kinds import KINDS, POSITION, RANGE, Kind
from deepcord.costs.kinds.custom import Custom
from deepcord.errors import InputError
from deepcord.graph.names import key_name
from deepcord.io.intake import Measurement, Role
from deepcord.io.keys import is_owner, name_of
from deepcord.io.repeats import Repeats
from deepcord.robot.arrays import Array, Table
from deepcord.robot.geometry import Geometry
from deepcord.robot.keys import WORLD, owner_of, owners_of
from deepcord.robot.records.topics import LARGEST_VALUE

_LARGEST_INFORMATION, _ROUNDING = 1e24, 1e-5


class Measurements:
    """`table` has a row for each, in order. A *shared* one touches a teammate's pose.

    `first` is `WORLD` in a prior. A *void* one has been retracted, or is only an `ORIGIN`.
    Its `information` is what the robot works with: the `stated` one, or else an estimate.

    Args:
        landmarks: the letters of the keys that are landmarks, and have no owner.

    Attributes:
        guessed_noise: whether any came without noise.
        revision: counts the measurements and the retractions.
    """

    def __init__(self, owner: int, geometry: Geometry, landmarks: Iterable[str]) -> None:
        self.owner, self._geometry, self.guessed_noise = owner, geometry, False
        self._letters = {ord(letter) for letter in landmarks if POSITION.fits(geometry.group)}
        self._data: dict[Custom, list[Array]] = {}
        self._repeats, self.revision = Repeats(geometry.group), 0
        self.table = Table(
            firsts=np.uint64,
            seconds=np.uint64,
            kinds=np.int64,
            measurements=(geometry.size,) * 2,
            stated=(geometry.dof,) * 2,
            information=(geometry.dof,) * 2,
            shared=np.bool_,
            oriented=np.bool_,
            roles=np.int8,
            void=np.bool_,
        )

    def __len__(self) -> int:
        return len(self.table)

    def is_landmark(self, key: int) -> bool:
        return key >> 56 in self._letters and owner_of(key) != self.owner

    def checked(self, measurement: Measurement) -> Measurement:
        """Raises `InputError` unless the robot can take it."""
        kind, first, second, measured, information, _, role, _ = measurement
        if kind is RANGE and self.is_landmark(first):
            first, second = second, first
        ends = [second] if first == WORLD else [first, second]
        for key in (key for key in ends if not is_owner(owner_of(key))):
            if not self.is_landmark(key):
                raise InputError(f"key {key} is not a symbol. Make it with deepcord.symbol.")
            if key == first or kind.reads_rotation:
                raise InputError(f"{key_name(key)} is a point. Give a sighting of it from a pose.")
        surveyed = first == WORLD and self.is_landmark(second) and not kind.reads_rotation
        mine = [owner_of(key) == self.owner for key in ends]
        if role in (Role.ODOMETRY, Role.ORIGIN) and not all(mine):
            raise InputError(f"{key_name(second)} is no pose of robot {name_of(self.owner)}.")
        if not (surveyed or any(mine) or role is Role.CLOSURE):
            raise InputError(
                f"robot {name_of(self.owner)} has no pose of its own in a factor on "
                f"{' and '.join(map(key_name, ends))}. Give it to the robot that measured it, "
                "or use add_closure."
            )
        if isinstance(kind, Custom) and first != WORLD and owner_of(first) != self.owner:
            raise InputError("your own factor must begin at this robot's pose. Swap its keys.")
        if np.abs(measured).max(initial=0) > LARGEST_VALUE:
            raise InputError(f"the measurement holds a number above {LARGEST_VALUE:g}. Correct it.")
        return measurement._replace(
            first=first, second=second, information=_semidefinite(information)
        )

    def earlier(self, measurement: Measurement) -> int | None:
        """The number of the same measurement, if it has come before."""
        if measurement.reading is not None:
            return None
        return next(iter(self._repeats.of(*measurement.content)), None)

    def retract(self, number: int) -> None:
        self.table["void"][number], self.revision = True, self.revision + 1

    def add(self, measurement: Measurement) -> None:
        kind, first, second, measured, information, guessed, role, _ = measurement
        if role is not Role.ORIGIN:
            self._repeats.add(*measurement.content, len(self))
        if isinstance(kind, Custom):
            data = self._data.setdefault(kind, [])
            place = torch.tensor([[len(data)]], dtype=torch.float64)
            data.append(measured)
            measured = kind.elements(self._geometry.group, place)[0].numpy()
            index, shared = len(KINDS) + list(self._data).index(kind), False
        else:
            on_landmark = self.is_landmark(second) and not kind.reads_rotation
            own = [owner_of(first) == self.owner, owner_of(second) == self.owner or on_landmark]
            index, shared = KINDS.index(kind), first != WORLD and not all(own)
        row = self.table.append(
            firsts=first,
            seconds=second,
            kinds=index,
            measurements=measured,
            shared=shared,
            oriented=kind.reads_rotation,
            roles=role,
            void=role is Role.ORIGIN,
        )
        for column in ("stated", "information"):
            self.table[column][row, : len(information), : len(information)] = information
        self.guessed_noise |= guessed
        self.revision += 1

    def rescale(self, start: int, log_variances: Array) -> None:
        """Work with the stated variances times exp of [k, dof], in the last k rows."""
        stated = torch.from_numpy(self.table["stated"][start:])
        self.table["information"][start:] = rescaled(stated, torch.from_numpy(log_variances))

    def mistaken_landmarks(self, robots: Iterable[int]) -> list[int]:
        """The keys with a landmark's letter that are used as poses, and that no robot owns."""
        ends = [self.table[name][self.table["shared"]] for name in ("firsts", "seconds")]
        keys, known = np.concatenate(ends), np.array([*robots], np.uint64)
        lettered = np.isin(keys >> np.uint64(56), [*self._letters])
        return np.unique(keys[lettered & ~np.isin(owners_of(keys), known)]).tolist()

    def described(self, number: int) -> str:
        """Such as 'measurement 7 (range on a:3 and l:1)'. A user's residual goes by its name."""
        kind = self.kinds()[self.table["kinds"][number]]
        name = (
            getattr(kind.residual, "__name__", kind.name) if isinstance(kind, Custom) else kind.name
        )
        ends = (int(self.table[column][number]) for column in ("firsts", "seconds"))
        keys = " and ".join(key_name(key) for key in ends if key != WORLD)
        return f"measurement {number} ({name} on {keys})"

    def kinds(self) -> tuple[Kind, ...]:
        """What the column `kinds` indexes."""
        filled = (replace(k, data=torch.from_numpy(np.stack(v))) for k, v in self._data.items())
        return (*KINDS, *filled)


def _semidefinite(information: Array) -> Array:
    if np.abs(information).max() > _LARGEST_INFORMATION:
        raise InputError(f"the information is above {_LARGEST_INFORMATION:g}. Give more noise.")
    if not dpotrf(information)[1]:
        return information
    scales = np.sqrt(information.diagonal())
    units = np.outer(*[np.where(scales > 0, scales, 1.0)] * 2)
    values, vectors = np.linalg.eigh(information / units)
    if values[0] < -_ROUNDING:
        raise InputError("the information has a negative eigenvalue. Correct it.")
    return information if values[0] >= 0 else vectors * values.clip(min=0) @ vectors.T * units
