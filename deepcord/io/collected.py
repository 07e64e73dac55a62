"""Gather factors of any kind, named by their nodes' ids."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from torch.nn.functional import pad

from deepcord.costs import Factors, cost_of
from deepcord.costs.information import isotropic
from deepcord.costs.kinds import KINDS, Kind
from deepcord.groups import Group
from deepcord.io.records import Records


class Collected:
    """Batches of factors, which `records` puts in the order of their places.

    In each, `ends` [m, 2] are ids, of which a prior repeats one. `doubtful` is [m], or one for all.

    Attributes:
        guessed_noise: set it if some factor came without any.
    """

    def __init__(self, group: Group) -> None:
        self.group, self.guessed_noise = group, False
        self._known = list(KINDS)
        self._ends = [np.empty((0, 2), dtype=np.uint64)]
        self._places = [np.empty(0, dtype=np.int64)]
        self._batches = [self._batch(group.identity(0), False)]

    def add(
        self,
        kind: Kind,
        ends: NDArray[np.uint64],
        measurements: Tensor,
        information: Tensor,
        places: ArrayLike,
        doubtful: ArrayLike = False,
    ) -> None:
        """`information` covers the first rows of the residual."""
        self._known += [kind] * (kind not in self._known)
        spare = self.group.dof - information.shape[-1]
        batch = replace(
            self._batch(measurements, doubtful),
            information=pad(information, (0, spare, 0, spare)),
            kinds=torch.full((len(ends),), self._known.index(kind)),
            known_kinds=tuple(self._known),
        )
        self._keep(ends, places, batch)

    def add_weighted(
        self,
        ends: NDArray[np.uint64],
        measurements: Tensor,
        weights: Tensor,
        places: ArrayLike,
        doubtful: ArrayLike = False,
    ) -> None:
        """Whole poses, with the chordal model's weights in place of information."""
        self._keep(ends, places, replace(self._batch(measurements, doubtful), weights=weights))

    def records(self, path: Path, **others: Any) -> Records:
        order = np.argsort(np.concatenate(self._places), kind="stable")
        factors = under_one_model(self._batches).select(torch.from_numpy(order))
        ends, guessed = np.concatenate(self._ends)[order], self.guessed_noise
        return Records(path=path, ends=ends, factors=factors, guessed_noise=guessed, **others)

    def _batch(self, measurements: Tensor, doubtful: ArrayLike) -> Factors:
        count, marks = len(measurements), np.asarray(doubtful, dtype=bool)
        return Factors(
            self.group,
            torch.zeros(count, 2, dtype=torch.int64),
            measurements,
            measurements.new_ones(count, cost_of(self.group).weight_count),
            doubtful=torch.from_numpy(np.full(count, marks)) if marks.any() else None,
        )

    def _keep(self, ends: NDArray[np.uint64], places: ArrayLike, batch: Factors) -> None:
        self._ends.append(ends)
        self._places.append(np.asarray(places, dtype=np.int64))
        self._batches.append(batch)


def under_one_model(parts: Sequence[Factors]) -> Factors:
    """The parts as one set. If any has information, the others' weights become isotropic ones."""
    if any(part.information is not None for part in parts):
        parts = [
            replace(part, information=isotropic(part.group, part.weights))
            if part.information is None
            else part
            for part in parts
        ]
    return Factors.joined(parts)
