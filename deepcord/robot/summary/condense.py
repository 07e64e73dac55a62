"""A robot's interior measurements, reduced to a few factors between its public poses.

This gives each factor about the information of those that it stands for. `balance` then sets
its mean.
"""

from typing import NamedTuple

import numpy as np

from deepcord.costs import Factors
from deepcord.robot.arrays import Array, Indices, Keys, Mask, applied, find, summed
from deepcord.robot.geometry import Geometry, covariances
from deepcord.robot.keys import WORLD
from deepcord.robot.own.measurements import Measurements
from deepcord.robot.own.trajectory import SEGMENT, Trajectory
from deepcord.robot.records.topics import POSE_KIND, POSITION_KIND, rounded
from deepcord.robot.tracking.belief import Nodes

_FAINT_CORRELATION = 0.05


class CondensedFactors(NamedTuple):
    """Factors on a whole pose, or on a point's position."""

    firsts: Keys
    seconds: Keys
    kinds: Indices
    means: Array
    information: Array


class Interior:
    """The kept measurements that touch no teammate's pose, at an estimate.

    Args:
        keys, poses: the robot's poses in the trajectory's order, the factors' other nodes, and the
            world.
        frames: [n] the first row of the segment of each of the robot's poses.
        follows: [n] whether odometry leads to the pose from the row before.
        public: [n] the poses that teammates know, with every frame among them.

    Attributes:
        segments: [n] the frame that a pose hangs from. A frame hangs from the one before it.
        segment_ends: the rows of the frames that close a whole segment.
        noise: at the row of a frame, the mean covariance of its segment's steps.
    """

    def __init__(
        self,
        geometry: Geometry,
        keys: Keys,
        poses: Array,
        factors: Factors,
        *,
        frames: Indices,
        follows: Mask,
        public: Mask,
    ) -> None:
        self._geometry, self.keys, self.poses, self.count = geometry, keys, poses, len(frames)
        self.follows, self.public = follows, public
        self.segments = np.where(follows, np.roll(frames, 1), frames)
        self.segment_ends = np.flatnonzero(np.arange(self.count) - self.segments == SEGMENT)
        others = np.arange(self.count, len(keys))
        runs = np.append(np.cumsum(~follows), -others)
        self._frames = np.append(frames, others)
        self._nearest = _nearest(np.append(public, others >= 0), runs.astype(np.int64))
        self._edges, self._terms = factors.edges.numpy(), geometry.terms(poses, factors)
        u, v = self._edges.T
        oriented = np.array([kind.reads_rotation for kind in factors.known_kinds])
        self._oriented = oriented[factors.kind_indices.numpy()] | (v < self.count)
        self._is_local = (runs[u] == runs[v]) & (np.abs(u - v) <= SEGMENT)
        # Beyond the newest frame, ends that are further apart can share their public pose.
        self._is_local |= self._nearest[u] == self._nearest[v]
        self.noise = self._step_noise()

    def condensed(self) -> CondensedFactors:
        """One for each pair of public nodes that are nearest to the ends of a factor that is not
        local. They rest at the estimate.
        """
        geometry, far = self._geometry, ~self._is_local
        edges = self._edges[far]
        pairs, bundles = np.unique(self._nearest[edges], axis=0, return_inverse=True)
        count, sizes = len(pairs), np.bincount(bundles, minlength=len(pairs))[:, None, None]
        oriented = np.bincount(bundles, self._oriented[far], count) > 0
        relatives = geometry.between(*self.poses[pairs.T])
        # A point takes the axes of the pose that sees it.
        relatives[~oriented, :-1, :-1] = np.eye(geometry.size - 1)
        ends = (self.poses[pairs[:, 0]] @ relatives)[bundles]
        carry = geometry.transport(self.poses[edges[:, 1]], ends)
        rigid = summed(bundles, carry.mT @ self._terms.stiffness[far] @ carry, count)
        slack = self._slack(edges[:, 0], ends) + self._slack(edges[:, 1], ends)
        in_series = np.eye(geometry.dof) + rigid @ summed(bundles, slack, count) / sizes
        stiffness = np.linalg.solve(in_series, rigid)
        measured = rigid.diagonal(axis1=1, axis2=2) > 0
        measured &= oriented[:, None] | ~geometry.turning
        information = (stiffness + stiffness.mT) / 2 * measured[:, None] * measured[..., None]
        order = geometry.shifts_first
        information[~oriented] = information[~oriented][:, order][:, :, order]
        firsts, seconds = self.keys[pairs.T]
        kinds = np.where(oriented, POSE_KIND, POSITION_KIND)
        return CondensedFactors(
            firsts, seconds, kinds, relatives, rounded(np.nan_to_num(information))
        )

    def forces(self) -> Array:
        """[nodes, dof] J^T r, with what acts on the other poses moved to the nearest public one."""
        total = np.zeros((len(self.keys), self._geometry.dof))
        acting = self.poses[self._edges[:, 1]]
        for sign, nodes in zip((-1, 1), self._nearest[self._edges].T, strict=True):
            carry = self._geometry.transport(acting, self.poses[nodes])
            total += sign * summed(nodes, applied(carry.mT, self._terms.forces), len(total))
        return total

    def deviations(self, ends: Indices) -> Array:
        """[k, dof, dof] the spread about the geodesic of the segments that end at these rows."""
        geometry, shares = self._geometry, np.arange(1, SEGMENT) / SEGMENT
        starts, shape = self.poses[ends - SEGMENT], (len(ends), SEGMENT - 1, geometry.dof)
        twists = geometry.difference(starts, self.poses[ends])[:, None] * shares[:, None]
        guesses = geometry.retract(starts[:, None], twists).reshape(-1, *starts.shape[1:])
        rows = (ends[:, None] - np.arange(SEGMENT - 1, 0, -1)).ravel()
        spread = np.square(geometry.difference(guesses, self.poses[rows])).reshape(shape).mean(1)
        return np.asarray(spread[..., None] * np.eye(geometry.dof))

    def _step_noise(self) -> Array:
        """A local factor over s steps stiffens each of them s times, as under an even strain."""
        ends, dof = np.sort(self._edges[self._is_local], axis=1), self._geometry.dof
        spans = ends[:, 1] - ends[:, 0]
        owners = np.repeat(np.arange(len(spans)), spans)
        rows = ends[owners, 1] - (np.arange(len(owners)) - (np.cumsum(spans) - spans)[owners])
        shares = (self._terms.stiffness[self._is_local] * spans[:, None, None])[owners]
        steps = covariances(summed(rows, shares, self.count)[self.follows], 1.0)
        segments = self.segments[self.follows]
        counts = np.bincount(segments, minlength=len(self.keys)).clip(min=1)
        noise = summed(segments, steps, len(self.keys)) / counts[:, None, None]
        scales = np.sqrt(noise.diagonal(axis1=1, axis2=2))
        faint = np.abs(noise) <= _FAINT_CORRELATION * scales[:, None] * scales[..., None]
        # A diagonal matrix takes far fewer bytes.
        plain = (faint | np.eye(dof, dtype=bool)).all((1, 2))
        return np.where(plain[:, None, None], noise * np.eye(dof), noise)

    def _slack(self, rows: Indices, ends: Array) -> Array:
        """About the covariance of each row, given the public poses, as a twist at `ends`."""
        carry = self._geometry.transport(ends, self.poses[rows])
        steps = np.abs(rows - self._nearest[rows])[:, None, None] / 2
        return np.asarray(carry @ (steps * self.noise[self._frames[rows]]) @ carry.mT)


def interior_of(
    geometry: Geometry,
    measurements: Measurements,
    inside: Mask,
    trajectory: Trajectory,
    poses: int,
    nodes: Nodes,
    public: Keys,
) -> tuple[Interior, Keys]:
    """The `Interior` of the measurements `inside` on the first `poses` poses, and keys it lacks.

    `nodes` has the estimates of what is not the robot's own.
    """
    table, rows = measurements.table, np.arange(poses)
    own, estimates, frames, parents, placed_by = (
        trajectory.table[name][:poses]
        for name in ("keys", "estimates", "frames", "parents", "placed_by")
    )
    # A rejected step ends its run, so the pose that it led to becomes a frame.
    follows = (parents == rows - 1) & (rows > 0) & np.isin(placed_by, np.flatnonzero(inside))
    frames = np.maximum.accumulate(np.where(follows, frames, rows))
    ends = np.column_stack([table["firsts"], table["seconds"]])[: len(inside)]
    others = np.setdiff1d(ends[inside], np.append(own, np.uint64(WORLD)))
    places = find(nodes.keys, others)
    keys = np.concatenate([own, others[places >= 0], np.full(1, WORLD, np.uint64)])
    edges = find(keys, ends)
    used = np.flatnonzero(inside & (edges >= 0).all(1))
    columns = table["kinds"][used], table["measurements"][used], table["information"][used]
    interior = Interior(
        geometry,
        keys,
        np.concatenate([estimates, nodes.poses[places[places >= 0]], geometry.identity(1)]),
        geometry.factors(edges[used], *columns, measurements.kinds()),
        frames=frames,
        follows=follows,
        public=np.isin(own, public) | (frames == rows),
    )
    return interior, others[places < 0]


def _nearest(is_public: Mask, runs: Indices) -> Indices:
    """For each row, the nearest public one of its run. Every run begins with one."""
    rows, public = np.arange(len(runs)), np.flatnonzero(is_public)
    places = np.searchsorted(public, rows, side="right")
    before, after = public[places - 1], public[places.clip(max=len(public) - 1)]
    closer = (runs[after] == runs) & (np.abs(after - rows) < rows - before)
    return np.where(closer, after, before)
