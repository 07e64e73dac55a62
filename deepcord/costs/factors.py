"""A set of measurements between nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deepcord.costs.kinds import KINDS, POSE, Kind
from deepcord.groups import Group
from deepcord.groups.constant import moved

_COLUMNS = ("edges", "measurements", "weights", "information", "kinds", "doubtful")
_LEAST_PIVOT = 1e-12


class OneKind(NamedTuple):
    """The factors of one kind. `chosen` are their rows in the whole table."""

    kind: Kind
    chosen: Tensor
    edges: Tensor
    measurements: Tensor
    information: Tensor


@dataclass(frozen=True, eq=False)
class Factors:
    """Edge e = (u, v) measures X_u^-1 X_v. With `information`, the cost is the full model's.

    Attributes:
        edges: [m, 2] int64, the indices of u and v among the nodes.
        measurements: [m, size, size], elements of `group`.
        weights: [m, w], (kappa, tau) for the chordal cost and (omega,) for the geodesic cost.
            Under the full model they sum up `information`, for starts and thresholds.
        information: [m, dof, dof] of each residual, padded with zeros.
        kinds: [m] indices into `known_kinds`, or None if all measure whole poses.
        doubtful: [m] the factors that their source marks as possibly false, or None if it marks
            none. They may be rejected even where they look like odometry.
    """

    group: Group
    edges: Tensor
    measurements: Tensor
    weights: Tensor
    information: Tensor | None = None
    kinds: Tensor | None = None
    known_kinds: tuple[Kind, ...] = KINDS
    doubtful: Tensor | None = None

    @classmethod
    def joined(cls, parts: Sequence["Factors"]) -> "Factors":
        """Several sets over the same nodes and under the same model, as one."""
        if len(parts) == 1:
            return parts[0]
        # Each graph has custom kinds of its own.
        known = tuple(dict.fromkeys(kind for part in parts for kind in part.known_kinds))
        if any(part.kinds is not None for part in parts):
            parts = [replace(part, kinds=part._indices_among(known)) for part in parts]
        if any(part.doubtful is not None for part in parts):
            parts = [replace(part, doubtful=part.marked_doubtful) for part in parts]
        present = (name for name in _COLUMNS if getattr(parts[0], name) is not None)
        columns: dict[str, Any] = {
            name: torch.cat([getattr(part, name) for part in parts]) for name in present
        }
        return replace(parts[0], known_kinds=known, **columns)

    def __len__(self) -> int:
        return self.edges.shape[0]

    def select(self, which: Tensor | slice) -> "Factors":
        """The factors picked by an index tensor, a mask or a slice."""
        if isinstance(which, slice):
            return self._mapped(lambda column: column[which])
        # `index_select` copies whole rows, which is several times faster than indexing.
        rows = which.nonzero()[:, 0] if which.dtype == torch.bool else which
        return self._mapped(lambda column: column.index_select(0, rows))

    def to(self, device: torch.device | str) -> "Factors":
        """The same factors on another device."""
        return self._mapped(lambda column: moved(column, device))

    def scaled(self, by: Tensor) -> "Factors":
        """The factors with their costs times [m] numbers."""
        information = None if self.information is None else self.information * by[:, None, None]
        return replace(self, weights=self.weights * by[:, None], information=information)

    def ends(self, poses: Tensor) -> tuple[Tensor, Tensor]:
        """X_u and X_v of every edge, each [m, size, size]."""
        return poses.index_select(0, self.edges[:, 0]), poses.index_select(0, self.edges[:, 1])

    def met_by(self, poses: Tensor) -> Tensor:
        """[m, size, size] the measurements that these poses would meet exactly."""
        exact = self.group.between(*self.ends(poses))
        for part in self.by_kind if self.kinds is not None else ():
            met = part.kind.exact(self.group, exact[part.chosen], part.measurements)
            exact = exact.index_copy(0, part.chosen, met)
        return exact

    @property
    def kind_indices(self) -> Tensor:
        return self.edges.new_zeros(len(self)) if self.kinds is None else self.kinds

    @property
    def marked_doubtful(self) -> Tensor:
        """[m] a mask."""
        return self.edges.new_zeros(len(self)).bool() if self.doubtful is None else self.doubtful

    def of_kind(self, kind: Kind = POSE) -> Tensor:
        """[m] a mask of this kind and of those derived from it, which measure the same."""
        derived = [isinstance(each, type(kind)) for each in self.known_kinds]
        return torch.tensor(derived, device=self.edges.device)[self.kind_indices]

    @cached_property
    def rigid(self) -> Tensor:
        """[m] the factors that each fix every degree of freedom between their nodes."""
        if self.information is None:
            return torch.ones_like(self.edges[:, 0], dtype=torch.bool)
        margin = torch.diag_embed(_LEAST_PIVOT * self.information.diagonal(dim1=1, dim2=2))
        definite: Tensor = torch.linalg.cholesky_ex(self.information - margin).info == 0
        return definite & self.of_kind(POSE)

    @cached_property
    def by_kind(self) -> list[OneKind]:
        """Empty unless the model is the full one."""
        if self.information is None:
            return []
        columns, parts = (self.edges, self.measurements, self.information), []
        for index in self.kind_indices.unique().tolist():
            chosen = (self.kind_indices == index).nonzero()[:, 0]
            whole = len(chosen) == len(self)
            picked = (c.contiguous() if whole else c.index_select(0, chosen) for c in columns)
            parts.append(OneKind(self.known_kinds[index], chosen, *picked))
        return parts

    def _indices_among(self, known: tuple[Kind, ...]) -> Tensor:
        places = torch.tensor([*map(known.index, self.known_kinds)], device=self.edges.device)
        return places[self.kind_indices]

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "Factors":
        columns = {name: getattr(self, name) for name in _COLUMNS}
        changed: dict[str, Any] = {k: change(v) for k, v in columns.items() if v is not None}
        return replace(self, **changed)
