"""A set of relative measurements between poses."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deepcord.groups import Group


@dataclass(frozen=True, eq=False)
class Factors:
    """Edge e = (u, v) says that X_u^-1 X_v should equal `measurements[e]`.

    Attributes:
        edges: [m, 2] int64, the indices of u and v among the poses.
        measurements: [m, size, size], elements of `group`.
        weights: [m, w], (kappa, tau) for the chordal cost and (omega,) for the geodesic cost.
    """

    group: Group
    edges: Tensor
    measurements: Tensor
    weights: Tensor

    def __len__(self) -> int:
        return self.edges.shape[0]

    def select(self, which: Tensor | slice) -> "Factors":
        """The factors picked by an index tensor, a mask or a slice."""
        parts = self.edges, self.measurements, self.weights
        if isinstance(which, slice):
            return Factors(self.group, *(part[which] for part in parts))
        # `index_select` copies whole rows, which is several times faster than indexing.
        rows = torch.arange(len(self), device=self.edges.device)[which]
        return Factors(self.group, *(part.index_select(0, rows) for part in parts))

    def to(self, device: torch.device | str) -> "Factors":
        """The same factors on another device."""
        return Factors(
            self.group, self.edges.to(device), self.measurements.to(device), self.weights.to(device)
        )

    def ends(self, poses: Tensor) -> tuple[Tensor, Tensor]:
        """X_u and X_v of every edge, each [m, size, size]."""
        return poses.index_select(0, self.edges[:, 0]), poses.index_select(0, self.edges[:, 1])
