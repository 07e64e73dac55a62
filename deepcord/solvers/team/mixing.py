"""Weights over the last few coarse steps, by Anderson's least squares."""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

_DEPTH, _RIDGE = 4, 1e-2


class Mixture(NamedTuple):
    """The earlier steps, and the changes that they made to A^-1 b, under the same weights.

    Attributes:
        explained: the share of the decrement that those changes account for.
    """

    steps: Tensor
    responses: Tensor
    explained: float


class StepHistory:
    """A coarse step seldom does what A promises, since local steps follow it and A is too stiff.

    The next report shows what it did do. The weights are those under which the earlier steps would
    have cancelled most of the present gradient b, in the norm of A^-1.
    """

    def __init__(self) -> None:
        self._past: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_DEPTH)

    def __len__(self) -> int:
        return len(self._past)

    def clear(self) -> None:
        self._past.clear()

    def add(self, gradient: Tensor, newton: Tensor, step: Tensor) -> None:
        self._past.append((gradient, newton, step))

    def mixture(self, gradient: Tensor, newton: Tensor) -> Mixture | None:
        """None where the history says nothing."""
        if not self._past:
            return None
        gradients, newtons, steps = zip(*self._past, strict=True)
        changes = torch.stack([*gradients, gradient]).flatten(1).diff(dim=0)
        responses = torch.stack([*newtons, newton]).flatten(1).diff(dim=0)
        gram = changes @ responses.T
        if not (gram.diagonal() > 0).all():
            return None
        # A may have been sent again between two reports, which costs the product its symmetry.
        gram = (gram + gram.T) / 2 + _RIDGE * gram.diagonal().diag()
        overlaps = changes @ newton.flatten()
        weights, failed = torch.linalg.solve_ex(gram, overlaps)
        explained = float((weights @ overlaps / (gradient * newton).sum()).detach())
        if failed or not 0 <= explained < 2:
            return None
        mixed = weights @ torch.stack(steps).flatten(1), weights @ responses
        return Mixture(mixed[0].view_as(newton), mixed[1].view_as(newton), explained)
