"""How far each edge is believed before anything has been solved."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors
from deepcord.costs.kinds import POSE
from deepcord.graph import FactorGraph, Partition, Views
from deepcord.graph.placement import unmet

# Keys that are further apart than this are symbols of two robots.
_INDEX_RANGE = 2**47
# A gap in the ids of this many median ones suggests a restart, and not a dropped frame.
_LONG_GAP = 10
# So does one beyond Tukey's outer fence of the gaps, if at most this many are.
_FEW_RESTARTS = 3
# Where fewer steps than this share are in doubt, each of those is an exception.
_EXCEPTIONAL_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Standing:
    """Masks over m edges. One that is neither `certain` nor `presumed` has to fit to be kept.

    Attributes:
        certain: odometry between consecutive indices, which is never rejected.
        presumed: other steps from a pose to the next, and priors on a pose. They are believed
            until several measurements contradict them.
        chained: the steps that dead reckoning follows: the certain ones, and the presumed ones
            where those are the rule, as for keyframes that are numbered by frame.
        joints: the presumed steps that join two chains instead, as after a restart.
        priors: the edges from an anchor.
    """

    certain: Tensor
    presumed: Tensor
    chained: Tensor
    joints: Tensor
    priors: Tensor

    @classmethod
    def in_graph(cls, graph: FactorGraph, partition: Partition | None = None) -> "Standing":
        owners = (partition or Partition.of(graph)).owners
        poses = np.arange(graph.node_count) < graph.pose_count
        return _of_factors(graph.factors, graph.keys, owners, poses, graph.priors)

    @classmethod
    def in_view(cls, view: Views) -> "Standing":
        """As one robot finds it, in a batch of its view alone."""
        poses, priors = ~(view.anchors | view.points), view.anchors[view.factors.edges[:, 0]]
        links = np.append(np.full(view.own_count, -1), view.ghost_link.numpy())
        return _of_factors(view.factors, view.keys, links, poses.numpy(), priors.numpy())

    @property
    def believed(self) -> Tensor:
        return self.certain | self.presumed

    @property
    def pins(self) -> Tensor:
        """The presumed priors. Unlike steps, they repeat what the other edges say."""
        return self.presumed & self.priors

    def select(self, edges: Tensor) -> "Standing":
        return Standing(*(mask[edges] for mask in vars(self).values()))

    def unmet(self, factors: Factors, poses: Tensor) -> Tensor:
        """The factors that a `robust_start` at `poses` has passed over."""
        return unmet(factors, poses, self.priors, self.joints)

    def closures(self, factors: Factors) -> Tensor:
        """The edges that close a cycle with dead reckoning, and measure a whole pose."""
        return factors.rigid & ~(self.certain | self.chained | self.priors)


def _of_factors(factors: Factors, *columns: NDArray[Any]) -> Standing:
    kinds = factors.of_kind(POSE).numpy(), factors.marked_doubtful.numpy()
    return standing_of(factors.edges.numpy(), *kinds, *columns)


def standing_of(
    edges: NDArray[np.int64],
    of_pose: NDArray[np.bool_],
    doubtful: NDArray[np.bool_],
    keys: NDArray[np.uint64],
    owners: NDArray[np.int64],
    poses: NDArray[np.bool_],
    priors: NDArray[np.bool_],
) -> Standing:
    """`keys`, `owners` and the mask `poses` are by node, and the rest by edge."""
    gaps, inside = np.ptp(keys[edges], axis=1), np.equal(*owners[edges].T)

    def in_a_row(*order: NDArray[Any]) -> NDArray[np.bool_]:
        places = np.argsort(np.lexsort((*order, ~poses)))
        return np.asarray(np.ptp(places[edges], axis=1) == 1)

    between_poses = of_pose & ~priors & (gaps < _INDEX_RANGE)
    steps = between_poses & inside & in_a_row(keys, owners)
    usual = gaps <= _usual_gap(gaps[steps])
    # A step may lead to another robot, since `--robots N` cuts one trajectory.
    steps |= between_poses & ~inside & in_a_row(keys) & usual & ~doubtful
    certain = steps & (gaps == 1) & ~doubtful
    presumed = steps & ~certain
    chained = certain | presumed & usual & (presumed.sum() > _EXCEPTIONAL_SHARE * steps.sum())
    masks = certain, presumed | priors & of_pose, chained, presumed & ~chained, priors
    return Standing(*map(torch.from_numpy, masks))


def _usual_gap(gaps: NDArray[np.uint64]) -> float:
    if not len(gaps):
        return 1.0
    low, median, high = np.quantile(gaps, [0.25, 0.5, 0.75])
    fence = high + 3 * (high - low)
    return float(fence if (gaps > fence).sum() <= _FEW_RESTARTS else _LONG_GAP * median)
