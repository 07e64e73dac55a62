"""A user's own residual, which autograd differentiates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deepcord.costs.kinds.base import Kind, shifts
from deepcord.errors import InputError
from deepcord.groups import Group

# The probe's poses are far from the identity, and within the range of every group's logarithm.
_PROBE_TWIST = 0.3


@dataclass(frozen=True, eq=False)
class Custom(Kind):
    """`residual(*nodes, data)` for batches of factors. A measurement holds its row of `data`.

    Attributes:
        unary: it is a prior, and takes one node.
        data: [k, ...] each factor's own numbers.
        size: the length of the residual.
        reads_rotation: False gives it the last node as [m, space_dim] points.
    """

    residual: Callable[..., Tensor]
    unary: bool
    data: Tensor
    size: int
    reads_rotation: bool

    name = "custom"

    def fits(self, group: Group) -> bool:
        return True

    def rows(self, group: Group) -> int:
        return self.size

    def elements(self, group: Group, values: Tensor) -> Tensor:
        return shifts(group, values.expand(-1, group.space_dim))

    def values(self, group: Group, measurements: Tensor) -> Tensor:
        return measurements[:, :1, -1]

    def exact(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        return measurements

    def residuals(self, group: Group, relatives: Tensor, measurements: Tensor) -> Tensor:
        origins = torch.eye(group.size).to(relatives).expand_as(relatives)
        return self.between(origins, relatives, measurements)

    def between(self, first: Tensor, second: Tensor, measurements: Tensor) -> Tensor:
        """[m, size] the residuals, with the nodes in any frame."""
        errors = self._called(first, second, measurements)
        if errors.numel() != len(second) * self.size:
            raise self._wrong_shape(errors, len(second), f"({len(second)}, {self.size})")
        return errors.reshape(len(second), self.size)

    def probed(self, group: Group) -> int:
        """The length of the residual, once it has been tried on the first row of `data`."""
        # More factors than a residual has numbers, so that [k, m] cannot pass for [m, k].
        count = group.dof + 1
        twists = torch.arange(3 * count * group.dof, dtype=torch.float64).view(3, count, -1).sin()
        (first, second, frame), rows = group.exp(_PROBE_TWIST * twists), group.identity(count)
        try:
            errors = self._called(first, second, rows)
        except InputError:
            raise
        except Exception as error:  # A user's code can raise anything.
            shapes = ", ".join(str(tuple(a.shape)) for a in self._arguments(first, second, rows))
            raise InputError(
                f"the residual must take all its factors at once, as tensors of shapes {shapes} "
                f"for {count} of them. It raised {type(error).__name__}: {error}"
            ) from error
        size = errors.numel() // count
        if errors.shape[:1] != (count,) or not 1 <= size <= group.dof:
            raise self._wrong_shape(errors, count, f"({count}, k) with k from 1 to {group.dof}")
        moved = self._called(frame @ first, frame @ second, rows)
        if not (self.unary or torch.allclose(errors, moved, atol=1e-6, equal_nan=True)):
            raise InputError(
                "the residual changes when both its nodes move together. Put what depends on the "
                "world's frame in a factor on one node."
            )
        try:
            replace(self, size=size).slopes(group, second, rows)
        except RuntimeError as error:
            raise InputError(
                f"autograd cannot differentiate the residual. Write it in torch alone: {error}"
            ) from None
        return size

    def _arguments(self, first: Tensor, second: Tensor, measurements: Tensor) -> tuple[Tensor, ...]:
        data = self.data.to(second)[measurements[:, 0, -1].long()]
        last = second if self.reads_rotation else second[:, :-1, -1]
        return (last, data) if self.unary else (first, last, data)

    def _called(self, first: Tensor, second: Tensor, measurements: Tensor) -> Tensor:
        errors: object = self.residual(*self._arguments(first, second, measurements))
        if not isinstance(errors, Tensor) or errors.dtype != second.dtype:
            found = errors.dtype if isinstance(errors, Tensor) else type(errors).__name__
            raise InputError(
                f"a residual must return one float64 tensor that autograd can differentiate, "
                f"not {found}. Write it in torch alone."
            )
        return errors

    @staticmethod
    def _wrong_shape(errors: Tensor, count: int, expected: str) -> InputError:
        return InputError(
            f"for {count} factors the residual must return shape {expected}, not "
            f"{tuple(errors.shape)}. Give each factor one row, and split a longer residual."
        )
