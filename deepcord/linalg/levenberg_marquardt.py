"""Levenberg-Marquardt on a Lie group, for several independent problems at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.groups import Group
from deepcord.linalg.cholesky import Factor, Zeros, factorize
from deepcord.linalg.matrix import REGULARIZATION, BlockMatrix

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

_DAMPING_AFTER_FAILURE = 1e-12
_MOST_DAMPING = 1e8
# A relative decrease below this is lost in the rounding of a sum of edge costs.
_ROUNDING = 1e-14
_NEGLIGIBLE_TWIST = 1e-12
_BACKTRACKS = 8
# The actual decrease over the predicted one, below and above which the damping changes.
_POOR_GAIN = 0.25
_GOOD_GAIN = 0.5
# So many secants are kept, from steps that take less than this fraction off the cost.
_SECANTS = 5
_NEAR_MINIMUM = 1e-2
# The next step's promise understates all that is left.
_CAUTION = 10.0


class Quadratic(NamedTuple):
    """At some poses: each part's cost, J^T r [n, dof], and J^T J."""

    costs: Array
    gradient: Tensor
    hessian: BlockMatrix


class Secant(NamedTuple):
    """A past step s and its change of gradient y [n, dof], and by part 1 / s.y or else 0."""

    step: Tensor
    change: Tensor
    weight: Array


class Iterate(NamedTuple):
    """[n, size, size] poses, with each part's `damping` and whether it is `done`.

    `model` is the one at those poses, if a step has needed it already.
    """

    poses: Tensor
    damping: Array
    done: Mask
    model: Quadratic | None = None
    secants: tuple[Secant, ...] = ()


@dataclass(frozen=True, eq=False)
class LevenbergMarquardt:
    """X <- X exp(-a (H + lambda diag H)^-1 g). Each part of the poses is a problem of its own.

    A step that fails is shortened (a < 1) instead of being solved for again, so the cost never
    rises. Where residuals are large, H = J^T J alone converges slowly, so near a minimum the last
    steps correct it, as in L-BFGS.

    Attributes:
        parts: [n] the part of each pose, from 0 to `count` - 1.
        linearize, costs: from poses to their model, and to the cost of each part.
        tolerance: a part is done once less than this fraction of its cost seems left to gain.
        least_gain, least_share: or once a step promises less than this cost or fraction.
        most_turn: in radians, of any pose in one step.
        follows_valleys: whether a step that overshoots is corrected, with a second factor.
        zeros: allocates the factor.
    """

    group: Group
    parts: NDArray[np.int64]
    count: int
    linearize: Callable[[Tensor], Quadratic]
    costs: Callable[[Tensor], Array]
    tolerance: float = 0.0
    least_gain: float = 0.0
    least_share: float = _ROUNDING
    most_turn: float = math.inf
    follows_valleys: bool = False
    zeros: Zeros = np.zeros

    def begin(self, poses: Tensor, damping: float = REGULARIZATION) -> Iterate:
        return Iterate(poses, np.full(self.count, damping), np.zeros(self.count, dtype=bool))

    @np.errstate(all="ignore")
    def step(self, last: Iterate) -> tuple[Iterate, Factor, Tensor]:
        """The next iterate, and the factor and the gradient at the last one."""
        cost, gradient, hessian = last.model or self.linearize(last.poses)
        factor = factorize(hessian.damped(torch.from_numpy(last.damping[self.parts])), self.zeros)
        twists = self._direction(factor, last.secants, gradient)
        twists = twists.masked_fill(torch.from_numpy(last.done[self.parts, None]), 0.0)
        promised = -self._dot(gradient, twists)
        at_rest = promised <= self.least_gain + self.least_share * cost
        at_rest |= self._dot(twists, twists) <= _NEGLIGIBLE_TWIST**2
        poses, gain = self._line_search(last, twists, cost, promised, at_rest)
        moved = Iterate(poses, _next_damping(last.damping, gain), last.done | at_rest)
        if moved.done.all():
            return moved, factor, gradient

        model = self.linearize(poses)
        taken = self.group.difference(last.poses, poses).nan_to_num(0.0)
        near = model.costs > (1 - _NEAR_MINIMUM) * cost
        secants = self._remember(last.secants, taken, model.gradient - gradient, near)
        # Damping alone can make a step small, so only an undamped, accurate model is believed.
        believed = (last.damping <= REGULARIZATION) & (gain > _GOOD_GAIN)
        if (self.tolerance or self.least_gain) and believed.any():
            # This step's factor can tell that the next step is not worth its factorisation.
            left = -self._dot(model.gradient, self._direction(factor, secants, model.gradient))
            little = _CAUTION * left <= self.tolerance * (cost - promised)
            moved.done[believed & (little | (left < self.least_gain))] = True
        return moved._replace(model=model, secants=secants), factor, gradient

    def _dot(self, first: Tensor, second: Tensor) -> Array:
        products = np.einsum("ij,ij->i", first.numpy(), second.numpy())
        return np.bincount(self.parts, products, self.count).astype(np.float64)

    def _scaled(self, factors: Array, twists: Tensor) -> Tensor:
        return torch.from_numpy(factors[self.parts, None] * twists.numpy())

    def _chosen(self, which: Mask, first: Tensor, second: Tensor) -> Tensor:
        return first.where(torch.from_numpy(which[self.parts, None, None]), second)

    def _direction(self, factor: Factor, secants: tuple[Secant, ...], gradient: Tensor) -> Tensor:
        """The step [n, dof] of L-BFGS's two loops, with `factor` as the first guess of H."""
        shares = []
        for step, change, weight in reversed(secants):
            shares.append(weight * self._dot(step, gradient))
            gradient = gradient - self._scaled(shares[-1], change)
        twists = factor.solve(gradient)
        for (step, change, weight), share in zip(secants, reversed(shares), strict=True):
            twists = twists + self._scaled(share - weight * self._dot(change, twists), step)
        return -twists

    def _remember(
        self, secants: tuple[Secant, ...], step: Tensor, change: Tensor, near: Mask
    ) -> tuple[Secant, ...]:
        """Add a secant. A part far from a minimum, or with negative curvature, forgets all."""
        curvature = self._dot(step, change)
        if not (usable := near & (curvature > 0)).any():
            return ()
        latest = (*secants, Secant(step, change, 1 / curvature))[-_SECANTS:]
        return tuple(old._replace(weight=np.where(usable, old.weight, 0.0)) for old in latest)

    def _longest(self, twists: Tensor) -> Array:
        """By part, the share of these twists that turns no pose too far."""
        if self.most_turn == math.inf:
            return np.ones(self.count)
        turns = np.full(self.count, self.most_turn)
        np.fmax.at(turns, self.parts, self.group.distortion(twists).numpy())
        return self.most_turn / turns

    def _line_search(
        self, last: Iterate, twists: Tensor, cost: Array, slope: Array, at_rest: Mask
    ) -> tuple[Tensor, Array]:
        """The best poses found along `twists`, and each part's gain with the longest step."""

        def attempt(length: Array) -> tuple[Tensor, Array]:
            moved = self.group.retract(last.poses, self._scaled(length, twists))
            return moved, self.costs(moved)

        length, searching, poses, best = self._longest(twists), ~last.done, last.poses, cost
        (moved, reached), predicted = attempt(length), slope * length * (2 - length)
        overshot = searching & ~at_rest & ~(cost - reached > _GOOD_GAIN * predicted)
        if self.follows_valleys and overshot.any():
            returned = self._back_in_the_valley(moved)
            better = overshot & ((lower := self.costs(returned)) < reached)
            moved, reached = self._chosen(better, returned, moved), np.where(better, lower, reached)
        gain = (cost - reached) / predicted
        for _ in range(_BACKTRACKS):
            better = searching & (reached < best)
            poses, best = self._chosen(better, moved, poses), np.where(better, reached, best)
            searching = searching & ~at_rest & ~(cost - best > _POOR_GAIN * length * slope)
            if not searching.any():
                break
            # The minimum of the parabola through the cost, its slope and the last attempt.
            shrink = length * slope / (reached - cost + 2 * length * slope)
            length = length * np.nan_to_num(shrink).clip(0.1, 0.7)
            moved, reached = attempt(length)
        return poses, gain

    def _back_in_the_valley(self, poses: Tensor) -> Tensor:
        """The poses after a Gauss-Newton step.

        A long chain bends along a curved valley of the cost. A straight step along it climbs the
        steep side, however right its length is.
        """
        _, gradient, hessian = self.linearize(poses)
        twists = -factorize(hessian.damp_(REGULARIZATION), self.zeros).solve(gradient)
        return self.group.retract(poses, twists)


def _next_damping(damping: Array, gain: Array) -> Array:
    raised = (4 * damping).clip(_DAMPING_AFTER_FAILURE, _MOST_DAMPING)
    eased = (damping / 10).clip(min=REGULARIZATION)
    return np.where(gain > _GOOD_GAIN, eased, np.where(gain > _POOR_GAIN, damping, raised))
