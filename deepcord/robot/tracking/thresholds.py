"""Where the rises of true measurements end, judged from the rises themselves."""

import numpy as np
import torch
from scipy.special import chdtri

from deepcord.costs.information import with_information
from deepcord.graph import FactorGraph
from deepcord.robot.arrays import Array, Mask
from deepcord.robot.keys import owners_of
from deepcord.robot.tracking.problem import Rows
from deepcord.solvers.robust.threshold import STATED, fence, harmless_costs, slip_costs

# Fewer measurements show no scale.
_LEAST_SAMPLE = 5
# A factor that nothing else checks has no rise, but for rounding, and says nothing of the noise.
_UNCHECKED = 1e-8
# An error of half the way across so many poses is gross, as is one of a third of a radian.
_GROSS_STRIDES = 10
# Outliers hardly move so low a quantile, even if they are most of the measurements.
_QUANTILE = 0.25
# Only drift explains a true closure's gross error. That is a long sum, and so has no heavy tail.
_FALSE_ALARMS = 1e-4


class Thresholds:
    """Compares each judged factor with its like. `path` has the robot's own poses, in order.

    The [m] closures that the screening has `contradicted` do not set the scale. Nor does their
    error pass for a slip where nothing sets one.

    Attributes:
        stated: the threshold if the covariances are right.
    """

    def __init__(self, graph: FactorGraph, rows: Rows, path: Array, contradicted: Mask) -> None:
        self._credible = ~contradicted[rows.judged]
        self._judged, self._dof = rows.judged, graph.group.dof
        self.stated, information = STATED * self._dof, rows.information[rows.judged]
        factors, poses = graph.factors.select(torch.from_numpy(rows.judged)), torch.from_numpy(path)
        factors = with_information(factors, torch.from_numpy(information))[0]
        priors = torch.from_numpy(graph.priors[rows.judged])
        self._floors = harmless_costs(poses, factors, priors).numpy()
        self._slips = slip_costs(poses, factors, priors).numpy()
        sparse = poses[:: min(_GROSS_STRIDES, max(len(poses) - 1, 1))]
        self._gross = slip_costs(sparse, factors, priors).numpy().clip(min=self._slips)
        ranks = (information.diagonal(axis1=1, axis2=2) > 0).sum(1).clip(min=1)
        self._expected = chdtri(ranks, 1 - _QUANTILE)
        self._drifts = np.where(factors.rigid.numpy(), chdtri(ranks, _FALSE_ALARMS), np.inf)
        kinds = 2 * rows.kinds + graph.priors
        # All robots hold the same measurements between robots, and so find one scale for them.
        between = owners_of(rows.firsts) != owners_of(rows.seconds)
        self._classes = [
            members
            for labels in (kinds[rows.judged], (2 * kinds + between)[rows.judged])
            for members in labels == np.unique(labels)[:, None]
        ]

    def of(self, rises: Array, costs: Array, kept: Mask) -> Array:
        """[2, m] the thresholds, and what they would be if drift could explain any error.

        Each is from the narrowest class that shows a scale. Factors not judged get the median.
        """
        rises, costs, kept = rises[self._judged], costs[self._judged], kept[self._judged]
        # A kept factor has pulled the map its way. This is about its cost before it did.
        errors = np.where(kept, rises**2 / costs.clip(min=_UNCHECKED), costs)
        near = errors < self._gross
        bounds = np.where(near, self._gross, self._gross.clip(max=self.stated))
        checked = (rises > _UNCHECKED) & self._credible
        plausible = checked & (rises < bounds.clip(min=self.stated))
        if plausible.sum() < _LEAST_SAMPLE:
            # After much drift, all true closures are far off too.
            plausible = checked & (rises < self._gross.clip(min=self.stated))

        def limits_among(members: Mask) -> Array:
            # False closures that are kept widen the fence, which would let more of them in.
            noise = np.quantile((rises / self._expected)[plausible & members], _QUANTILE)
            most: Array = bounds.clip(min=noise * self.stated)
            sample = torch.from_numpy(rises[members & checked & (rises < most)])
            most = most.clip(max=fence(sample, self._dof))
            drifts = np.where(near, np.inf, max(noise, 1) * self._drifts)
            return np.maximum([most.clip(max=drifts), most], self._floors)

        limits = np.tile((self._slips * self._credible).clip(min=self.stated), (2, 1))
        if plausible.sum() >= _LEAST_SAMPLE:
            # Other kinds may show that covariances are too small, but not that they are too large.
            limits = limits.clip(min=limits_among(checked))
        for members in self._classes:
            if (plausible & members).sum() >= _LEAST_SAMPLE:
                limits[:, members] = limits_among(members)[:, members]
        thresholds = np.full((2, len(self._judged)), np.median(limits[1]))
        thresholds[:, self._judged] = limits
        return thresholds
