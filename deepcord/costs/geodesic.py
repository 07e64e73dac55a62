"""The geodesic cost on Sim(3) and SL(4): omega |log(Z^-1 X_u^-1 X_v)|^2."""

from torch import Tensor

from deepcord.costs.assembly import EdgeTerms
from deepcord.costs.base import Cost
from deepcord.costs.factors import Factors
from deepcord.groups import Group


class GeodesicCost(Cost):
    """The residual is the twist of the error, times root omega; NaN where it has no logarithm."""

    name = "geodesic"
    weight_count = 1

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self.residual_size = group.dof

    def _errors(self, poses: Tensor, factors: Factors) -> tuple[Tensor, Tensor]:
        """X_u^-1 X_v and the unweighted error twists."""
        relative = self.group.between(*factors.ends(poses))
        return relative, self.group.error_twist(self.group.between(factors.measurements, relative))

    def _linearized(self, poses: Tensor, factors: Factors) -> tuple[Tensor, Tensor, Tensor]:
        """r, J_u and J_v, whitened."""
        relative, error = self._errors(poses, factors)
        roots = factors.weights.sqrt()
        along_v = roots[..., None] * self.group.inverse_right_jacobian(error)
        along_u = -(along_v @ self.group.adjoint(self.group.inverse(relative)))
        return roots * error, along_u, along_v

    def residuals(self, poses: Tensor, factors: Factors) -> Tensor:
        return factors.weights.sqrt() * self._errors(poses, factors)[1]

    def jacobians(self, poses: Tensor, factors: Factors) -> tuple[Tensor, Tensor]:
        return self._linearized(poses, factors)[1:]

    def edge_terms(self, poses: Tensor, factors: Factors) -> EdgeTerms:
        residual, along_u, along_v = self._linearized(poses, factors)
        return EdgeTerms(
            costs=residual.square().sum(1),
            gradient_u=(residual[:, None] @ along_u).squeeze(1),
            gradient_v=(residual[:, None] @ along_v).squeeze(1),
            block_uu=along_u.mT @ along_u,
            block_vv=along_v.mT @ along_v,
            block_uv=along_u.mT @ along_v,
        )

    def _weights(self, rotation_variance: Tensor, translation_variance: Tensor) -> Tensor:
        # One weight serves all coordinates, so it is the inverse of their mean variance.
        return (2 / (rotation_variance + translation_variance))[..., None]
