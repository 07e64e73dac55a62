"""The interface that every group implements, and all that follows from its generators."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from deepcord.compiled import kernels_apply
from deepcord.errors import InputError
from deepcord.groups.constant import Constant
from deepcord.groups.matrix_functions import x_coth_x


class NoLogarithmError(InputError):
    """A matrix has no real principal logarithm."""


def first_flagged(flags: Tensor) -> str:
    """Name, for an error message, the first matrix of a batch whose flag is set."""
    index = flags.nonzero()[0].tolist()
    if not index:
        return "The matrix"
    return f"The matrix at batch index {index[0] if len(index) == 1 else tuple(index)}"


def require_positive(determinants: Tensor, group: "Group") -> None:
    """Raise `InputError` unless every determinant is finite and positive."""
    bad = ~(determinants.isfinite() & (determinants > 0))
    if bad.any():
        raise InputError(
            f"{first_flagged(bad)} has determinant {determinants[bad][0].item():.3g}, so it is not "
            f"in {group.name}. Give a finite matrix that is neither singular nor a reflection."
        )


class Group(ABC):
    """A matrix Lie group.

    Elements are matrices [..., size, size], and twists are vectors [..., dof] in GTSAM's order.
    Batch dimensions broadcast, and perturbations act on the right. The defining identities are

        exp(v) = matrix_exp(hat(v))           hat(adjoint(X) v) = X hat(v) X^-1
        log(exp(v)) = v, for small enough v   hat(ad(v) w) = hat(v) hat(w) - hat(w) hat(v)
    """

    name: str
    dof: int
    size: int
    space_dim: int
    packed_size: int
    _kernels: ModuleType

    def __init__(self, generators: Tensor) -> None:
        """`generators` [dof, size, size] are mutually orthogonal in the Frobenius product."""
        basis = generators.flatten(1)
        dual = basis / basis.square().sum(1, keepdim=True)
        products = generators[:, None] @ generators
        brackets = (products - products.transpose(0, 1)).flatten(2) @ dual.T
        self._basis = Constant(basis)
        self._dual = Constant(dual)
        self._structure = Constant(brackets.mT.flatten(1))

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> str:
        # A string tells pickle and deepcopy that this is the module-level object of that name.
        return self.name

    def identity(self, *batch: int) -> Tensor:
        """Identity matrices [*batch, size, size], in float64."""
        return torch.eye(self.size, dtype=torch.float64).repeat(*batch, 1, 1)

    def generators(self, like: Tensor) -> Tensor:
        """[dof, size * size] the flattened generators, with the dtype and device of `like`."""
        return self._basis.like(like)

    def hat(self, twist: Tensor) -> Tensor:
        """The Lie algebra matrix [..., size, size] of a twist [..., dof]."""
        return (twist @ self._basis.like(twist)).unflatten(-1, (self.size, self.size))

    def vee(self, matrix: Tensor) -> Tensor:
        """The twist of the nearest Lie algebra matrix; the inverse of `hat`."""
        return matrix.flatten(-2) @ self._dual.like(matrix).T

    def ad(self, twist: Tensor) -> Tensor:
        """The matrix [..., dof, dof] of the Lie bracket with `twist`."""
        return (twist @ self._structure.like(twist)).unflatten(-1, (self.dof, self.dof))

    def inverse_right_jacobian(self, twist: Tensor) -> Tensor:
        """The derivative [..., dof, dof] of log(exp(twist) exp(d)) with respect to d, at d = 0."""
        half = self.ad(0.5 * twist)
        return half + x_coth_x(half)

    def log(self, element: Tensor) -> Tensor:
        """The principal logarithm [..., dof]. Raises `NoLogarithmError` where there is none."""
        twist = self.log_or_nan(element)
        missing = ~twist.isfinite().all(-1)
        if missing.any():
            raise NoLogarithmError(
                f"{first_flagged(missing)} has no real principal logarithm in {self.name}: it is "
                "singular, is not finite, or has a negative real eigenvalue. Check its entries, "
                f"and pass it through {self.name}.normalize if its sign or scale is arbitrary."
            )
        return twist

    def error_twist(self, element: Tensor) -> Tensor:
        """`log_or_nan`, except that matrices which act alike on points give the same twist."""
        return self.log_or_nan(element)

    def retract(self, element: Tensor, twist: Tensor) -> Tensor:
        """X exp(twist)."""
        if kernels_apply(element, twist):
            return self._run(self._kernels.retract, element, twist, (self.dof,), self.size)
        return element @ self.exp(twist)

    def difference(self, base: Tensor, element: Tensor) -> Tensor:
        """The [n, dof] twists that `retract` takes from `base` to `element`, or NaN."""
        if not kernels_apply(base, element):
            return self.log_or_nan(self.between(base, element))
        out = np.empty((len(base), self.dof))
        self._kernels.difference(base.contiguous().numpy(), element.contiguous().numpy(), out)
        return torch.from_numpy(out)

    def transport(self, element: Tensor, frame: Tensor) -> Tensor:
        """Ad(X^-1 frame) [..., dof, dof], which rewrites a twist at `frame` as a twist at X."""
        if kernels_apply(element, frame):
            square = (self.size, self.size)
            return self._run(self._kernels.transport, element, frame, square, self.dof)
        return self.adjoint(self.between(element, frame))

    def _run(
        self,
        compiled: Callable[..., None],
        element: Tensor,
        other: Tensor,
        other_shape: tuple[int, ...],
        out_size: int,
    ) -> Tensor:
        """Call a kernel on the flattened, broadcast batch, giving [..., out_size, out_size]."""
        first, second = element.contiguous().numpy(), other.contiguous().numpy()
        square = (self.size, self.size)
        if first.shape[-2:] != square or second.shape[-len(other_shape) :] != other_shape:
            raise InputError(
                f"{self.name} needs shapes that end in {square} and {other_shape}, "
                f"not {first.shape} and {second.shape}."
            )
        batch, other_batch = first.shape[:-2], second.shape[: -len(other_shape)]
        if batch != other_batch:
            batch = np.broadcast_shapes(batch, other_batch)
            first = np.broadcast_to(first, batch + square).copy()
            second = np.broadcast_to(second, batch + other_shape).copy()
        out = np.empty((*batch, out_size, out_size))
        compiled(
            first.reshape(-1, *square),
            second.reshape(-1, *other_shape),
            out.reshape(-1, out_size, out_size),
        )
        return torch.from_numpy(out)

    def positions(self, element: Tensor) -> Tensor:
        """Where each element sends the origin, [..., space_dim]."""
        return element[..., :-1, -1] / element[..., -1:, -1]

    def act(self, element: Tensor, points: Tensor) -> Tensor:
        """Transform points [..., space_dim], dividing by the homogeneous coordinate."""
        moved = (element[..., :-1] @ points[..., None])[..., 0] + element[..., -1]
        return moved[..., :-1] / moved[..., -1:]

    @abstractmethod
    def exp(self, twist: Tensor) -> Tensor:
        """The exponential [..., size, size]."""

    @abstractmethod
    def log_or_nan(self, element: Tensor) -> Tensor:
        """The principal logarithm [..., dof], with NaN where there is none."""

    @abstractmethod
    def inverse(self, element: Tensor) -> Tensor:
        """X^-1."""

    @abstractmethod
    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """A^-1 B, accurate even when both are far from the origin."""

    @abstractmethod
    def adjoint(self, element: Tensor) -> Tensor:
        """Ad(X), [..., dof, dof]."""

    @abstractmethod
    def normalize(self, matrix: Tensor) -> Tensor:
        """Project matrices onto the group."""

    def renormalize(self, element: Tensor) -> Tensor:
        """Take rounding out of what is nearly an element. Unlike `normalize`, it checks nothing."""
        return self.unpack(self.pack(element))

    @abstractmethod
    def pack(self, element: Tensor) -> Tensor:
        """The compact form [..., packed_size] that packets and files hold."""

    @abstractmethod
    def unpack(self, packed: Tensor) -> Tensor:
        """The inverse of `pack`."""

    @abstractmethod
    def twist(self, rotation: Tensor, translation: Tensor) -> Tensor:
        """The twist of a rigid motion with these angular and linear parts, each [..., 3]."""

    @abstractmethod
    def from_rigid(self, rigid: Tensor) -> Tensor:
        """The element that stands for an SE(3) matrix [..., 4, 4]."""

    @abstractmethod
    def to_rigid(self, element: Tensor) -> Tensor:
        """The nearest SE(3) matrix [..., 4, 4], with the same position."""

    @abstractmethod
    def distortion(self, twist: Tensor) -> Tensor:
        """The norm [...] of all of a twist but its translation."""
