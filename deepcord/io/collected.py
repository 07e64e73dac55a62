"""Gather factors of any kind, named by their nodes' ids, for the full model."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from torch.nn.functional import pad

from deepcord.costs import Factors, cost_of
from deepcord.costs.kinds import KINDS, Kind
from deepcord.groups import Group
from deepcord.io.records import Records


class Collected:
    """Batches of factors, which `records` puts in the order of their places."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self._known = list(KINDS)
        self._ends = [np.empty((0, 2), dtype=np.uint64)]
        self._places = [np.empty(0, dtype=np.int64)]
        self._kinds = [torch.empty(0, dtype=torch.int64)]
        self._measurements = [group.identity(0)]
        self._information = [torch.empty(0, group.dof, group.dof, dtype=torch.float64)]

    def add(
        self,
        kind: Kind,
        ends: NDArray[np.uint64],
        measurements: Tensor,
        information: Tensor,
        places: ArrayLike,
    ) -> None:
        """A prior names its node twice. `information` covers the first rows of the residual."""
        self._known += [kind] * (kind not in self._known)
        spare = self.group.dof - information.shape[-1]
        self._ends.append(ends)
        self._places.append(np.asarray(places, dtype=np.int64))
        self._kinds.append(torch.full((len(ends),), self._known.index(kind)))
        self._measurements.append(measurements)
        self._information.append(pad(information, (0, spare, 0, spare)))

    def records(self, path: Path, **others: Any) -> Records:
        order = np.argsort(np.concatenate(self._places), kind="stable")
        weights = torch.ones(len(order), cost_of(self.group).weight_count, dtype=torch.float64)
        records = Records(
            path=path,
            group=self.group,
            edges=np.concatenate(self._ends)[order],
            measurements=torch.cat(self._measurements)[order],
            weights=weights,
            **others,
        )
        full = Factors(
            self.group,
            torch.zeros(len(order), 2, dtype=torch.int64),
            records.measurements,
            weights,
            torch.cat(self._information)[order],
            torch.cat(self._kinds)[order],
            tuple(self._known),
        )
        return replace(records, full=full)


def inverted(covariances: Tensor) -> tuple[Tensor, Tensor]:
    """The information of [m, k, k] covariances, and [m] which of them are positive definite."""
    roots, failed = torch.linalg.cholesky_ex((covariances + covariances.mT) / 2)
    identity = torch.eye(covariances.shape[-1], dtype=covariances.dtype)
    information = torch.cholesky_inverse(roots.where((failed == 0)[:, None, None], identity))
    return information, (failed == 0) & information.isfinite().all((1, 2))
