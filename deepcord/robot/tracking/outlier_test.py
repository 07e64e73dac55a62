"""Which measurements to keep: a local search on the truncated least-squares cost.

A kept factor pays its cost, and a rejected one a fixed penalty. So a factor is kept if its *rise*,
the amount by which it raises the least cost, is below the penalty. A presumed factor has a higher
penalty, and is rejected only if a solve without it proves cheaper.
"""

from typing import NamedTuple

import numpy as np
import torch

from deepcord.robot.arrays import Array, Mask
from deepcord.robot.keys import owners_of
from deepcord.robot.tracking.descent import GROSS_COST, Descent, Fit, Work
from deepcord.robot.tracking.problem import Rows
from deepcord.robot.tracking.start import (
    WORLD_BODY,
    costs_if_met,
    recomposed,
    rigid_bodies,
    trimmed_fit,
)
from deepcord.robot.tracking.thresholds import Thresholds
from deepcord.solvers.robust.threshold import ALARM

STEPS = 12

# A teammate's measurement has a threshold this much wider, or narrower if its author rejects it.
_DEFERENCE = 2.0
# A rejected factor returns below this share of its threshold, so that close cases do not flip.
_RETURN = 0.8
# Of dropping and taking back, in one solve.
_PASSES = 40
# A factor that was dropped so often in one solve stays out.
_MOST_DROPS = 2
# One pass drops the factors within this share of the worst.
_WORST_SHARE = 0.5
# Rejected factors that are forced in, in one solve, and the steps, tolerance and weight of that.
_TRIALS = 2
_TRIAL_STEPS = 6
_TRIAL_TOLERANCE = 1.0
_FORCE = 1e4
# In indices. Rejected factors whose ends are so near may be right together.
_NEARBY = 30
# In thresholds.
_NEAR_MISS = 10.0
# A factor agrees with a move that leaves only this share of its cost.
_RELIEF = 0.05
# Factors in series rise equally. Those within this share of the worst count as such.
_IN_SERIES = 0.8
# A threshold allows for a rare large error. As a witness, each factor counts for this share of it.
_VOTE = 0.5


class Ruling(NamedTuple):
    """A fit, the factors kept in it, and how much each raises the least cost: 0 if trusted."""

    fit: Fit
    kept: Mask
    rises: Array


class OutlierTest:
    """Each robot judges all that it has. Close cases go the way of the measurement's author.

    Args:
        foreign: [m] the measurements of teammates.
        contradicted: [m] the closures that failed the last screening. They get no trial.
        least: [m] no threshold falls below these.

    Attributes:
        thresholds: [m] where the rises of true measurements end, estimated anew on the way.
    """

    def __init__(
        self,
        descent: Descent,
        rows: Rows,
        foreign: Mask,
        contradicted: Mask,
        scale: Thresholds,
        least: Array,
        tolerance: float,
    ) -> None:
        self._descent, self._rows, self._tolerance = descent, rows, tolerance
        self._scale, self._least, self.thresholds = scale, least, np.full(len(least), scale.stated)
        self._fences, self._contradicted = self.thresholds, contradicted
        self._deference = np.where(foreign, np.where(rows.doubted, 1 / _DEFERENCE, _DEFERENCE), 1)
        self._votes, self._presumed = _VOTE * np.maximum(rows.presumed, 1), rows.presumed > 0
        self._refutable = rows.judged | self._presumed
        self._rigid = descent.graph.factors.rigid.numpy()

    @property
    def penalties(self) -> Array:
        return self._deference * np.maximum(self._votes, 1) * self.thresholds

    def ruling(self, poses: Array, kept: Mask, tried: Mask, confirmed: Mask | None) -> Work[Ruling]:
        """Updates `tried`. In an audit, a screening has just `confirmed` these closures."""
        ruling = yield from self._settled(poses, kept, estimating=True)
        if confirmed is not None:
            passed = (ruling.kept | confirmed) & ~self._contradicted
            ruling = yield from self._afresh(ruling, passed, tried)
            ruling = yield from self._challenged(ruling, np.zeros_like(kept), self._presumed)
            kept = ruling.kept
        tried &= ~ruling.kept
        ruling = yield from self._relocated(ruling, tried)
        for _ in range(_TRIALS):
            if (seed := self._next_seed(ruling, tried)) is None:
                break
            if (allies := self._allies(ruling, seed)).sum() > 1:
                # One that its author doubts gets no trial, so it cannot stand in for the others.
                tried |= allies & (self._rows.doubted | ~self._rows.doubted[seed])
                ruling = yield from self._challenged(ruling, allies, self._refutable)
            if not ruling.kept[seed] and self._is_promising(ruling, seed):
                ruling = yield from self._trial(ruling, seed, tried)
            tried &= ~ruling.kept
        if (kept & ~ruling.kept).any():
            ruling = yield from self._afresh(ruling, ruling.kept, tried)
        tried |= self._contradicted & ~ruling.kept
        return ruling

    def _fit(self, start: Array, kept: Mask, tolerance: float, steps: int) -> Work[Fit]:
        return self._descent.minimum(start, self._descent.weights(start, kept), tolerance, steps)

    def _settled(self, poses: Array, kept: Mask, estimating: bool = False) -> Work[Ruling]:
        """Drop the worst until none is bad, and take back what fits."""
        drops, descent = np.zeros(len(kept), np.int64), self._descent
        for _ in range(_PASSES):
            fit = yield from self._fit(poses, kept, self._tolerance, STEPS)
            rises, weighed = np.zeros(len(kept)), self._rows.judged | (self._presumed & ~kept)
            rises[weighed] = yield from descent.rises(fit, np.flatnonzero(weighed), kept)
            if estimating:
                found = self._scale.of(rises, fit.costs, kept)
                self.thresholds, self._fences = found.clip(min=self._least)
            ruling, ratios = Ruling(fit, kept, rises), rises / self.penalties
            # As in a solve, nothing is rejected until something is far beyond its threshold.
            # One that only drift could explain has no heavy tail, and gets no such margin.
            margins = np.where(self.thresholds < self._fences, 1, ALARM)
            calm = (ratios * self._deference / margins).max() < (1 if kept.all() else _RETURN)
            calm &= kept[self._presumed].all()
            # An outlier also makes its true neighbours look bad, though less so.
            worst = max(1, _WORST_SHARE * ratios[kept].max(initial=0))
            drops += (changes := kept & (ratios > worst) & (not calm))
            if not changes.any():
                changes = ~kept & ((ratios < _RETURN) | calm) & (drops < _MOST_DROPS)
                # Two that contradict each other are dropped together, and must return in turn.
                rivals = np.flatnonzero(changes & (drops > 0) & (fit.costs > self.penalties))
                changes[rivals[np.argsort(ratios[rivals])[1:]]] = False
            if not changes.any():
                break
            poses, kept = fit.poses, kept ^ changes
        return ruling

    def _afresh(self, ruling: Ruling, kept: Mask, tried: Mask) -> Work[Ruling]:
        """Solve from the odometry with these factors, and keep the cheaper map.

        A factor that was kept for a while may have left a whole turn in a loop, which no descent
        takes out. And false ones that vouch for each other give way only together.
        """
        start = recomposed(self._descent.graph, ruling.fit.poses, kept)
        fit = yield from self._fit(start, kept, _TRIAL_TOLERANCE, STEPS)
        worthwhile = _VOTE * min(self.penalties.min(), self._scale.stated)
        gain = (ruling.fit.costs - fit.costs)[kept].sum()
        if (kept == ruling.kept).all() and not gain > worthwhile:
            return ruling
        rival = yield from self._settled(fit.poses, kept)
        if not self._total(rival) < self._total(ruling) - worthwhile:
            return ruling
        tried[:] = False
        return rival

    def _relocated(self, ruling: Ruling, tried: Mask) -> Work[Ruling]:
        """Move the map to the priors that are grossly off, if they outweigh those that hold it.

        No descent gets that far, as from a receiver's (0, 0) to its place in UTM.
        """
        descent, graph = self._descent, self._descent.graph
        holding = graph.priors & ruling.kept & self._refutable
        far = graph.priors & ~ruling.kept & (ruling.fit.costs > GROSS_COST)
        if tried[far].all() or self.penalties[far].sum() <= self.penalties[holding].sum():
            return ruling
        rest = ruling.kept & ~holding
        bodies = rigid_bodies(graph, rest)
        movable, labels = bodies != WORLD_BODY, np.unique(bodies, return_inverse=True)[1]
        poses, kept = trimmed_fit(descent, ruling.fit.poses, labels, movable, rest | far, far)
        rival = yield from self._settled(poses, kept)
        ruling = min(ruling, rival, key=self._total)
        tried |= far & ~ruling.kept
        return ruling

    def _next_seed(self, ruling: Ruling, tried: Mask) -> int | None:
        for seed in np.flatnonzero(~ruling.kept & ~tried & ~self._contradicted).tolist():
            tried[seed] = True
            if self._is_promising(ruling, seed) or self._allies(ruling, seed).sum() > 1:
                return int(seed)
        return None

    def _is_promising(self, ruling: Ruling, seed: int) -> bool:
        """Whether a rejected factor is a near miss, or has another rejected one beside it."""
        rows, rejected = self._rows, ~ruling.kept & ~self._contradicted
        pairs = np.sort(np.column_stack([rows.firsts, rows.seconds]), axis=1)
        ends, own = pairs[rejected], pairs[seed]
        near = np.maximum(ends, own) - np.minimum(ends, own) <= _NEARBY
        near &= owners_of(ends) == owners_of(own)
        company = near.all(1) | (rows.seconds[rejected] == rows.seconds[seed])
        return not rows.doubted[seed] and (company.sum() > 1 or self._is_near_miss(ruling, seed))

    def _allies(self, ruling: Ruling, seed: int) -> Mask:
        """[m] the rejected whole-pose factors that ask for the same rigid move as the `seed`."""
        allies, descent = ~ruling.kept & self._rigid & self._rigid[seed], self._descent
        if allies.sum() > 1:
            factors = descent.graph.factors.select(torch.from_numpy(allies))
            costs = costs_if_met(descent.geometry, factors, ruling.fit.poses, allies[:seed].sum())
            allies[allies] = costs < _RELIEF * ruling.fit.costs[allies]
        return allies

    def _challenged(self, ruling: Ruling, support: Mask, among: Mask) -> Work[Ruling]:
        """Let the `support` in, leave out the worst `among` the kept, and keep the cheaper map.

        Of several factors in series, the one with the lowest penalty gives way.
        """
        kept, descent = ruling.kept | support, self._descent
        if not len(suspects := np.flatnonzero(ruling.kept & among)):
            return ruling
        fit = yield from self._fit(ruling.fit.poses, kept, np.inf, 1)
        rises = yield from descent.rises(fit, suspects, kept)
        penalties, worst = self.penalties[suspects], rises.max()
        ratios = np.where(rises >= _IN_SERIES * worst, rises / penalties, 0)
        if not ratios.max() > 1:
            return ruling
        kept[suspects[ratios.argmax()]] = False
        rival = yield from self._settled(ruling.fit.poses, kept)
        return min(ruling, rival, key=self._total)

    def _trial(self, ruling: Ruling, seed: int, tried: Mask) -> Work[Ruling]:
        """Force one factor, let in those that then fit far better, and keep the cheaper map."""
        weights = self._descent.weights(ruling.fit.poses, ruling.kept)
        weights[seed] = _FORCE
        bent = yield from self._descent.minimum(
            ruling.fit.poses, weights, _TRIAL_TOLERANCE, _TRIAL_STEPS
        )
        support = ~ruling.kept & (
            bent.costs < np.maximum(self.penalties, _RELIEF * ruling.fit.costs)
        )
        tried |= support
        if support.sum() < 2 - self._is_near_miss(ruling, seed):
            return ruling
        rival = yield from self._settled(bent.poses, ruling.kept | support)
        if support.sum() > self._rows.presumed[self._presumed].min(initial=np.inf):
            ruling = yield from self._challenged(ruling, support, self._presumed)
        return min(ruling, rival, key=self._total)

    def _is_near_miss(self, ruling: Ruling, factor: int) -> bool:
        """A rise is only a linear prediction, and may be too high after much drift."""
        return bool(ruling.rises[factor] < _NEAR_MISS * self.penalties[factor])

    def _total(self, ruling: Ruling) -> float:
        """Without deference, or the authors of two rival groups would each wait for the other."""
        return float(np.where(ruling.kept, ruling.fit.costs, self._votes * self._fences).sum())
