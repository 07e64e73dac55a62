"""A robust solve: least squares first, and the outlier test where that shows a need."""

from typing import NamedTuple

import numpy as np

from deepcord.graph import FactorGraph
from deepcord.robot.arrays import Array, Mask
from deepcord.robot.keys import owners_of
from deepcord.robot.tracking.belief import Verdicts
from deepcord.robot.tracking.descent import Descent, Fit, Work
from deepcord.robot.tracking.outlier_test import STEPS, OutlierTest
from deepcord.robot.tracking.problem import Rows
from deepcord.robot.tracking.screening import screened
from deepcord.robot.tracking.thresholds import Thresholds

# In seconds. Rises that take less are worked out in every solve.
_DEAR = 0.01
# New loops may cost this many times as much as the others, and one threshold on top.
_SPREAD = 1.5


class Calm(NamedTuple):
    """Of a solve that changed no verdict: its cost, its count of loops, and a usual threshold."""

    cost: float
    loops: int
    threshold: float

    def allows(self, later: "Calm") -> bool:
        """Whether the cost has grown by no more than true loops explain."""
        growth = max(later.loops / self.loops - 1, 0)
        return later.cost <= self.cost * (1 + _SPREAD * growth) + self.threshold


class Occasion(NamedTuple):
    """How thorough a solve must be.

    Attributes:
        audit: screen every closure, and solve again from the odometry.
        settling: nothing has come since the last solve.
        calm: that solve's, if this one may trust its verdicts.
    """

    audit: bool
    settling: bool
    calm: Calm | None


def judged(
    descent: Descent,
    rows: Rows,
    poses: Array,
    before: Verdicts,
    new: Mask,
    owner: int,
    tolerance: float,
    occasion: Occasion,
) -> Work[tuple[Fit, Verdicts, Calm | None]]:
    """From the start `poses`, and verdicts on all m `rows`, of which the `new` have had none."""
    graph, (audit, settling, calm) = descent.graph, occasion
    hoped = before.kept | (new & ~rows.doubted)
    if calm is not None and descent.rise_seconds >= _DEAR and before.tried[~hoped].all():
        fit = yield from descent.minimum(poses, descent.weights(poses, hoped), tolerance, STEPS)
        if calm.allows(later := _calm(graph, fit, hoped, calm.threshold)):
            return fit, before._replace(kept=hoped), later

    confirmed, contradicted = None, before.contradicted
    if audit:
        confirmed, contradicted = yield from screened(graph, rows)
    path = poses[: graph.pose_count][owners_of(graph.keys[: graph.pose_count]) == owner]
    scale, foreign = Thresholds(graph, rows, path, contradicted), owners_of(rows.ids) != owner
    # Without news a threshold only rises, or it and a verdict could take turns for ever.
    least = (settling and not audit) * before.thresholds
    test = OutlierTest(descent, rows, foreign, contradicted, scale, least, tolerance)
    kept, tried = before.kept | (new & (descent.costs(poses) < test.penalties)), before.tried.copy()
    fit, kept, _ = yield from test.ruling(poses, kept, tried, confirmed)
    verdicts = Verdicts(rows.ids, kept, tried, rows.doubted, contradicted, test.thresholds)
    later = _calm(graph, fit, kept, float(np.median(test.thresholds)))
    return fit, verdicts, later if (kept == hoped).all() and tried[~kept].all() else None


def _calm(graph: FactorGraph, fit: Fit, kept: Mask, threshold: float) -> Calm:
    loops = max(int(kept.sum()) - graph.variable_count, 1)
    return Calm(float(np.sum(fit.costs[kept])), loops, threshold)
