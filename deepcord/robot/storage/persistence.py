"""Moves a robot's state to and from its storage."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepcord.costs.kinds import KINDS, Kind
from deepcord.costs.kinds.custom import Custom
from deepcord.errors import InputError
from deepcord.robot.own.measurements import Measurement, Measurements
from deepcord.robot.records.packets import Run
from deepcord.robot.records.store import RecordStore
from deepcord.robot.storage.database import Storage, StorageError
from deepcord.robot.tracking.belief import Belief, Nodes, Noise, Verdicts

Residual = Callable[..., Tensor]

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

    def restore(self, measurements: Measurements) -> Belief | None:
        records, kinds = self._records, dict[object, Kind]({kind.name: kind for kind in KINDS})
        with self._storage.reading():
            for (
                name,
                first,
                second,
                measured,
                information,
                *guessed,
            ) in self._storage.measurements():
                values = np.array(measured, np.float64), np.array(information, np.float64)
                if (name := name if isinstance(name, str) else tuple(name)) not in kinds:
                    kinds[name] = self._custom(tuple(name), *values)
                measurement = Measurement(kinds[name], first, second, *values, any(guessed))
                measurements.add(measurements.checked(measurement))
            for run in self._storage.runs():
                records.own.life = run.life if run.author == records.owner else records.own.life
                records.take(run, records.news_in(run))
            records.unsaved.clear()
            if records.own.complete:
                records.begin_life_after(records.own.life)
            if arrays := self._storage.arrays():
                # Files of earlier releases lack these. The first solve weighs everything anyway.
                lacking = Noise.of_stated(measurements.table["stated"].shape[1])._asdict()
                arrays = {"costs": np.zeros(len(arrays["ids"])), **arrays}
                arrays = {**lacking, **arrays}
                self._belief = Belief(
                    Nodes(*(arrays[name] for name in Nodes._fields)),
                    Verdicts(*(arrays[name] for name in Verdicts._fields)),
                    Noise(*(arrays[name] for name in Noise._fields)),
                )
        return self._belief

    def keep(self, number: int, measurement: Measurement) -> None:
        """Raises `StorageError`."""
        kind, first, second, measured, information, guessed = measurement
        name: object = kind.name
        if isinstance(kind, Custom):
            known = getattr(kind.residual, "__name__", None)
            if self._residuals.get(known or "") != kind.residual:
                raise InputError(
                    "a robot with storage must be able to find your residual after a restart. "
                    "List it in Robot(residuals=[...]), under a name of its own."
                )
            name = known, kind.unary, kind.reads_rotation
        content = [name, first, second, measured.tolist(), information.tolist()]
        self._storage.add_measurement(number, content + [True] * guessed)

    def save(self, run: Run | None = None, belief: Belief | None = None) -> bool:
        records = self._records
        arrays = (
            None if belief is None else {k: v for part in belief for k, v in part._asdict().items()}
        )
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
