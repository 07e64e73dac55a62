"""A user's own residual, which autograd differentiates."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from deepcord.costs.kinds.base import Kind, shifts
from deepcord.errors import InputError
from deepcord.groups import Group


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
        data = self.data.to(second)[measurements[:, 0, -1].long()]
        last = second if self.reads_rotation else second[:, :-1, -1]
        nodes = (last,) if self.unary else (first, last)
        return self.residual(*nodes, data).reshape(len(second), -1)

    def probed(self, group: Group) -> int:
        """The length of the residual, once it has been tried on the first row of `data`."""
        twists = torch.linspace(-0.7, 0.9, 3 * group.dof, dtype=torch.float64).view(3, 1, -1).sin()
        (first, second, frame), row = group.exp(twists), group.identity(1)
        errors = self.between(first, second, row)
        if not (1 <= errors.shape[1] <= group.dof and errors.dtype == torch.float64):
            raise InputError(
                f"a residual has 1 to {group.dof} float64 numbers. Split a longer one."
            )
        moved = self.between(frame @ first, frame @ second, row)
        if not (self.unary or torch.allclose(errors, moved, atol=1e-6, equal_nan=True)):
            raise InputError(
                "the residual changes when both its nodes move together. Put what depends on the "
                "world's frame in a factor on one node."
            )
        try:
            self.slopes(group, second, row)
        except RuntimeError as error:
            raise InputError(
                f"autograd cannot differentiate the residual. Write it in torch alone: {error}"
            ) from None
        return errors.shape[1]
