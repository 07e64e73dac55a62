"""The outlier method of `solve`, on a robot's own measurements and its teammates' summaries."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from deepcord.costs.information import with_information
from deepcord.graph.placement import robust_start
from deepcord.robot.arrays import Array, Mask
from deepcord.robot.keys import owners_of
from deepcord.robot.tracking.descent import Descent, Fit
from deepcord.robot.tracking.problem import Rows
from deepcord.robot.tracking.start import recomposed
from deepcord.solvers.robust.annealing import Annealing
from deepcord.solvers.robust.screening import Suspicions, suspicions_of
from deepcord.solvers.robust.sizes import ErrorSizes
from deepcord.solvers.robust.suspects import passed_edges
from deepcord.solvers.robust.threshold import STATED, Scales
from deepcord.work import Work

_SECONDS_A_CLOSURE = 1.5e-4
# In passes over the factors: to find the scales, and to place the bodies of a start.
_SCALE_PASSES, _START_PASSES = 2, 12
# As a cost. Between two changes of the weights, a descent may leave this much to gain.
_ROUGH = 0.1


class Ruling(NamedTuple):
    """A fit and its verdicts.

    Attributes:
        kept: [m] the factors that count.
        thresholds: [m] where the costs of true ones end, or NaN for one that was not weighed.
        drifts: [m] the most that each may raise the cost, by `Scales.drift`.
        alarming: whether a factor is far beyond its threshold, or beyond its stated deviations.
    """

    fit: Fit
    kept: Mask
    thresholds: Array
    drifts: Array
    alarming: bool


class OutlierTest:
    """Judges the m `rows` of the robot `owner`, from the start `poses`."""

    def __init__(
        self, descent: Descent, rows: Rows, poses: Array, owner: int, tolerance: float
    ) -> None:
        graph, self._descent, self._rows, self._tolerance = descent.graph, descent, rows, tolerance
        factors = with_information(graph.factors, torch.from_numpy(rows.information))[0]
        self._graph, self._standing = replace(graph, factors=factors), rows.standing(graph.priors)
        self._own = (owners_of(graph.keys) == owner) & ~graph.points
        # A station has no path of its own, and goes by the team's.
        on_path = self._own if self._own.any() else np.arange(len(poses)) < graph.pose_count
        self._poses, path = poses, torch.from_numpy(poses[on_path])
        self._sizes = ErrorSizes.of(path, factors, self._standing.priors)
        closures = rows.judged & self._standing.closures(factors).numpy()
        # As in the rounds, teammates screen the closures among themselves.
        self._theirs = closures & ~self._own[factors.edges.numpy()].any(1) & (rows.authors != owner)
        self._ours = closures & ~self._theirs

    def ruling(self, kept: Mask, new: Mask, costs: Array, audit: bool) -> Work[Ruling]:
        """From the [m] last verdicts, the factors that await one, and the costs at the start.

        The other rejected factors stay out, unless this is an `audit`.
        """
        # Least squares would give way to a gross error, so that one has to be drawn in.
        mild = (costs < self._sizes.gross.numpy()) | self._standing.certain.numpy()
        if audit:
            return self._audited(kept, new, mild)
        return self._annealed(self._poses, (kept | new) & mild, kept | new)

    def _audited(self, kept: Mask, new: Mask, mild: Mask) -> Work[Ruling]:
        """As in `solve`: least squares if nothing speaks against it, or else from a fresh start.

        False closures that vouch for each other give way only together. And one that was kept for a
        while may have left a whole turn in a loop, which no descent takes out.
        """
        standing, suspicions = self._standing, (yield from self._screened())
        passed = passed_edges(self._graph, suspicions)
        confirmed = self._ours & ~suspicions.unconfirmed.numpy() & passed
        believed, weighed = (kept | new) & mild, kept | ~self._rows.doubted
        ruling = None
        if (kept | new | mild)[weighed].all() and not (suspicions.inconsistency > 1).any():
            hoped = weighed & (mild | self._theirs) | confirmed
            ruling = yield from self._annealed(self._poses, hoped, weighed | confirmed)
            if ruling.kept[weighed | confirmed].all() and not ruling.alarming:
                return ruling
            ruling = ruling if (hoped == believed).all() else None
        ruling = ruling or (yield from self._annealed(self._poses, believed, weighed))
        # A teammate's rejection stands, unless other closures speak for the measurement.
        weighed = weighed | confirmed
        passed &= weighed & (ruling.kept | ~self._theirs)
        graph = replace(self._graph, poses=torch.from_numpy(ruling.fit.poses)).with_edges(passed)
        start = robust_start(graph, recomposed, standing.joints.numpy()[passed])[0]
        yield _START_PASSES * self._descent.pass_seconds
        passed &= (standing.certain | ~standing.unmet(self._graph.factors, start)).numpy()
        return self._cheaper(ruling, (yield from self._annealed(start.numpy(), passed, weighed)))

    def _screened(self) -> Work[Suspicions]:
        factors, chained = self._graph.factors, self._standing.chained
        on_chain = self._own | np.isin(np.arange(len(self._own)), factors.edges[chained].numpy())
        tested = self._ours & on_chain[factors.edges.numpy()].all(1)
        # A guessed pose is on no chain, and must not come between two that are.
        places = torch.from_numpy(np.argsort(np.argsort(~on_chain, kind="stable")))
        found = suspicions_of(factors, places, chained, torch.from_numpy(tested))
        yield _SECONDS_A_CLOSURE * tested.sum()
        untested = torch.from_numpy(self._ours & ~tested)
        return found._replace(unconfirmed=found.unconfirmed | untested)

    def _annealed(self, poses: Array, believed: Mask, weighed: Mask) -> Work[Ruling]:
        """Verdicts on the `weighed` factors, of which the `believed` count from the start."""
        among, weights = torch.from_numpy(weighed), believed.astype(np.float64)
        factors, trust = self._graph.factors.select(among), torch.from_numpy(weights[weighed])
        scales = Scales(factors, self._sizes.select(among), self._standing.select(among), trust > 0)
        annealing = Annealing(scales, everything := among[among])
        yield _SCALE_PASSES * self._descent.pass_seconds
        fit = first = yield from self._descent.minimum(poses, weights, self._tolerance)
        while True:
            costs = torch.from_numpy(fit.costs[weighed])
            if (after := annealing.review(costs, trust, everything, fit.converged)) is not None:
                if annealing.decided and after.equal(trust):
                    break
                weights[weighed], trust = after.numpy(), after
            tolerance = max(self._tolerance, _ROUGH * bool(trust.frac().any()))
            fit = yield from self._descent.minimum(fit.poses, weights, tolerance)

        def ruling(fit: Fit, kept: Mask) -> Ruling:
            limits, costs = np.full((2, len(kept)), np.nan), torch.from_numpy(fit.costs[weighed])
            found = torch.stack([scales.of(costs).threshold, scales.drift(costs)])
            limits[:, weighed] = found.maximum(scales.floor).numpy()
            alarming = annealing.raises_alarm(costs, everything)
            return Ruling(fit, kept, limits[0], limits[1], alarming)

        last = ruling(fit, weights > 0)
        # The weights are right for a linear map. One that turns can give way to a larger rise.
        return last if fit is first else self._cheaper(last, ruling(first, believed))

    def _cheaper(self, ruling: Ruling, rival: Ruling) -> Ruling:
        """By truncated least squares, in which a rejected factor costs its threshold.

        A strained map raises its own thresholds, and a few factors that happen to fit lower them.
        """
        ours, theirs, either = ruling.thresholds, rival.thresholds, ruling.kept | rival.kept
        between = np.sqrt(ours * theirs).clip(max=STATED * self._graph.group.dof)
        penalties = np.fmax(np.fmin(ours, theirs), between)
        penalties = np.fmin.reduce([penalties, ruling.drifts, rival.drifts])
        totals = [np.where(x.kept, x.fit.costs, penalties)[either].sum() for x in (ruling, rival)]
        return rival if totals[1] < totals[0] else ruling
