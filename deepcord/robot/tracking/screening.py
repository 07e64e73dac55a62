"""The screening of `solve`, on a robot's own measurements and its teammates' summaries."""

import numpy as np
import torch

from deepcord.costs.information import with_information
from deepcord.graph import FactorGraph
from deepcord.robot.arrays import Mask
from deepcord.robot.tracking.descent import Work
from deepcord.robot.tracking.problem import Rows
from deepcord.solvers.robust.screening import suspicions_of

_SECONDS_A_CLOSURE = 1.5e-4


def screened(graph: FactorGraph, rows: Rows) -> Work[tuple[Mask, Mask]]:
    """[m] each: the closures that their neighbours confirm, and those that they contradict."""
    edges, factors = graph.factors.edges.numpy(), graph.factors
    on_chain = np.isin(np.arange(graph.node_count), edges[rows.chained])
    closures = rows.judged & factors.rigid.numpy() & on_chain[edges].all(1)
    if not closures.any():
        return closures, closures
    # A guessed pose is on no chain, and must not come between two that are.
    places = np.argsort(np.argsort(~on_chain, kind="stable"))
    factors = with_information(factors, torch.from_numpy(rows.information))[0]
    found = suspicions_of(factors, *map(torch.from_numpy, (places, rows.chained, closures)))
    yield _SECONDS_A_CLOSURE * closures.sum()
    contradicted = found.inconsistency.numpy() > 1
    return closures & ~found.unconfirmed.numpy() & ~contradicted, contradicted
