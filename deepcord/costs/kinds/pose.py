"""A relative pose, with the residuals of GTSAM's `BetweenFactor` and `PriorFactor`."""

import math

import numpy as np
import torch
from torch import Tensor

from deepcord.compiled import kernel, static_size
from deepcord.costs.kernels.geodesic import Static, inverse_right_jacobian
from deepcord.costs.kernels.normal_equations import multiply
from deepcord.costs.kinds.base import Kind
from deepcord.groups import SL4, Group
from deepcord.groups.affine import RigidGroup
from deepcord.groups.kernels import Array

# Below this squared angle, the series are exact to 1e-13 and the closed forms are not.
_SERIES_LIMIT = 1e-2


class Pose(Kind):
    """log(E) for the error E = Z^-1 X_u^-1 X_v. In SL(4) it is E's part in the Lie algebra."""

    name = "pose"
    reads_rotation = True

    def fits(self, group: Group) -> bool:
        return True

    def rows(self, group: Group) -> int:
        return group.dof

    def elements(self, group: Group, values: Tensor) -> Tensor:
        return group.unpack(values)

    def values(self, group: Group, measurements: Tensor) -> Tensor:
        return group.pack(measurements)

    def exact(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        return relatives

    def residuals(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        error = group.between(measurements, relatives)
        return group.vee(error) if group is SL4 else group.log_or_nan(error)

    def slopes(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        if group is not SL4:
            return group.inverse_right_jacobian(self.residuals(group, relatives, measurements))
        generators = group.generators(relatives).unflatten(1, (group.size, group.size))
        return group.vee(group.between(measurements, relatives)[:, None] @ generators).mT

    def fill(
        self, group: Group, relatives: Array, measurements: Array, errors: Array, slopes: Array
    ) -> None:
        if group is SL4:
            # Its residual is linear in the error, so a few matrix products do it all.
            return super().fill(group, relatives, measurements, errors, slopes)
        twists = group.difference(torch.from_numpy(measurements), torch.from_numpy(relatives))
        errors[:] = twists.numpy()
        if len(slopes):
            dof, halves = static_size(group.dof), group.ad(twists / 2).numpy()
            if isinstance(group, RigidGroup):
                _rigid_slopes(dof, halves, group.distortion(twists).numpy(), slopes)
            else:
                _general_slopes(dof, halves, slopes)
        return None


class ReversedPose(Pose):
    """Minus the residual of E^-1, as in GTSAM's priors. Only in SL(4) is that not the one of E."""

    name = "reversed_pose"

    def fits(self, group: Group) -> bool:
        return group is SL4

    def residuals(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        return -super().residuals(group, measurements, relatives)

    def slopes(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        generators = group.generators(relatives).unflatten(1, (group.size, group.size))
        return group.vee(generators @ group.between(relatives, measurements)[:, None]).mT


@kernel
def _rigid_slopes(dof: Static, halves: Array, angles: Array, out: Array) -> None:
    """X + X coth X. For a rigid motion X^5 folds back, so that is I + X + a X^2 + b X^4."""
    n, square = len(dof), np.empty((1, len(dof), len(dof)))
    for e in range(len(out)):
        s = angles[e] * angles[e] / 4
        if 4 * s < _SERIES_LIMIT:
            a = 1 / 3 - s * s * (2 / 945 + s * 2 / 4725)
            b = -1 / 45 - s * (4 / 945 + s * (3 / 4725 + s * 8 / 93555))
        else:
            height = math.sqrt(s) / math.tan(math.sqrt(s))
            rise = (height - height * height - s) / (2 * s)
            b = (1 - height + s * rise) / (s * s)
            a = 2 * b * s - rise
        multiply(dof, halves, e, halves, e, square, 0)
        multiply(dof, square, 0, square, 0, out, e)
        for i in range(n):
            for j in range(n):
                out[e, i, j] = halves[e, i, j] + a * square[0, i, j] + b * out[e, i, j]
            out[e, i, i] += 1.0


@kernel
def _general_slopes(dof: Static, halves: Array, out: Array) -> None:
    work = np.empty((5, len(dof), len(dof)))
    for e in range(len(out)):
        inverse_right_jacobian(dof, halves[e], work, out[e])
