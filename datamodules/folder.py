"""Training problems cut from the user's own graphs."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.groups import Group
from deepcord.io import load

from .mixture import Request, Source
from .splits import split, visible_files

_LOOPS_KEPT = 0.9


@dataclass(kw_only=True, eq=False)
class Folder(Source):
    """Random pieces of the g2o files below `path`. The files of one subfolder are one scene."""

    path: str | None

    @cached_property
    def graphs(self) -> dict[str, dict[bool, list[FactorGraph]]]:
        """By the name of their group, and then by split."""
        files = visible_files(Path(self.path), (".g2o",)) if self.path else []
        if not files:
            raise InputError(f"data.folder must be a folder of .g2o files, and {self.path} is not.")
        loaded = {file: load(Path(self.path or "", file)) for file in files}
        sides = split(files, lambda file: file.parts[0])
        return {
            name: {
                side: [loaded[file] for file in members if loaded[file].group.name == name]
                for side, members in sides.items()
            }
            for name in {graph.group.name for graph in loaded.values()}
        }

    def lacks(self, group: Group) -> str | None:
        if group.name not in self.graphs:
            return f"{self.path} holds only {' and '.join(sorted(self.graphs))} graphs"
        if not all(self.graphs[group.name].values()):
            raise InputError(
                f"{self.path} has too few {group.name} graphs to both train and validate. "
                "Add files. Those of one subfolder count as one."
            )
        return None

    def graph(self, request: Request, random: np.random.Generator) -> FactorGraph:
        graphs = self.graphs[request.group.name][request.validation]
        return _piece(graphs[random.integers(len(graphs))], request.poses, random)


def _piece(graph: FactorGraph, size: int, random: np.random.Generator) -> FactorGraph:
    """Up to `size` connected nodes around a random one. They keep their robots, if several.

    A tenth of the edges off a spanning tree are dropped, so that pieces of a small graph differ.
    """
    u, v = graph.factors.edges.numpy().T
    adjacency = coo_array((np.ones(len(u)), (u, v)), shape=(graph.node_count,) * 2).tocsr()
    order, parents = breadth_first_order(adjacency, random.choice(u), directed=False)
    nodes = np.sort(order[:size])
    index = np.full(graph.node_count, -1)
    index[nodes] = np.arange(len(nodes))
    wanted = (parents[u] == v) | (parents[v] == u) | (random.random(len(u)) < _LOOPS_KEPT)
    factors = graph.factors.select(torch.from_numpy(wanted & (index[u] >= 0) & (index[v] >= 0)))
    piece = FactorGraph(
        keys=graph.keys[nodes],
        factors=replace(factors, edges=torch.from_numpy(index)[factors.edges]),
        fixed=graph.fixed[nodes],
        poses=None if graph.poses is None else graph.poses[nodes],
    )
    if graph.robots is None:
        return piece
    present, owners = np.unique(graph.robots[nodes], return_inverse=True)
    names = tuple(graph.robot_names[robot] for robot in present)
    return replace(piece, robots=owners, robot_names=names) if len(names) > 1 else piece
