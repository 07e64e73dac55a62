"""The optimum as a layer of a network."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import Factors
from deepcord.costs.assembly import assemble
from deepcord.costs.second_order import newton_terms
from deepcord.errors import DeepCordError, InputError
from deepcord.graph import FactorGraph, Partition, checks
from deepcord.graph.frames import in_frame_of_vertices
from deepcord.graph.gauge import gauge_nodes
from deepcord.graph.marginals import determined
from deepcord.groups.affine import AffineGroup
from deepcord.linalg import REGULARIZATION, BlockMatrix, BlockPattern, solve
from deepcord.solvers.central import local_minima
from deepcord.solvers.starts import start_of

# The gradients belong to the point where the last Newton step begins, so that step must be short.
_SHORT_STEP, _MOST_STEPS = 1e-7, 8

Each = Sequence[Tensor | None] | Tensor | None


@overload
def differentiable_solve(
    graph: FactorGraph, measurements: Tensor | None = None, information: Tensor | None = None
) -> Tensor: ...


@overload
def differentiable_solve(
    graph: Sequence[FactorGraph], measurements: Each = None, information: Each = None
) -> list[Tensor]: ...


def differentiable_solve(graph: Any, measurements: Any = None, information: Any = None) -> Any:
    """The optimal poses [n, size, size], with gradients for `measurements` and `information`.

    They are the poses of `solve(graph, solver="central", robust=False, noise="stated")`, in its
    frame. The gradients are exact, by implicit differentiation, and first derivatives only.

    Args:
        graph: or a list of graphs of one group and model. The other arguments and the result then
            have an entry for each.
        measurements: [m, size, size] in place of the graph's.
        information: [m, dof, dof] or [dof, dof] in twist order, in place of the graph's. It selects
            the full model.

    Raises:
        InputError: an argument is unusable, or the data leave a node free to move.
    """
    if isinstance(graph, FactorGraph):
        return differentiable_solve([graph], [measurements], [information])[0]
    if not (
        isinstance(graph, Sequence) and graph and all(isinstance(x, FactorGraph) for x in graph)
    ):
        raise InputError("differentiable_solve needs a FactorGraph, or a list of them.")
    given = [[None] * len(graph) if each is None else each for each in (measurements, information)]
    if any(len(each) != len(graph) for each in given):
        raise InputError(f"give measurements and information for each of the {len(graph)} graphs.")
    graphs = list(map(_with_values, graph, *given))
    if len({(each.group, each.model) for each in graphs}) > 1:
        raise InputError(
            "the graphs differ in group or model. Solve each kind in a call of its own."
        )
    starts = [start_of(each, Partition.contiguous(each.node_count, 1)) for each in graphs]
    minima = list(map(in_frame_of_vertices, graphs, local_minima(graphs, starts)))
    offsets = [0, *accumulate(each.node_count for each in graphs)]
    parts, held = [], []
    for each, nodes, offset, *tensors in zip(graphs, minima, offsets, *given, strict=False):
        pinned = determined(each, nodes)[0]
        factors = _with_gradients(each.factors, *tensors)
        factors = Factors.joined([factors, pinned.factors.select(slice(each.edge_count, None))])
        parts.append(replace(factors, edges=factors.edges + offset))
        held.append(gauge_nodes(pinned))
    nodes = _newton_steps(torch.cat(minima), Factors.joined(parts), np.concatenate(held))
    device = next((x.device for each in given for x in each if isinstance(x, Tensor)), "cpu")
    return [nodes[at:][: x.pose_count].to(device) for x, at in zip(graphs, offsets, strict=False)]


@torch.no_grad()
def _with_values(graph: FactorGraph, measurements: Any, information: Any) -> FactorGraph:
    group, count = graph.group, graph.edge_count
    if measurements is not None:
        elements = checks.elements(group, measurements, count, "measurements")
        graph = replace(graph, factors=replace(graph.factors, measurements=elements))
    if information is not None:
        graph = graph.with_information(checks.information(information, count, group.dof))
    return graph


def _with_gradients(factors: Factors, measurements: Any, information: Any) -> Factors:
    """The same values, which now change with those tensors as the checked ones would."""
    group = factors.group
    if isinstance(measurements, Tensor):
        given = measurements.to(factors.measurements)
        change = given - given.detach()
        if isinstance(group, AffineGroup):
            change = change * (torch.arange(group.size) < group.space_dim)[:, None]
        twists = group.vee(torch.linalg.solve(given.detach(), change))
        moved = factors.measurements + factors.measurements @ group.hat(twists)
        factors = replace(factors, measurements=moved)
    if isinstance(information, Tensor) and factors.information is not None:
        given = information.to(factors.information)
        factors = replace(factors, information=factors.information + (given - given.detach()))
    return factors


def _newton_steps(nodes: Tensor, factors: Factors, held: np.ndarray) -> Tensor:
    """At a minimum, the step -H^-1 g is zero, and its derivative is that of the minimum."""
    rows = torch.from_numpy(np.where(held, -1, np.arange(len(held))))
    pattern = BlockPattern.from_pairs(len(held), rows[factors.edges])
    learning = any(
        x is not None and x.requires_grad for x in (factors.measurements, factors.information)
    )
    for _ in range(_MOST_STEPS):
        start = nodes.detach()
        with torch.set_grad_enabled(learning):
            _, gradient, blocks = assemble(newton_terms(start, factors), pattern)
            twists = -solve(BlockMatrix(pattern, blocks).damp_(REGULARIZATION), gradient)
            nodes = factors.group.retract(start, twists)
        if not twists.isfinite().all():
            raise DeepCordError(
                "the solve ended where the cost has no strict minimum, so there is no gradient. "
                "Check the graph for false loop closures, or give them less information."
            )
        if twists.abs().max() <= _SHORT_STEP:
            break
    return nodes
