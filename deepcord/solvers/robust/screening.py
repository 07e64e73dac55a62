"""Tests each loop closure against its nearest neighbours, around cycles closed by odometry."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from deepcord.compiled import kernel, static_size
from deepcord.costs import Factors
from deepcord.costs.kernels.normal_equations import Static, multiply
from deepcord.costs.kinds.base import turning_axes
from deepcord.groups import SL4
from deepcord.groups.kernels import Array, Indices
from deepcord.solvers.robust.odometry import Odometry, covariances, moved
from deepcord.solvers.robust.sizes import ErrorSizes, stride_of
from deepcord.solvers.robust.threshold import ALARM, STATED, fence
from deepcord.threads import in_parallel, slices_of

_SEARCHED, _CONSULTED = 16, 10
_WITNESSES = 2
_CORE_QUANTILE, _CORE_RATIO, _LEAST_CORE = 0.1, 50.0, 6
_CALIBRATING, _CALIBRATIONS, _LEAST_CYCLES, _MOST_RESCALING = 3, 2, 12, 1e3
_PAIRS_AT_ONCE = 2**12
# The bias that odometry may have, in stated deviations a step, against closures that agree.
_BIAS = 0.3
# Among no more closures than this, a few false ones would pass for the usual spread.
FEW = 50
# There a closure is alone if its best cycle costs this many times that of the best quarter,
_ALONE_RATIO = 30.0
# or if odometry puts it off by this many radians, or by this share of the way between its ends.
_WILD_TURN, _WILD_SHIFT = 1.0, 0.5


@dataclass(frozen=True, eq=False)
class Screening:
    """What the cycles say about m loop closures.

    Attributes:
        inconsistency: [m] how far each is from agreeing with its neighbours. Above 1 is too far.
        witnessed: [m] those that two others confirm closely. A long cycle can drift so far that
            it agrees with anything, and then it confirms nothing.
        untested: [m] those that lie on no cycle with any other, or with odometry.
    """

    inconsistency: Tensor
    witnessed: Tensor
    untested: Tensor


def screen(loops: Factors, odometry: Odometry) -> Screening:
    """Find the witnessed closures, and score all by their median cycle with the nearest of those.

    The witnessed ones set the scale, so outliers may be in the majority and weights may be wrong.
    """
    if not len(loops):
        return Screening(loops.weights.new_zeros(0), *torch.zeros(2, 0, dtype=torch.bool))
    cycles = _Cycles(loops, odometry)
    floor = ErrorSizes.of(odometry.poses, loops).harmless
    alone = _alone(cycles, loops.group.dof) if len(loops) <= FEW else torch.zeros_like(floor).bool()
    cycles.calibrate(_witnessed(cycles, floor) & ~alone)
    core = _witnessed(cycles, floor) & ~alone
    scores = cycles.errors(core, _CONSULTED, biased=core).nanmedian(dim=1).values
    inconsistency = scores / floor.clamp(min=fence(scores[core], loops.group.dof))
    return Screening(
        inconsistency.nan_to_num(0.0).masked_fill(alone, torch.inf), core, scores.isnan()
    )


class Suspicions(NamedTuple):
    """[m] each edge's `Screening.inconsistency`, and the closures that nothing confirms."""

    inconsistency: Tensor
    unconfirmed: Tensor


def suspicions_of(
    factors: Factors, places: Tensor, chained: Tensor, closures: Tensor
) -> Suspicions:
    """Screen the masked `closures` of a whole graph, against dead reckoning along the `chained`.

    That goes from one place to the next, so the nodes' [n] `places` put each robot's in a row.
    """
    factors, scores = (
        replace(factors, edges=places[factors.edges]),
        factors.weights.new_zeros(len(factors)),
    )
    odometry = Odometry.of(factors.select(chained), len(places))
    found, unconfirmed = screen(factors.select(closures), odometry), torch.zeros_like(closures)
    scores[closures], unconfirmed[closures] = found.inconsistency, ~found.witnessed | found.untested
    return Suspicions(scores, unconfirmed)


def _alone(cycles: "_Cycles", dof: int) -> Tensor:
    """[m] the closures that lie on cycles, none of which is near to closing."""
    errors = cycles.errors(torch.ones(len(cycles), dtype=torch.bool), _SEARCHED)
    best = errors.nan_to_num(torch.inf).amin(dim=1)
    usual = best.sort().values[(int(best.isfinite().sum()) - 1) // 4]
    return (
        best.isfinite()
        & (best > ALARM * STATED * dof)
        & ((best > _ALONE_RATIO * usual) | cycles.wild())
    )


def _witnessed(cycles: "_Cycles", floor: Tensor) -> Tensor:
    everyone = torch.ones_like(floor, dtype=torch.bool)
    errors = cycles.errors(everyone, _SEARCHED, drifting=False).nan_to_num(torch.inf)
    gaps = errors.sort(dim=1).values[:, _WITNESSES - 1]
    ranked = gaps.sort().values
    usual = _CORE_RATIO * ranked[int(_CORE_QUANTILE * len(gaps))]
    return gaps <= floor.clamp(min=usual.maximum(ranked[:_LEAST_CORE][-1]))


class _Cycles:
    """A closure from chain a to chain b measures T = X_u Z X_v^-1, the frame of b in that of a.

    Two closures between the same chains differ by log(T' T^-1), whose covariance is the sum of
    theirs and of the odometry between their ends. Within one chain, odometry itself says T = I.
    """

    def __init__(self, loops: Factors, odometry: Odometry) -> None:
        group, (u, v) = loops.group, loops.edges.unbind(1)
        chains, steps = odometry.chains, odometry.steps
        flipped = (chains[u] > chains[v]) | ((chains[u] == chains[v]) & (steps[u] > steps[v]))
        self._group = group
        self._near, self._far = odometry.at(v.where(flipped, u)), odometry.at(u.where(flipped, v))
        flip, measured = flipped[:, None, None], loops.measurements
        reached = self._near.poses @ group.inverse(measured).where(flip, measured)
        self._frames = reached @ group.inverse(self._far.poses)
        self._noise = moved(group, self._near.poses.where(flip, reached), covariances(loops))
        self._adjoints, self._inverses = group.adjoint(self._frames), group.inverse(self._frames)
        self._turning_scale, self._stride = 1.0, stride_of(group, odometry.poses)

    def __len__(self) -> int:
        return len(self._frames)

    def wild(self) -> Tensor:
        """[m] the closures within one chain that no drift of its odometry could explain."""
        group, near, far = self._group, self._near, self._far
        errors = group.between(far.poses, self._frames @ far.poses)
        turned = ~(group.distortion(group.error_twist(errors)) <= _WILD_TURN)
        shifted = group.positions(errors).norm(dim=1) > _WILD_SHIFT * self._stride * (
            far.steps - near.steps
        )
        return (near.chains == far.chains) & (turned | shifted)

    def calibrate(self, core: Tensor) -> None:
        """Scale the turning variances until they explain the core's cycles as the others do.

        A file that doubts its rotations too much makes every long cycle look consistent.
        """
        others = self._nearest(core.numpy(), _CALIBRATING)
        rows, columns = ((others >= 0) & core[:, None]).nonzero().unbind(1)
        if len(rows) < _LEAST_CYCLES:
            return
        every = slice(None, None, -(-len(rows) // _PAIRS_AT_ONCE))
        twists, parts = self._between(rows[every], others[rows, columns][every])
        axes = turning_axes(self._group)
        for _ in range(_CALIBRATIONS):
            covariance = self._combined(parts)
            turning = _whitened(twists[:, axes], covariance[:, axes][:, :, axes])
            shifting = (_whitened(twists, covariance) - turning).abs()
            ratio = (turning.quantile(0.75) / axes.sum()) / (
                shifting.quantile(0.75) / (~axes).sum()
            )
            scale = (self._turning_scale * ratio).nan_to_num(1.0)
            self._turning_scale = float(scale.clamp(1 / _MOST_RESCALING, _MOST_RESCALING))

    def errors(
        self, among: Tensor, count: int, drifting: bool = True, biased: Tensor | None = None
    ) -> Tensor:
        """[m, count + 1] squared Mahalanobis errors, or NaN where there is no such cycle.

        The cycles are those with the `count` nearest closures `among` the m, and with odometry.
        Unless `drifting`, odometry counts as exact. For the masked `biased` closures it may also
        err the same way in every step.
        """
        others = self._nearest(among.numpy(), count)
        errors = self._frames.new_full((len(others), count + 1), torch.nan)
        rows, columns = (others >= 0).nonzero().unbind(1)
        one, other, found = rows.numpy(), others[rows, columns].numpy(), np.empty(len(rows))
        parts = self._noise, self._near.drift, self._far.drift
        noise, *drifts = (self._combined(part).numpy() for part in parts)
        steps = [end.steps.contiguous().numpy() for end in (self._near, self._far)]
        adjoints, dof = self._adjoints.contiguous().numpy(), static_size(self._group.dof)

        def whiten(pairs: slice) -> None:
            cycles = one[pairs], other[pairs]
            twists = self._twists(*map(torch.from_numpy, cycles)).contiguous().numpy()
            ends = drifts[0], drifts[1], steps[0], steps[1]
            _cycle_errors(dof, *cycles, twists, noise, drifting, *ends, adjoints, found[pairs])

        in_parallel(whiten, slices_of(len(rows), _PAIRS_AT_ONCE // 2))
        errors[rows, columns] = torch.from_numpy(found).abs().nan_to_num(1e100, 1e100)
        inside = (self._near.chains == self._far.chains).nonzero()[:, 0]
        drift = self._far.drift[inside] - self._near.drift[inside]
        twists = self._group.error_twist(self._frames[inside])
        errors[inside, -1] = _whitened(
            twists, self._combined(self._noise[inside] + drifting * drift)
        )
        if biased is not None:
            near, far = self._near.steps, self._far.steps
            apart = (near[:, None] - near[others]).abs() + (far[:, None] - far[others]).abs()
            apart = torch.column_stack([apart, far - near]).abs()
            errors /= 1 + _BIAS**2 * apart * biased[:, None]
        return errors

    def _nearest(self, among: np.ndarray, count: int) -> Tensor:
        """[m, count] other closures between the same chains, by steps of odometry, or -1."""
        near, far = self._near, self._far
        apart = 4.0 * (1 + int(max(near.steps.max(), far.steps.max())))
        columns = near.steps, far.steps, apart * near.chains.double(), apart * far.chains.double()
        points = np.stack(columns, axis=1)
        tree = KDTree(points[among])
        found = tree.query(points, count + 1, p=1, distance_upper_bound=apart / 2)[1]
        others = np.append(np.flatnonzero(among), -1)[found]
        last = np.argsort(others == np.arange(len(others))[:, None], axis=1, kind="stable")
        return torch.from_numpy(np.take_along_axis(others, last[:, :count], axis=1))

    def _between(self, one: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """The twists [k, dof] of k cycles, and the parts [k, 2, dof, dof] of their covariance."""

        def drift(end: Odometry) -> Tensor:
            sign = (end.steps[one] - end.steps[other]).sign()[:, None, None, None]
            return sign * (end.drift[one] - end.drift[other])

        # The other closure carries the far chain's drift over, as this one may be far off.
        adjoints = self._adjoints[other, None]
        drifts = drift(self._near) + adjoints @ drift(self._far) @ adjoints.mT
        return self._twists(one, other), self._noise[one] + self._noise[other] + drifts

    def _twists(self, one: Tensor, other: Tensor) -> Tensor:
        if self._group is SL4:
            return SL4.error_twist(self._frames[one] @ self._inverses[other])
        return self._group.difference(self._inverses[one], self._inverses[other])

    def _combined(self, parts: Tensor) -> Tensor:
        return parts[:, 0] * self._turning_scale + parts[:, 1]


def _whitened(twists: Tensor, covariance: Tensor) -> Tensor:
    errors: Tensor = (twists * torch.linalg.solve_ex(covariance, twists).result).sum(dim=1)
    return errors.abs().nan_to_num(1e100, 1e100)


@kernel
def _cycle_errors(
    dof: Static,
    ones: Indices,
    others: Indices,
    twists: Array,
    noise: Array,
    drifting: bool,
    near_drift: Array,
    far_drift: Array,
    near_steps: Indices,
    far_steps: Indices,
    adjoints: Array,
    out: Array,
) -> None:
    """`_whitened` of `_Cycles._between`, for covariances whose two parts have been combined."""
    n = len(dof)
    work, rest = np.zeros((3, n, n)), np.empty(n)
    for cycle in range(len(out)):
        a, b = ones[cycle], others[cycle]
        near = drifting * np.sign(near_steps[a] - near_steps[b])
        far = drifting * np.sign(far_steps[a] - far_steps[b])
        if far:
            for i in range(n):
                for j in range(n):
                    work[0, i, j] = far * (far_drift[a, i, j] - far_drift[b, i, j])
            multiply(dof, adjoints, b, work, 0, work, 1)
        for i in range(n):
            rest[i] = twists[cycle, i]
            for j in range(i + 1):
                total = noise[a, i, j] + noise[b, i, j]
                if near:
                    total += near * (near_drift[a, i, j] - near_drift[b, i, j])
                if far:
                    for k in range(n):
                        total += work[1, i, k] * adjoints[b, j, k]
                work[2, i, j] = total
        # Elimination without roots, since rounding can leave a difference of drifts indefinite.
        out[cycle] = 0.0
        for k in range(n):
            inverse = 1.0 / work[2, k, k]
            out[cycle] += rest[k] * rest[k] * inverse
            for i in range(k + 1, n):
                share = work[2, i, k] * inverse
                rest[i] -= share * rest[k]
                for j in range(k + 1, i + 1):
                    work[2, i, j] -= share * work[2, j, k]
