"""Training problems cut from the user's own graphs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from logging import INFO, WARNING
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.groups import Group
from deepcord.io import load
from deepcord.training.source import Notice, Request, Source

from .splits import describe_split, listed, split, visible_files

_LOOPS_KEPT = 0.9


@dataclass(kw_only=True, eq=False)
class Folder(Source):
    """Random pieces of the g2o files below `path`. The files of one subfolder are one scene."""

    path: str | None

    @cached_property
    def _files(self) -> tuple[list[Path], list[Path]]:
        files, others = visible_files(Path(self.path), (".g2o",)) if self.path else ([], [])
        if not files:
            raise InputError(f"data.folder must be a folder of .g2o files, and {self.path} is not.")
        return files, others

    @cached_property
    def _graphs(self) -> dict[Path, FactorGraph]:
        read = partial(load, skip_unsupported=True)
        return {file: read(Path(self.path or "", file)) for file in self._files[0]}

    @cached_property
    def _splits(self) -> dict[str, dict[bool, list[Path]]]:
        """The files by the name of their group, and then by split."""
        by_group: dict[str, list[Path]] = {}
        for file, graph in self._graphs.items():
            by_group.setdefault(graph.group.name, []).append(file)
        return {name: split(files, lambda file: file.parts[0]) for name, files in by_group.items()}

    def lacks(self, group: Group) -> str | None:
        if group.name not in self._splits:
            return f"{self.path} holds only {' and '.join(sorted(self._splits))} graphs"
        if not all(self._splits[group.name].values()):
            raise InputError(
                f"{self.path} has too few {group.name} graphs to both train and validate. "
                "Add files. Those of one subfolder count as one."
            )
        return None

    def has_covariances(self, request: Request) -> bool:
        return any(x.group is request.group and x.model == "full" for x in self._graphs.values())

    def notices(self, groups: Sequence[str]) -> Iterator[Notice]:
        for name, sides in self._splits.items():
            files = sorted(sides[False] + sides[True])
            if name in groups:
                yield INFO, describe_split(f"{name} graphs of {self.path}", sides)
                for file in files:
                    yield from ((WARNING, warning) for warning in self._graphs[file].warnings)
            else:
                remedy = f"Add {name} to data.groups to train on them."
                yield WARNING, f"{name} graphs of {self.path} left out: {listed(files)}. {remedy}"
        if others := self._files[1]:
            remedy = "`deepcord convert` turns other graphs into .g2o."
            yield WARNING, f"Other files of {self.path} left out: {listed(others)}. {remedy}"

    def graph(self, request: Request, random: np.random.Generator) -> FactorGraph:
        files = self._splits[request.group.name][request.validation]
        return _piece(self._graphs[files[random.integers(len(files))]], request.poses, random)


def _piece(graph: FactorGraph, size: int, random: np.random.Generator) -> FactorGraph:
    """Up to `size` connected nodes around a random one. They keep their robots, if several.

    A tenth of the edges off a spanning tree are dropped, so that pieces of a small graph differ.
    """
    u, v = graph.factors.edges.numpy().T
    # A prior joins no two places.
    relative = ~graph.priors
    ends = u[relative], v[relative]
    adjacency = coo_array((np.ones(relative.sum()), ends), shape=(graph.node_count,) * 2).tocsr()
    order, parents = breadth_first_order(adjacency, random.choice(ends[0]), directed=False)
    nodes = np.isin(np.arange(graph.node_count), order[:size])
    nodes[u[graph.priors & nodes[v]]] = True
    loops = relative & (parents[u] != v) & (parents[v] != u)
    piece = graph.subgraph(nodes, ~loops | (random.random(len(u)) < _LOOPS_KEPT))
    if piece.robots is None:
        return piece
    present, owners = np.unique(piece.robots, return_inverse=True)
    if len(present) == 1:
        return replace(piece, robots=None, robot_names=())
    return replace(piece, robots=owners, robot_names=tuple(piece.robot_names[x] for x in present))
