"""Which measurements to keep: a local search on the truncated least-squares cost.

A kept factor pays its cost, and a rejected one a fixed fine. So a factor is kept if its *surprise*,
the amount by which it raises the least cost, is below the fine.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri

from deepcord.io.keys import INDEX_BITS
from deepcord.linalg.adjacency import label_components
from deepcord.live.arrays import Array, Indices, Mask
from deepcord.live.descent import Descent, Fit, Work
from deepcord.live.keys import owners_of
from deepcord.live.problem import Rows
from deepcord.live.start import recomposed

# Not zero, so that a node which only rejected factors reach still has a place.
REJECTED_WEIGHT = 1e-9
STEPS = 12

_FALSE_ALARMS, _DEFERENCE, _RETURN = 1e-4, 2.0, 0.8
_FEWEST_FOR_NOISE, _MOST_NOISE, _QUANTILE = 12, 100.0, 0.25
_PASSES, _MOST_DROPS, _WORST_SHARE = 40, 2, 0.5
_TRIALS, _TRIAL_STEPS, _TRIAL_TOLERANCE, _FORCE = 2, 6, 1.0, 1e4
_NEARBY, _NEAR_MISS, _RELIEF = 30, 10.0, 0.05
_FOLDS, _TOGETHER, _LARGEST_BUNDLE, _NO_BUNDLE = 3, 3, 8, -1


class Ruling(NamedTuple):
    """A fit, the factors kept in it, and how much each raises the least cost: 0 if trusted."""

    fit: Fit
    kept: Mask
    surprises: Array


def weights_of(kept: Mask) -> Array:
    return np.where(kept, 1.0, REJECTED_WEIGHT)


class Judge:
    """Each robot judges all that it has. Close cases go the way of the measurement's author.

    Args:
        foreign: [m] the measurements of teammates.
        noise: see `Belief`. It is estimated anew on the way.
    """

    def __init__(
        self, descent: Descent, rows: Rows, foreign: Mask, noise: float, tolerance: float
    ) -> None:
        self._descent, self._rows, self._tolerance = descent, rows, tolerance
        self._judged, self.noise = np.flatnonzero(rows.judged), noise
        self._ranks = (rows.information.diagonal(axis1=1, axis2=2) > 0).sum(1).clip(min=1)
        deference = np.where(foreign, np.where(rows.doubted, 1 / _DEFERENCE, _DEFERENCE), 1.0)
        self._stated_fines = deference * self._quantiles(1 - _FALSE_ALARMS)

    @property
    def fines(self) -> Array:
        return self.noise * self._stated_fines

    def ruling(self, poses: Array, kept: Mask, tried: Mask, audit: bool) -> Work[Ruling]:
        """Updates `tried`. An `audit` also looks for kept factors that vouch for each other."""
        ruling = yield from self._settled(poses, kept, estimating=True)
        bundles = _bundles(self._rows, ruling.kept) if audit else np.zeros(0, np.int64)
        for fold in np.unique(bundles[bundles != _NO_BUNDLE] % _FOLDS):
            chosen = np.where(bundles % _FOLDS == fold, bundles, _NO_BUNDLE)
            ruling = yield from self._audited(ruling, chosen)
        tried &= ~ruling.kept
        for _ in range(_TRIALS):
            if (seed := self._next_seed(ruling, tried)) is None:
                break
            ruling = yield from self._trial(ruling, seed, tried)
        if audit or (kept & ~ruling.kept).any():
            ruling = yield from self._unwound(ruling, tried)
        return ruling

    def _settled(self, poses: Array, kept: Mask, estimating: bool = False) -> Work[Ruling]:
        """Drop the worst until none is bad, and take back what fits."""
        drops, descent = np.zeros(len(kept), np.int64), self._descent
        for count in range(_PASSES):
            fit = yield from descent.minimum(poses, weights_of(kept), self._tolerance, STEPS)
            surprises = np.zeros(len(kept))
            surprises[self._judged] = yield from descent.surprises(fit, self._judged, kept)
            if estimating and not count:
                self.noise = self._noise(surprises)
            ruling, ratios = Ruling(fit, kept, surprises), surprises / self.fines
            # An outlier also makes its true neighbours look bad, though less so.
            changes = kept & (ratios > max(1, _WORST_SHARE * ratios[kept].max(initial=0)))
            drops += changes
            if not changes.any():
                changes = ~kept & (ratios < _RETURN) & (drops < _MOST_DROPS)
                # Two that contradict each other are dropped together, and must return in turn.
                rivals = np.flatnonzero(changes & (drops > 0) & (fit.costs > self.fines))
                changes[rivals[np.argsort(ratios[rivals])[1:]]] = False
            if not changes.any():
                break
            poses, kept = fit.poses, kept ^ changes
        return ruling

    def _unwound(self, ruling: Ruling, tried: Mask) -> Work[Ruling]:
        """A factor that was kept for a while may have left a whole turn in a loop.

        No descent takes that out, so one that begins at the odometry gets a chance.
        """
        descent, kept = self._descent, ruling.kept
        start = recomposed(descent.graph, ruling.fit.poses, kept)
        fit = yield from descent.minimum(start, weights_of(kept), _TRIAL_TOLERANCE, STEPS)
        if not (ruling.fit.costs - fit.costs)[kept].sum() > self.fines.min():
            return ruling
        tried[:] = False
        return (yield from self._settled(fit.poses, kept))

    def _audited(self, ruling: Ruling, bundles: Indices) -> Work[Ruling]:
        """Leave these bundles out, and drop those that the rest of the map then speaks against.

        Leaving out one factor shows nothing while another beside it holds the map in the same way.
        """
        out = np.flatnonzero(bundles != _NO_BUNDLE)
        rest, descent = ruling.kept & (bundles == _NO_BUNDLE), self._descent
        fit = yield from descent.minimum(ruling.fit.poses, weights_of(rest), np.inf, 1)
        surprises = yield from descent.surprises(fit, out, rest)
        ratios = surprises / np.bincount(bundles[out], self.fines[out])[bundles[out]]
        suspects = bundles[out][np.argsort(-ratios)[: (ratios > 1).sum()]]
        for bundle in [*dict.fromkeys(suspects.tolist())][:_TRIALS]:
            rival = yield from self._settled(ruling.fit.poses, ruling.kept & (bundles != bundle))
            ruling = min(ruling, rival, key=self._total)
        return ruling

    def _next_seed(self, ruling: Ruling, tried: Mask) -> int | None:
        """A rejected factor that is a near miss, or that has another rejected one beside it."""
        rows, rejected = self._rows, np.flatnonzero(~ruling.kept)
        ends = np.sort(np.column_stack([rows.firsts, rows.seconds])[rejected], axis=1)
        for place in np.flatnonzero(~tried[rejected]):
            seed = int(rejected[place])
            near = np.maximum(ends, ends[place]) - np.minimum(ends, ends[place]) <= _NEARBY
            near &= owners_of(ends) == owners_of(ends[place])
            company = near.all(1) | (rows.seconds[rejected] == rows.seconds[seed])
            tried[seed] = True
            if not rows.doubted[seed] and (company.sum() > 1 or self._is_near_miss(ruling, seed)):
                return seed
        return None

    def _trial(self, ruling: Ruling, seed: int, tried: Mask) -> Work[Ruling]:
        """Force one factor, let in those that then fit far better, and keep the cheaper map."""
        weights = weights_of(ruling.kept)
        weights[seed] = _FORCE
        bent = yield from self._descent.minimum(
            ruling.fit.poses, weights, _TRIAL_TOLERANCE, _TRIAL_STEPS
        )
        support = ~ruling.kept & (bent.costs < np.maximum(self.fines, _RELIEF * ruling.fit.costs))
        tried |= support
        if support.sum() < 2 - self._is_near_miss(ruling, seed):
            return ruling
        rival = yield from self._settled(bent.poses, ruling.kept | support)
        if not self._total(rival) < self._total(ruling):
            return ruling
        tried &= ~rival.kept
        return rival

    def _is_near_miss(self, ruling: Ruling, factor: int) -> bool:
        """A surprise is only a linear prediction, and may be too high after much drift."""
        return bool(ruling.surprises[factor] < _NEAR_MISS * self.fines[factor])

    def _total(self, ruling: Ruling) -> float:
        """Without deference, or the authors of two rival groups would each wait for the other."""
        fines = self.noise * self._quantiles(1 - _FALSE_ALARMS)
        return float(np.where(ruling.kept, ruling.fit.costs, fines).sum())

    def _noise(self, surprises: Array) -> float:
        """From a low quantile, which outliers hardly move."""
        if len(self._judged) < _FEWEST_FOR_NOISE:
            return 1.0
        ratios = (surprises / self._quantiles(_QUANTILE))[self._judged]
        return float(np.quantile(ratios, _QUANTILE).clip(1, _MOST_NOISE))

    def _quantiles(self, share: float) -> Array:
        """[m] of the chi-squared distributions that true factors' surprises follow."""
        ranks: Indices = np.arange(1, self._ranks.max(initial=1) + 1)
        quantiles: Array = chdtri(ranks, 1 - share)[self._ranks - 1]
        return quantiles


def _bundles(rows: Rows, kept: Mask) -> Indices:
    """[m] labels of the small groups of kept factors that join nearly the same two nodes."""
    members = np.flatnonzero(rows.judged & kept)
    ends = np.sort(np.column_stack([rows.firsts, rows.seconds])[members], axis=1)
    owners, indices = np.divmod(ends, np.uint64(2**INDEX_BITS))
    tree = KDTree(np.column_stack([2.0 * _TOGETHER * owners, indices]))
    labels = label_components(
        len(members), tree.query_pairs(_TOGETHER, np.inf, output_type="ndarray")
    )
    sizes, bundles = np.bincount(labels)[labels], np.full(len(kept), _NO_BUNDLE)
    small = (sizes > 1) & (sizes <= _LARGEST_BUNDLE)
    bundles[members[small]] = np.unique(labels[small], return_inverse=True)[1]
    return bundles
