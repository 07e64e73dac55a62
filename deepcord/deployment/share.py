"""One robot's share of a graph, and the file that holds it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors, cost_of
from deepcord.costs.kinds import KINDS
from deepcord.deployment.archive import archived, digest, read_archive
from deepcord.errors import InputError, check_count, require_count
from deepcord.graph import FactorGraph, Partition, Reach
from deepcord.graph.batch import in_view
from deepcord.groups import group_named
from deepcord.io.atomic import write_bytes
from deepcord.io.keys import numbered_keys
from deepcord.io.results_folder import robot_stems
from deepcord.linalg.adjacency import label_components
from deepcord.robot.keys import owners_of
from deepcord.robot.storage.database import Arrays
from deepcord.solvers.starts import Outset, outset_of

SUFFIX = ".deepcord"
# A cluster's id is 32 bits on the wire, of which 20 count within its robot.
MOST_ROBOTS = 2048
_REMEDY = "Give one of the files that deepcord split wrote."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Share:
    """All that a robot knows before it hears anyone.

    Attributes:
        team: an id that the shares of one split have in common.
        robot: its number, which indexes `partition.names`.
        teammates: the robots that edges join it to, over any number of hops, and itself.
        graph: its own nodes, the edges that touch them, and the ids at those edges' far ends.
        partition: the owner of each of these nodes, and the names of the whole team.
        edge_ids: [m] each edge's index in the graph that was split.
        start: [n, size, size] in a frame that the team shares, or None if it has none yet.
        suspicious: whether robust agents should screen their loop closures despite that start.
        hops: with 2, `graph` is the whole two-hop view that the paper's network reads.
    """

    team: str
    robot: int
    teammates: frozenset[int]
    graph: FactorGraph
    partition: Partition
    edge_ids: NDArray[np.int64]
    start: Tensor | None
    suspicious: bool
    hops: int = 1

    @property
    def name(self) -> str:
        return self.partition.names[self.robot]

    @property
    def stem(self) -> str:
        """What the names of this robot's files begin with."""
        return robot_stems(self.partition.names)[self.robot]

    @cached_property
    def owners(self) -> list[int]:
        """By robot number, what stands for each robot in packets and records."""
        robots = np.arange(len(self.partition))
        return owners_of(numbered_keys(robots, 0 * robots)).tolist()

    @property
    def neighbours(self) -> list[int]:
        return sorted(set(self.partition.owners.tolist()) - {self.robot})

    def within(self, hops: int) -> "Share":
        """Without what lies further than this from the robot's own nodes."""
        if hops > self.hops:
            raise InputError(
                f"this policy reads {hops} hops of the graph, and the robot's file holds "
                f"{self.hops}. Split the graph again, with --hops {hops}."
            )
        owners, ends = self.partition.owners, self.graph.factors.edges.numpy()
        nodes = in_view(owners, ends, self.robot, Reach(hops))
        edges = nodes[ends].all(axis=1) if hops > 1 else (owners[ends] == self.robot).any(axis=1)
        return replace(
            self,
            graph=self.graph.subgraph(nodes, edges),
            partition=Partition(owners[nodes], self.partition.names),
            edge_ids=self.edge_ids[edges],
            start=None if self.start is None else self.start[torch.from_numpy(nodes)],
            hops=hops,
        )

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Share":
        header, arrays = read_archive(Path(path), "robot", _REMEDY)
        try:
            share = _assembled(header, arrays)
            if _consistent(share):
                return share
        except (KeyError, IndexError, TypeError, ValueError):
            pass
        raise InputError(f"the contents of {path} do not fit together. {_REMEDY}")

    def to_bytes(self) -> bytes:
        header = {
            "team": self.team,
            "robot": self.robot,
            "teammates": sorted(self.teammates),
            "names": self.partition.names,
            "group": self.graph.group.name,
            "anchors": self.graph.anchor_count,
            "landmarks": self.graph.landmark_count,
            "guessed_noise": self.graph.guessed_noise,
            "suspicious": self.suspicious,
            "hops": self.hops,
        }
        arrays = _arrays_of(self.graph, self.partition, self.start)
        return archived(header, {**arrays, "edge_ids": self.edge_ids})


def split(
    graph: FactorGraph,
    folder: str | PathLike[str],
    *,
    robots: int | None = None,
    init: str | None = None,
    hops: int = 1,
) -> list[Path]:
    """Write each robot's own file into `folder`, and return the paths by robot number.

    Args:
        robots: how many robots share a graph that names none, in contiguous ranges of ids.
        init: also hand out this start, as in `solve`. By default each robot starts in a frame of
            its own, and the team aligns by messages.
        hops: how far beyond its own nodes each robot's file reaches. The paper's network needs 2.
    """
    if not isinstance(graph, FactorGraph):
        raise InputError("split needs a FactorGraph. Read a file with deepcord.load first.")
    check_count("robots", robots, least=1)
    require_count("hops", hops, 1)
    partition = Partition.of(graph, robots)
    outset = outset_of(graph, partition, init, robust=True)
    return write_shares(shares_from(outset, init is not None, hops), Path(folder))


def write_shares(shares: Sequence[Share], folder: Path) -> list[Path]:
    contents = {folder / f"{share.stem}{SUFFIX}": [share.to_bytes()] for share in shares}
    write_bytes(contents)
    return list(contents)


def shares_from(outset: Outset, with_start: bool, hops: int = 1) -> list[Share]:
    problem = outset.problem
    start = problem.start if with_start else None
    return shares_of(problem.graph, problem.partition, start, outset.suspicious, hops)


def shares_of(
    graph: FactorGraph,
    partition: Partition,
    start: Tensor | None,
    suspicious: bool = True,
    hops: int = 1,
) -> list[Share]:
    if len(partition) > MOST_ROBOTS:
        raise InputError(f"a team has at most {MOST_ROBOTS} agents, not {len(partition)}.")
    if (graph.factors.kind_indices >= len(KINDS)).any():
        raise InputError("a robot's file cannot hold a factor of your own. Use deepcord.solve.")
    owners, ends = partition.owners, graph.factors.edges.numpy()
    team = digest({"names": partition.names}, _arrays_of(graph, partition, start))[:16]
    parts = label_components(len(partition), owners[ends])
    shares = []
    for robot in range(len(partition)):
        own = replace(graph, fixed=graph.fixed & (owners == robot))
        whole = Share(
            team=team,
            robot=robot,
            teammates=frozenset(np.flatnonzero(parts == parts[robot]).tolist()),
            graph=replace(own, ground_truth=None),
            partition=partition,
            edge_ids=np.arange(graph.edge_count),
            start=start,
            suspicious=suspicious,
            hops=hops,
        )
        share = whole.within(hops)
        shares.append(replace(share, graph=replace(share.graph, poses=_fixed_poses(share.graph))))
    return shares


def _fixed_poses(graph: FactorGraph) -> Tensor:
    """[n, size, size] with the identity for every node that may move."""
    poses = graph.group.identity(graph.node_count)
    if graph.poses is None:
        return poses
    return graph.poses.where(torch.tensor(graph.fixed)[:, None, None], poses)


def _arrays_of(graph: FactorGraph, partition: Partition, start: Tensor | None) -> Arrays:
    information, doubtful = graph.factors.information, graph.factors.marked_doubtful
    arrays = {
        "keys": graph.keys,
        "owners": partition.owners,
        "fixed": graph.fixed,
        "fixed_poses": _fixed_poses(graph).numpy()[graph.fixed],
        "edges": graph.factors.edges.numpy(),
        "measurements": graph.factors.measurements.numpy(),
        "weights": graph.factors.weights.numpy(),
        "information": None if information is None else information.numpy(),
        "kinds": None if information is None else graph.factors.kind_indices.numpy(),
        # A mask that marks nothing is left out, so that it does not make another team.
        "doubtful": doubtful.numpy() if doubtful.any() else None,
        "stamps": graph.stamps,
        "nanoseconds": graph.nanoseconds,
        "start": None if start is None else start.numpy(),
    }
    return {name: array for name, array in arrays.items() if array is not None}


def _assembled(header: dict[str, Any], arrays: Arrays) -> Share:
    def floats(name: str) -> Tensor:
        return torch.from_numpy(arrays[name].astype(np.float64))

    group, fixed = group_named(header["group"]), arrays["fixed"].astype(bool)
    poses = group.identity(len(fixed))
    poses.numpy()[fixed] = arrays["fixed_poses"]
    edges = torch.from_numpy(arrays["edges"].astype(np.int64))
    factors = Factors(group, edges, floats("measurements"), floats("weights"))
    if "information" in arrays:
        kinds = torch.from_numpy(arrays["kinds"].astype(np.int64))
        factors = replace(factors, information=floats("information"), kinds=kinds)
    if "doubtful" in arrays:
        factors = replace(factors, doubtful=torch.from_numpy(arrays["doubtful"].astype(bool)))
    graph = FactorGraph(
        keys=arrays["keys"].astype(np.uint64),
        factors=factors,
        fixed=fixed,
        poses=poses,
        stamps=arrays.get("stamps"),
        nanoseconds=arrays.get("nanoseconds"),
        anchor_count=int(header["anchors"]),
        landmark_count=int(header.get("landmarks", 0)),
        guessed_noise=bool(header.get("guessed_noise", False)),
    )
    return Share(
        team=bytes.fromhex(header["team"]).hex(),
        robot=int(header["robot"]),
        teammates=frozenset(map(int, header["teammates"])),
        graph=graph,
        partition=Partition(arrays["owners"].astype(np.int64), tuple(map(str, header["names"]))),
        edge_ids=arrays["edge_ids"].astype(np.int64),
        start=floats("start") if "start" in arrays else None,
        suspicious=bool(header.get("suspicious", True)),
        hops=int(header.get("hops", 1)),
    )


def _consistent(share: Share) -> bool:
    graph, owners = share.graph, share.partition.owners
    n, m, size, factors = graph.node_count, graph.edge_count, graph.group.size, graph.factors
    per_node = (graph.keys, owners, graph.fixed, graph.stamps, graph.nanoseconds)
    numbers = (factors.measurements, factors.weights, factors.information, graph.poses, share.start)
    dof, fitting = graph.group.dof, [i for i, kind in enumerate(KINDS) if kind.fits(graph.group)]
    return (
        all(values is None or values.shape == (n,) for values in per_node)
        and (factors.edges.shape, share.edge_ids.shape) == ((m, 2), (m,))
        and factors.measurements.shape == (m, size, size)
        and factors.weights.shape == (m, cost_of(graph.group).weight_count)
        and (share.start is None or share.start.shape == (n, size, size))
        and all(values is None or values.isfinite().all() for values in numbers)
        and bool(
            (factors.weights >= 0).all() and ((factors.edges >= 0) & (factors.edges < n)).all()
        )
        and (factors.information is None or factors.information.shape == (m, dof, dof))
        and factors.kind_indices.shape == factors.marked_doubtful.shape == (m,)
        and bool(np.isin(factors.kind_indices, fitting).all())
        and min(graph.anchor_count, graph.landmark_count, graph.pose_count - 1) >= 0
        and share.robot in owners
        and set(owners.tolist()) <= share.teammates <= set(range(len(share.partition)))
        and len(share.partition) <= MOST_ROBOTS
    )
