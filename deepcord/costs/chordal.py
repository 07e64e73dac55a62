"""The chordal cost on SE(2) and SE(3): kappa |R_u R_z - R_v|^2 + tau |t_u + R_u t_z - t_v|^2."""

import torch
from torch import Tensor

from deepcord.costs.assembly import EdgeTerms
from deepcord.costs.base import Cost
from deepcord.costs.factors import Factors
from deepcord.groups import Group
from deepcord.groups.affine import seen_from
from deepcord.groups.constant import Constant


class ChordalCost(Cost):
    """The residual is the top d rows of X_u Z - X_v, row by row, scaled by root weights."""

    name = "chordal"
    weight_count = 2

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        d, size = group.space_dim, group.size
        self.residual_size = d * size
        generators = group.hat(torch.eye(group.dof, dtype=torch.float64))[:, :d]
        entries = torch.eye(size * size, dtype=torch.float64).view(-1, 1, size, size)
        is_translation = (torch.arange(self.residual_size) % size == d).double()
        spread = torch.stack([1 - is_translation, is_translation])
        # Products with every generator G are linear maps, so each is one matrix product.
        self._generators_times = Constant((generators @ entries).flatten(1))
        rotation_entries = torch.eye(d * d, dtype=torch.float64).view(-1, 1, d, d)
        self._times_generators = Constant((rotation_entries @ generators).flatten(1))
        self._spread = Constant(spread)
        self._generator_norms = Constant(spread @ generators.flatten(1).square().T)

    def _entry_weights(self, factors: Factors) -> Tensor:
        """kappa or tau for each entry of the residual, [m, residual_size]."""
        return factors.weights @ self._spread.like(factors.weights)

    def _left_products(self, measurements: Tensor) -> Tensor:
        """G Z for every generator, [m, dof, residual_size]."""
        products = measurements.flatten(1) @ self._generators_times.like(measurements)
        return products.unflatten(1, (self.group.dof, self.residual_size))

    def _right_products(self, rotations: Tensor) -> Tensor:
        """R G for every generator, [m, dof, residual_size]."""
        products = rotations.flatten(1) @ self._times_generators.like(rotations)
        return products.unflatten(1, (self.group.dof, self.residual_size))

    def residuals(self, poses: Tensor, factors: Factors) -> Tensor:
        first, second = factors.ends(poses)
        error = first[:, :-1, :-1] @ factors.measurements[:, :-1] - seen_from(first, second)
        return self._entry_weights(factors).sqrt() * error.flatten(1)

    def jacobians(self, poses: Tensor, factors: Factors) -> tuple[Tensor, Tensor]:
        first, second = factors.ends(poses)
        local = self._left_products(factors.measurements).unflatten(2, (-1, self.group.size))
        along_u = (first[:, None, :-1, :-1] @ local).flatten(2)
        along_v = -self._right_products(second[:, :-1, :-1])
        roots = self._entry_weights(factors).sqrt()[..., None]
        return roots * along_u.mT, roots * along_v.mT

    def edge_terms(self, poses: Tensor, factors: Factors) -> EdgeTerms:
        # Rotating r and J into u's frame changes no product. There J_u and both diagonal blocks
        # do not depend on the poses, so the backward pass skips them.
        first, second = factors.ends(poses)
        relative = first[:, :-1, :-1].mT @ seen_from(first, second)
        error = (factors.measurements[:, :-1] - relative).flatten(1)
        weights = self._entry_weights(factors)
        weighted_error = weights * error
        along_u = self._left_products(factors.measurements)
        along_v = self._right_products(-relative[..., :-1])
        weighted_u = along_u * weights[:, None]
        return EdgeTerms(
            costs=(error * weighted_error).sum(1),
            gradient_u=(along_u @ weighted_error[..., None]).squeeze(2),
            gradient_v=(along_v @ weighted_error[..., None]).squeeze(2),
            block_uu=weighted_u @ along_u.mT,
            block_vv=torch.diag_embed(factors.weights @ self._generator_norms.like(weights)),
            block_uv=weighted_u @ along_v.mT,
        )

    def _weights(self, rotation_variance: Tensor, translation_variance: Tensor) -> Tensor:
        # SE-Sync halves the rotation precision in 3D only, and published costs follow it.
        halving = 0.5 if self.group.space_dim == 3 else 1.0
        return torch.stack([halving / rotation_variance, 1 / translation_variance], -1)
