"""The interface of a kind of factor."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from deepcord.groups import Group
from deepcord.groups.affine import AffineGroup
from deepcord.groups.kernels import Array

SightKernel = Callable[[int, Array, Array, Array, Array], None]


class Kind(ABC):
    """A residual of the relative pose X_u^-1 X_v of two nodes, and of a measurement.

    A prior is such a factor from a node that is fixed at the identity. A point is a node whose
    rotation no residual reads. Every measurement is held as a group element, so that all kinds
    share one table. Relative poses and measurements are [m, size, size].

    Attributes:
        name: in files and in messages.
        reads_rotation: whether the second node must be a pose.
        has_heading: whether the first node's rotation matters. If not, its Jacobian there is made
            exactly zero, since rounding errors would pass for information.
    """

    name: str
    reads_rotation, has_heading = False, True

    def fits(self, group: Group) -> bool:
        return isinstance(group, AffineGroup)

    @abstractmethod
    def rows(self, group: Group) -> int:
        """The length of the residual, which is at most `group.dof`."""

    @abstractmethod
    def elements(self, group: Group, values: Tensor) -> Tensor:
        """Measurements from the [m, k] numbers that a file has."""

    @abstractmethod
    def values(self, group: Group, measurements: Tensor) -> Tensor:
        """The inverse of `elements`."""

    @abstractmethod
    def exact(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        """Measurements like these, which the relative poses meet without error."""

    @abstractmethod
    def residuals(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        """[m, rows], not whitened."""

    def slopes(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        """[m, rows, dof] the residuals' derivatives along X_v exp(d)."""

        def moved(twists: Tensor) -> Tensor:
            return self.residuals(group, relatives + relatives @ group.hat(twists), measurements)

        residuals, pull_back, *_ = torch.func.vjp(
            moved, relatives.new_zeros(len(relatives), group.dof)
        )
        axes = torch.eye(residuals.shape[1]).to(residuals)
        return torch.stack([pull_back(axis.expand_as(residuals))[0] for axis in axes], 1)

    def fill(
        self, group: Group, relatives: Array, measurements: Array, errors: Array, slopes: Array
    ) -> None:
        """Write `residuals` into zeroed [m, dof] errors, and `slopes` unless that array is empty.

        Override it with a kernel for speed.
        """
        inputs = group, torch.from_numpy(relatives), torch.from_numpy(measurements)
        rows = self.rows(group)
        errors[:, :rows] = self.residuals(*inputs).detach().numpy()
        if len(slopes):
            slopes[:, :rows] = self.slopes(*inputs).detach().numpy()


class Sight(Kind):
    """A kind that reads only the second node's position, so one kernel serves every group."""

    @abstractmethod
    def kernel(self) -> SightKernel:
        """It takes the `translation_axis`, and then the arrays of `fill`."""

    def fill(
        self, group: Group, relatives: Array, measurements: Array, errors: Array, slopes: Array
    ) -> None:
        self.kernel()(translation_axis(group), relatives, measurements, errors, slopes)


def translation_axis(group: Group) -> int:
    """Where the translation begins in a twist of SE(2), SE(3) or Sim(3)."""
    return 0 if group.space_dim == 2 else 3


def turning_axes(group: Group) -> Tensor:
    """[dof] the axes of a twist other than translation."""
    return group.distortion(torch.eye(group.dof, dtype=torch.float64)) > 0


def shifts(group: Group, translations: Tensor) -> Tensor:
    """Elements with these [m, space_dim] translations, and no rotation."""
    elements = group.identity(len(translations)).to(translations)
    elements[:, :-1, -1] = translations
    return elements


def facing(directions: Tensor) -> Tensor:
    """[m, d, d] rotations whose first columns point along [m, d] directions.

    In 3D the other two are the basis that GTSAM's `Unit3` has there.
    """
    ahead = directions / directions.norm(dim=1, keepdim=True)
    if ahead.shape[1] == 2:
        return torch.stack([ahead, torch.stack([-ahead[:, 1], ahead[:, 0]], 1)], 2)
    side = torch.linalg.cross(ahead, torch.eye(3).to(ahead)[ahead.abs().argmin(1)])
    side = side / side.norm(dim=1, keepdim=True)
    return torch.stack([ahead, side, torch.linalg.cross(ahead, side)], 2)
