"""Moves a robot's state to and from its storage."""

import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepcord.costs.kinds import KINDS, Kind
from deepcord.costs.kinds.custom import Custom
from deepcord.errors import InputError
from deepcord.io.intake import Measurement, Role
from deepcord.io.odometer import Reading
from deepcord.robot.records.packets import Run, trail_of
from deepcord.robot.records.store import RecordStore
from deepcord.robot.storage.database import Storage, StorageError
from deepcord.robot.tracking.belief import Belief, Nodes, Noise, Verdicts

Residual = Callable[..., Tensor]
RETRACTED, RESTARTED = "retracted", "restarted"
"""Marks on a measurement. The second says that the odometry frame ended after it."""

# A stored measurement has so many fields, and then may have `guessed` and a dictionary of notes.
_FIELDS = 5
# In seconds. What a robot has only heard or worked out, it can get again.
_INTERVAL = 10.0


class Persistence:
    """Measurements are stored before they are taken, and own records before they are sent.

    Args:
        residuals: the user's own, which the file knows by name.

    Attributes:
        error: why the last write failed, if it did.
    """

    def __init__(
        self, storage: Storage, records: RecordStore, residuals: Iterable[Residual]
    ) -> None:
        self._storage, self._records, self._saved = storage, records, -math.inf
        self._residuals = {residual.__name__: residual for residual in residuals}
        self._belief: Belief | None = None
        self.error: str | None = None

    def restore(self, take: Callable[[Measurement, Mapping[str, Any]], None]) -> Belief | None:
        """`take` gets each measurement in turn, with its marks."""
        records, kinds = self._records, dict[object, Kind]({kind.name: kind for kind in KINDS})
        with self._storage.reading():
            for content in self._storage.measurements():
                name, first, second, measured, information, guessed, notes = _padded(content)
                values = np.array(measured, np.float64), np.array(information, np.float64)
                if (name := name if isinstance(name, str) else tuple(name)) not in kinds:
                    kinds[name] = self._custom(tuple(name), *values)
                role, reading = Role(notes.get("role", Role.ANY)), None
                if "pose" in notes:
                    reading = Reading(second, np.array(notes["pose"], np.float64), notes["stamp"])
                take(
                    Measurement(kinds[name], first, second, *values, guessed, role, reading), notes
                )
            for run in self._storage.runs():
                records.own.life = run.life if run.author == records.owner else records.own.life
                records.take(run, records.news_in(run))
            records.unsaved.clear()
            if records.own.complete:
                records.begin_life_after(records.own.life)
            if arrays := self._storage.arrays():
                # Files of earlier releases lack these. The first solve weighs everything anyway.
                lacking = Noise.of_stated(records.codec.group.dof)._asdict()
                arrays = {"costs": np.zeros(len(arrays["ids"])), **arrays}
                arrays = {**lacking, **arrays}
                self._belief = Belief(
                    Nodes(*(arrays[name] for name in Nodes._fields)),
                    Verdicts(*(arrays[name] for name in Verdicts._fields)),
                    Noise(*(arrays[name] for name in Noise._fields)),
                )
        return self._belief

    def keep(self, measurements: Mapping[int, Measurement]) -> None:
        """By number. Raises `StorageError`, as `mark` does."""
        self._storage.put_measurements({n: self._content(x) for n, x in measurements.items()})

    def mark(self, numbers: Iterable[int], mark: str, value: bool = True) -> None:
        contents = {number: _padded(self._storage.measurement(number)) for number in numbers}
        for content in contents.values():
            content[-1][mark] = value
        self._storage.put_measurements(contents)

    def _content(self, measurement: Measurement) -> list[Any]:
        kind, first, second, measured, information, guessed, role, reading = measurement
        name: object = kind.name
        if isinstance(kind, Custom):
            known = getattr(kind.residual, "__name__", None)
            if self._residuals.get(known or "") != kind.residual:
                raise InputError(
                    "a robot with storage must be able to find your residual after a restart. "
                    "List it in Robot(residuals=[...]), under a name of its own."
                )
            name = known, kind.unary, kind.reads_rotation
        notes: dict[str, Any] = {"role": role} if role else {}
        if reading is not None:
            notes |= {"pose": reading.pose.tolist(), "stamp": reading.stamp}
        return [name, first, second, measured.tolist(), information.tolist(), guessed, notes]

    def save(self, run: Run | None = None, belief: Belief | None = None) -> bool:
        records = self._records
        arrays = (
            None if belief is None else {k: v for part in belief for k, v in part._asdict().items()}
        )
        # A robot's own trail is written anew in each life.
        records.unsaved.pop(trail_of(records.owner), None)
        try:
            self._storage.save(records.logs, records.unsaved, run, arrays)
        except StorageError as error:
            self.error = str(error)
            return False
        records.unsaved.clear()
        self._belief, self.error = belief or self._belief, None
        return True

    def tend(self, now: float, belief: Belief) -> None:
        fresh = belief is not self._belief
        if (fresh or self._records.unsaved or self.error) and now - self._saved >= _INTERVAL:
            self._saved = now
            self.save(belief=belief if fresh else None)

    def backup(self, path: Path, belief: Belief) -> None:
        """If the robot's own disk is full, the copy lacks only what it can get again."""
        self.save(belief=belief)
        self._storage.backup(path)

    def close(self, belief: Belief) -> None:
        self.save(belief=belief)
        self._storage.close()

    def _custom(self, shape: tuple[Any, ...], data: np.ndarray, information: np.ndarray) -> Custom:
        name, unary, oriented = shape
        if name not in self._residuals:
            raise InputError(
                f"{self._storage.path} holds factors with your residual {name!r}. List it in "
                "Robot(residuals=[...])."
            )
        rows = torch.from_numpy(data)[None]
        return Custom(self._residuals[name], unary, rows, len(information), oriented)


def _padded(content: list[Any]) -> list[Any]:
    return content + [False, {}][len(content) - _FIELDS :]
