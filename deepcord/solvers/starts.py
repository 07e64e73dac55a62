"""The start of a run, by name."""

import math

from torch import Tensor

from deepcord import choices
from deepcord.costs import cost_of
from deepcord.errors import InputError, check_choice
from deepcord.graph import FactorGraph, Partition
from deepcord.graph.starts import chordal_start, file_start, tree_start
from deepcord.solvers.align import align_start
from deepcord.solvers.robust import odometry_start

_STARTS = {"chordal": chordal_start, "tree": tree_start, "file": file_start}


def start_of(graph: FactorGraph, partition: Partition, init: str | None, robust: bool) -> Tensor:
    """[n, size, size] the start `init`, or without one the default of `deepcord.solve`."""
    if init is None and robust:
        # Every other start trusts the loop closures.
        return odometry_start(graph, partition)
    if init is None and cost_of(graph.group).name == "chordal":
        init = "chordal"
    elif init is None:
        init = "tree" if graph.poses is None else "file"
    check_choice("init", init, choices.STARTS)
    start = align_start(graph, partition) if init == "align" else _STARTS[init](graph)
    if not math.isfinite(graph.cost(start)):
        raise InputError(
            f"the cost of the {init} start is not finite: a value is far too large, or an edge's "
            "error has no logarithm. Check the measurements, or choose another start."
        )
    return start
