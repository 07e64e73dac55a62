"""Tests each loop closure against its nearest neighbours, around cycles closed by odometry."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from deepcord.costs import Factors
from deepcord.solvers.robust.odometry import Odometry, covariances, moved
from deepcord.solvers.robust.threshold import fence, rounding_costs

_SEARCHED, _CONSULTED = 16, 10
_WITNESSES = 2
_CORE_QUANTILE, _CORE_RATIO = 0.1, 30.0
_PAIRS_AT_ONCE = 2**15


def inconsistency(loops: Factors, odometry: Odometry) -> Tensor:
    """[m] how far each loop closure is from agreeing with its neighbours. Above 1 is too far.

    The core is the closures that two neighbours agree with, so it can be found among a majority of
    outliers. Each closure then scores the median of its cycles with the nearest of the core. One
    that has no neighbours scores 0.
    """
    if not len(loops):
        return loops.weights.new_zeros(0)
    cycles = _Cycles(loops, odometry)
    floor = rounding_costs(odometry.poses, loops.weights)
    errors = cycles.errors(torch.ones(len(loops), dtype=torch.bool), _SEARCHED)
    witnessed = errors.sort(dim=1).values[:, _WITNESSES - 1]
    core = witnessed.isnan()
    if not core.all():
        best = witnessed[~core].quantile(_CORE_QUANTILE, interpolation="higher")
        core |= witnessed <= (_CORE_RATIO * best).maximum(floor)
    scores = cycles.errors(core, _CONSULTED).nanmedian(dim=1).values
    return (scores / floor.clamp(min=fence(scores[core]))).nan_to_num(0.0)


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
        self._adjoints = group.adjoint(self._frames)

    def errors(self, among: Tensor, count: int) -> Tensor:
        """[m, count + 1] squared Mahalanobis errors, or NaN where there is no such cycle.

        The cycles are those with the `count` nearest closures `among` the m, and with odometry.
        """
        others = self._nearest(among.numpy(), count)
        errors = self._frames.new_full((len(others), count + 1), torch.nan)
        for pairs in (others >= 0).nonzero().split(_PAIRS_AT_ONCE):
            rows, columns = pairs.unbind(1)
            errors[rows, columns] = self._between(rows, others[rows, columns])
        inside = (self._near.chains == self._far.chains).nonzero()[:, 0]
        drift = self._far.drift[inside] - self._near.drift[inside]
        errors[inside, -1] = self._whitened(self._frames[inside], self._noise[inside] + drift)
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

    def _between(self, one: Tensor, other: Tensor) -> Tensor:
        def drift(end: Odometry) -> Tensor:
            sign = (end.steps[one] - end.steps[other]).sign()[:, None, None]
            return sign * (end.drift[one] - end.drift[other])

        # The other closure carries the far chain's drift over, as this one may be wildly wrong.
        adjoints = self._adjoints[other]
        covariance = self._noise[one] + self._noise[other] + drift(self._near)
        covariance += adjoints @ drift(self._far) @ adjoints.mT
        difference = self._frames[one] @ self._group.inverse(self._frames[other])
        return self._whitened(difference, covariance)

    def _whitened(self, differences: Tensor, covariance: Tensor) -> Tensor:
        if not len(differences):
            return differences.new_zeros(0)
        twists = self._group.error_twist(differences)
        errors = (twists * torch.linalg.solve_ex(covariance, twists).result).sum(dim=1)
        return errors.abs().nan_to_num(1e100, 1e100)
