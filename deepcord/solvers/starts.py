"""The start of a run, by name."""

from functools import partial

from torch import Tensor

from deepcord import choices
from deepcord.costs import cost_of, edge_costs
from deepcord.errors import InputError, check_choice
from deepcord.graph import FactorGraph, Partition
from deepcord.graph.placement import completed_start
from deepcord.graph.starts import chordal_start, file_start, tree_start
from deepcord.solvers.align import align_start
from deepcord.solvers.robust import odometry_start

_STARTS = {"chordal": chordal_start, "tree": tree_start}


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
    if init == "file":
        start = file_start(graph)
    elif init == "align":
        start = completed_start(graph, partial(align_start, partition=partition))
    else:
        start = completed_start(graph, _STARTS[init])
    if len(lost := (~edge_costs(start, graph.factors).isfinite()).nonzero()):
        first, second = graph.keys[graph.factors.edges[lost[0, 0]].numpy()].tolist()
        raise InputError(
            f"the cost of the {init} start is not finite, as for the edge from {first} to "
            f"{second}: a value is far too large, or the error has no logarithm. Check that "
            "measurement, choose another start, or let --robust reject it."
        )
    return start
