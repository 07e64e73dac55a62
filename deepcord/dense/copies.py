"""An image has a copy in each submap that holds it. A false loop is one misplaced copy."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.cluster.hierarchy import DisjointSet

from deepcord.api import solve
from deepcord.costs import Factors, edge_costs
from deepcord.dense.ties import Tie
from deepcord.graph import FactorGraph
from deepcord.io.submaps import SubmapFile
from deepcord.solution import Solution
from deepcord.solvers.method import Method

# A submap, and an image in it.
Copy = tuple[int, str]

# A good fit costs this when it moves its points by about a third of the submap's size.
_GROSS_COST = 1000.0


def solved(
    graph: FactorGraph, ties: Sequence[Tie], options: dict[str, Any]
) -> tuple[Solution, NDArray[np.bool_]]:
    """The solution of the graph of these `ties`, and which of them are false.

    All fits of a misplaced copy agree, and would vouch for each other. So a first solve judges one
    fit of each copy, and a second one takes all fits among the copies that have passed.
    """
    options = {"init": "tree"} | {name: x for name, x in options.items() if x is not None}
    method = Method(**{x: options[x] for x in ("solver", "robust", "faithful") if x in options})
    false, solves = np.zeros(len(ties), dtype=bool), list[Solution]()
    if method.is_robust:
        spanning = _joining(ties)[1]
        solves, passed = _judged(graph, spanning, options)
        groups = _joining([*compress(ties, passed)])[0]
        false = np.array([not all(_are_joined(groups, *x) for x in _copies(tie)) for tie in ties])
        graph = replace(graph, poses=solves[-1].poses)
        options |= {"init": "file", "robust": False}
    if not method.is_robust or false.any() or not spanning.all():
        solves.append(
            solve(_weighted(graph.with_edges(~false), [*compress(ties, ~false)]), **options)
        )

    def whole(part: FactorGraph) -> FactorGraph:
        factors = Factors.joined([part.factors, graph.factors.select(torch.from_numpy(false))])
        return replace(part, factors=factors)

    (*earlier, last), start = solves, solves[0].start
    costs = np.concatenate([*(each.costs[:-1] for each in earlier), last.costs])
    costs[0] = last.graph.cost(start)
    parameters = [each.parameters for each in solves if each.parameters is not None]
    together = replace(
        last,
        graph=whole(last.graph),
        stated=last.stated and whole(last.stated),
        start=start,
        rejected=np.sort(false) if method.is_robust else None,
        costs=costs,
        bytes_by_robot=np.sum([each.bytes_by_robot for each in solves], axis=0),
        parameters=np.concatenate(parameters) if parameters else None,
        seconds=sum(each.seconds for each in solves),
    )
    return together, false


def _judged(
    graph: FactorGraph, edges: NDArray[np.bool_], options: dict[str, Any]
) -> tuple[list[Solution], NDArray[np.bool_]]:
    """Robust solves of the masked `edges`, and the mask of those that pass.

    Of two loops that contradict each other, a solve cannot tell which is false, and keeps both.
    If that leaves a gross error, the one that the chain of earlier fits flouts most is given up.
    """
    solves, edges = [], edges.copy()
    assert graph.poses is not None
    flouted = edge_costs(graph.poses, graph.factors).numpy() * graph.factors.marked_doubtful.numpy()
    while True:
        solves.append(found := solve(graph.with_edges(edges), **options))
        assert found.rejected is not None
        passed = edges.copy()
        passed[edges] = ~found.rejected
        bent = edge_costs(found.poses, graph.factors).numpy() > _GROSS_COST
        suspects = np.where(passed & (flouted > _GROSS_COST), flouted, 0)
        if not ((bent & passed).any() and suspects.any() and found.rounds):
            return solves, passed
        edges[suspects.argmax()] = False


def _weighted(graph: FactorGraph, ties: Sequence[Tie]) -> FactorGraph:
    """The fits among n copies of an image repeat each other, and each is worth 2 / n."""
    groups = _joining(ties)[0]
    counts = [min(groups.subset_size(copy) for copy, _ in _copies(tie)) for tie in ties]
    assert graph.factors.information is not None
    return graph.with_information(
        graph.factors.information * 2 / torch.tensor(counts)[:, None, None]
    )


def misplaced(
    files: Sequence[SubmapFile], ties: Sequence[Tie], false: NDArray[np.bool_]
) -> set[Copy]:
    """Of the copies that the `false` ties part, all but each image's largest group.

    Between groups of one size, the copy nearer the end of its submap is the one that a loop added.
    """
    groups, disputed = _joining([*compress(ties, ~false)])[0], defaultdict(set)
    for tie in compress(ties, false):
        for copy in (each for pair in _copies(tie) for each in pair):
            groups.add(copy)
            disputed[copy[1]].add(copy)

    def standing(copy: Copy) -> tuple[int, int, int]:
        frames = files[copy[0]].frames
        return groups.subset_size(copy), len(frames) - frames.index(copy[1]), -copy[0]

    homes = {image: max(copies, key=standing) for image, copies in disputed.items()}
    return {x for each in disputed.values() for x in each if not groups.connected(x, homes[x[1]])}


def _copies(tie: Tie) -> Iterable[tuple[Copy, Copy]]:
    return (((tie.earlier, image), (tie.later, image)) for image in tie.images)


def _joining(ties: Sequence[Tie]) -> tuple[DisjointSet, NDArray[np.bool_]]:
    """The groups of copies that the ties make, and the fewest ties that do so, steps first."""
    groups, needed = DisjointSet(), np.zeros(len(ties), dtype=bool)
    for index in sorted(range(len(ties)), key=lambda each: not ties[each].is_step):
        for one, other in _copies(ties[index]):
            groups.add(one)
            groups.add(other)
            needed[index] |= groups.merge(one, other)
    return groups, needed


def _are_joined(groups: DisjointSet, one: Copy, other: Copy) -> bool:
    return one in groups and other in groups and groups.connected(one, other)
