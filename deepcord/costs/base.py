"""The interface of an edge cost."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from deepcord.costs.assembly import EdgeTerms
from deepcord.costs.factors import Factors
from deepcord.errors import InputError
from deepcord.groups import Group


class Cost(ABC):
    """A sum over edges of |r|^2, for a whitened residual r. Poses are [n, size, size]."""

    name: str
    weight_count: int
    residual_size: int

    def __init__(self, group: Group) -> None:
        self.group = group

    @abstractmethod
    def residuals(self, poses: Tensor, factors: Factors) -> Tensor:
        """Whitened residuals [m, residual_size]."""

    @abstractmethod
    def jacobians(self, poses: Tensor, factors: Factors) -> tuple[Tensor, Tensor]:
        """Derivatives [m, residual_size, dof] of the residuals along X_u exp(d) and X_v exp(d)."""

    @abstractmethod
    def edge_terms(self, poses: Tensor, factors: Factors) -> EdgeTerms:
        """Each edge's part of the normal equations."""

    @abstractmethod
    def _weights(self, rotation_variance: Tensor, translation_variance: Tensor) -> Tensor:
        """Weights [m, weight_count] from variances [m]."""

    def weights_from_sigmas(
        self, rotation_sigma: Tensor | float, translation_sigma: Tensor | float
    ) -> Tensor:
        """Weights [m, weight_count] from per-axis standard deviations, each [m] or one number."""
        rotation, translation = torch.broadcast_tensors(
            torch.atleast_1d(torch.as_tensor(rotation_sigma, dtype=torch.float64)),
            torch.as_tensor(translation_sigma, dtype=torch.float64),
        )
        if not all(((sigma > 0) & sigma.isfinite()).all() for sigma in (rotation, translation)):
            raise InputError("A standard deviation is zero, negative or not finite. Give one > 0.")
        return self._weights(rotation.square(), translation.square())
