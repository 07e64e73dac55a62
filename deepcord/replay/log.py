"""A graph as its robots came by it: who made each measurement, and when."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from deepcord.costs.kinds import BEARING, DIRECTION, MOUNTED_POSITION, POSE, POSITION, RANGE
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition
from deepcord.graph.alignment import in_frame_of
from deepcord.io import jrl
from deepcord.io.intake import FIXED_INFORMATION
from deepcord.io.keys import INDEX_BITS, are_symbols, indices_of, name_of, numbered_keys
from deepcord.io.loader import Source, read_graph
from deepcord.io.ros.bag import is_bag
from deepcord.io.text import read_head
from deepcord.solvers.central import reference_optimum
from deepcord.solvers.starts import start_of

Call = tuple[str, dict[str, Any]]
"""The name of one of a robot's `add_` methods without that prefix, and its arguments."""

_LANDMARK = np.uint64(ord("#") << 56)


@dataclass(frozen=True, eq=False)
class Log:
    """A graph with each factor's maker and time. Build one with `of` or `read_log`.

    Attributes:
        graph: under the full model, with times, and with symbol keys that name the owners.
        source_keys: [n] the ids that the source gave the nodes, by which users know them.
        owners: [poses] indices into `names`.
        makers: [m] the robot that is told of each factor.
        seconds: [m] when, on the clock of the graph's `stamps`.
        outliers: [m] the factors that the source labels as false.
    """

    graph: FactorGraph
    source_keys: NDArray[np.uint64]
    names: tuple[str, ...]
    owners: NDArray[np.int64]
    makers: NDArray[np.int64]
    seconds: NDArray[np.float64]
    outliers: NDArray[np.bool_]

    @classmethod
    def of(
        cls,
        graph: FactorGraph,
        outliers: NDArray[np.bool_] | None = None,
        robots: int | None = None,
    ) -> "Log":
        """A factor is made by the owner of its later pose, at the time of that pose."""
        if graph.stamps is None:
            raise InputError("the log has no timestamps. Give JRL or PyFG, or add --times.")
        count, stamps = graph.pose_count, graph.stamps
        owners, keys = Partition.of(graph, robots).owners[:count], graph.keys[:count]
        prefixes = np.unique(keys >> np.uint64(INDEX_BITS), return_inverse=True)[1]
        if not (are_symbols(keys) and np.array_equal(prefixes, owners)):
            keys = numbered_keys(owners, _indices(keys))
        firsts = np.unique(owners, return_index=True)[1]
        names = tuple(name_of(int(key) >> INDEX_BITS) for key in keys[firsts])
        points = _LANDMARK + _indices(graph.keys[graph.points])
        keys = np.concatenate([keys, points, graph.keys[graph.anchors]])
        u, v = graph.factors.edges.numpy()[:, 0], graph.factors.edges.numpy()[:, 1]
        later = u + (v - u) * ((u >= count) | ((v < count) & (stamps[u] < stamps[v])))
        seconds = np.where(later < count, stamps[later], stamps[:count].min())
        labels = np.zeros(len(u), dtype=bool) if outliers is None else outliers
        makers = graph.with_anchors(owners)[later]
        return cls(replace(graph, keys=keys), graph.keys, names, owners, makers, seconds, labels)

    def only(self, factors: NDArray[np.bool_]) -> "Log":
        graph = self.graph.subgraph(np.ones(self.graph.node_count, dtype=bool), factors)
        columns = self.makers[factors], self.seconds[factors], self.outliers[factors]
        return Log(graph, self.source_keys, self.names, self.owners, *columns)

    @cached_property
    def truth(self) -> torch.Tensor:
        """[poses, size, size]. The central optimum stands in where there is no ground truth."""
        count, given = self.graph.pose_count, self.graph.ground_truth
        if given is not None and given[:count].isfinite().all():
            return given[:count]
        graph = self.only(~self.outliers).graph
        start = start_of(graph, Partition.contiguous(graph.node_count, 1))
        poses = reference_optimum(graph, start)[0][:count]
        if given is None:
            return poses
        poses = in_frame_of(graph.group, poses, given[:count])
        return given[:count].where(given[:count].isfinite().all((1, 2), keepdim=True), poses)

    def call(self, factor: int) -> Call:
        graph, group = self.graph, self.graph.group
        assert graph.factors.information is not None
        u, v = graph.factors.edges[factor].tolist()
        kind = graph.factors.known_kinds[int(graph.factors.kind_indices[factor])]
        element, size = graph.factors.measurements[factor], kind.rows(group)
        information = graph.factors.information[factor, :size, :size].numpy()
        is_prior, keys = u >= graph.pose_count, graph.keys[[u, v]].tolist()
        ends = {"key": keys[1]} if is_prior else {"key_from": keys[0], "key_to": keys[1]}
        values = None if kind is POSE else kind.values(group, element[None])[0].numpy()
        if values is None:
            name, what = ("prior", "pose") if is_prior else ("between", "measurement")
            given: dict[str, Any] = {what: element.numpy()}
        elif kind is POSITION:
            name, what = ("position_prior", "position") if is_prior else ("sighting", "point")
            given = {what: values}
        elif kind is MOUNTED_POSITION and is_prior:
            position, arm = np.split(values, 2)
            name, given = "position_prior", {"position": position, "lever_arm": arm}
        elif kind is DIRECTION and is_prior:
            name, given = "direction_prior", {"known": values[:3], "seen": values[3:]}
        elif isinstance(kind, type(RANGE)) and not is_prior:
            arms = zip(
                ("lever_arm", "lever_arm_to"), values[1:].reshape(-1, group.space_dim), strict=False
            )
            name, given = "range", {"distance": float(values[0]), **dict(arms)}
        elif kind is BEARING and not is_prior:
            name, given = (
                "bearing",
                {"direction": values, "distance": float(np.linalg.norm(values))},
            )
        else:
            raise InputError(f"a robot takes no such factor of the kind {kind.name}. Remove it.")
        return name, ends | given | {"information": information}

    def surveys(self) -> list[tuple[int, int, Call]]:
        """Each fixed node, the robot that is told of it at the start, and a tight prior."""
        graph, calls = self.graph, []
        for node in np.flatnonzero(graph.fixed & ~graph.anchors):
            assert graph.poses is not None
            pose, given = graph.poses[node].numpy(), dict[str, Any](key=int(graph.keys[node]))
            name = "prior" if node < graph.pose_count else "position_prior"
            given |= {"pose": pose} if name == "prior" else {"position": pose[:-1, -1]}
            robot = int(graph.with_anchors(self.owners)[node])
            calls.append((int(node), robot, (name, given | {"information": FIXED_INFORMATION})))
        return calls


def _indices(keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Ascending ids as the indices of symbols. Gaps stay, since they tell odometry from the rest.

    Only those that would not fit are shortened.
    """
    steps = np.append(indices_of(keys[:1]), np.diff(keys))
    return np.cumsum(steps.clip(max=2**INDEX_BITS // (len(keys) + 1)), dtype=np.uint64)


def read_log(
    source: Source,
    *,
    ignore_priors: bool = False,
    times: str | PathLike[str] | None = None,
    robots: int | None = None,
    skip_unsupported: bool = False,
    topics: Sequence[str] | None = None,
) -> Log:
    """A JRL file says who made each measurement and when, and which ones are false."""
    graph, records = read_graph(source, ignore_priors, "full", times, skip_unsupported, topics)
    log, paths = Log.of(graph, robots=robots), {record.path for record in records}
    if (
        robots
        or times
        or len(paths) > 1
        or is_bag(*paths)
        or not jrl.is_jrl(read_head(path := Path(*paths)))
    ):
        return log
    makers, nanoseconds, outliers = jrl.provenance(path, graph)
    listed = np.array([log.names.index(name) if name in log.names else -1 for name in makers])
    owners = np.pad(log.owners, (0, graph.node_count - graph.pose_count), constant_values=-2)
    # A robot cannot be told of a measurement that touches none of its poses.
    touched = (owners[graph.factors.edges.numpy()] == listed[:, None]).any(1)
    listed = np.where(touched, listed, log.makers)
    seconds = np.array([time / 10**9 for time in nanoseconds])
    return replace(log, makers=listed, seconds=seconds, outliers=outliers)
