"""False loop closures for graphs whose ground truth is known."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from deepcord.costs import Factors
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.solvers.robust import Standing

_TURN, _STRIDES = 0.3, 4.0


def spoiled(graph: FactorGraph, share: float, seed: int) -> tuple[FactorGraph, NDArray[np.bool_]]:
    """The graph with false closures added until they are this share of all, and a mask of them.

    Half join two random poses with the measurement of a true closure, as a mistaken place does.
    The rest repeat a true closure with an error of a few strides, as a failed registration does.
    """
    if not 0 <= share < 1:
        raise InputError(f"the share of outliers must be from 0 and below 1, not {share}.")
    rng, group = np.random.default_rng(seed), graph.group
    trusted = Standing.in_graph(graph).believed.numpy()
    count = round(int((~trusted).sum()) * share / (1 - share))
    copies = graph.factors.select(torch.from_numpy(rng.choice(np.flatnonzero(~trusted), count)))
    first = rng.integers(graph.pose_count, size=count)
    second = (first + rng.integers(2, graph.pose_count - 1, size=count)) % graph.pose_count
    mistaken = torch.arange(count)[:, None] % 2 == 0
    edges = torch.from_numpy(np.column_stack([first, second])).where(mistaken, copies.edges)
    stride = (
        group.positions(graph.factors.measurements[torch.from_numpy(trusted)]).norm(dim=1).median()
    )
    angular, linear = torch.from_numpy(rng.standard_normal((2, count, 3)))
    errors = group.twist(_TURN * angular, _STRIDES * stride * linear) * ~mistaken
    false = Factors(group, edges, group.retract(copies.measurements, errors), copies.weights)
    labels = np.arange(graph.edge_count + count) >= graph.edge_count
    return replace(graph, factors=Factors.joined([graph.factors, false]), information=None), labels
