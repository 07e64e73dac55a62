"""The optimum as a layer of a network."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, overload

import torch
from torch import Tensor

from deepcord.costs import Factors
from deepcord.costs.assembly import assemble
from deepcord.costs.second_order import newton_terms
from deepcord.errors import DeepCordError, InputError
from deepcord.graph import FactorGraph, Problem, checks
from deepcord.graph.frames import in_frame_of_vertices
from deepcord.graph.gauge import gauge_nodes
from deepcord.graph.marginals import determined
from deepcord.graph.union import disjoint_union
from deepcord.groups.affine import AffineGroup
from deepcord.linalg import REGULARIZATION, BlockMatrix, BlockPattern, solve
from deepcord.solvers.central import local_minimum
from deepcord.solvers.starts import start_of

# The gradients belong to the point where the last Newton step begins, so that step must be short.
_SHORT_STEP, _MOST_STEPS = 1e-7, 8
# Cutting a union into its graphs' views takes time by the square of their number.
_MOST_TOGETHER = 64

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
        graph: or a list of graphs. The other arguments and the result then have an entry for each.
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
    alike = defaultdict(list)
    for index, (each, *values) in enumerate(zip(graph, *given, strict=True)):
        lacking = (x is None for x in (each.poses, *values))
        alike[index // _MOST_TOGETHER, each.group, each.model, *lacking].append(index)
    found: dict[int, Tensor] = {}
    for indices in alike.values():
        columns: list[Any] = [[column[index] for index in indices] for column in (graph, *given)]
        found.update(zip(indices, _solved_together(*columns), strict=True))
    device = next((x.device for each in given for x in each if isinstance(x, Tensor)), "cpu")
    return [found[index].to(device) for index in range(len(graph))]


def _solved_together(
    graphs: list[FactorGraph], measurements: list[Any], information: list[Any]
) -> list[Tensor]:
    union, parts = disjoint_union(graphs)
    union = _with_values(union, [graph.edge_count for graph in graphs], measurements, information)
    if len(graphs) > 1 and not union.factors.rigid.all():
        # How other factors place the nodes is chosen for a graph as a whole.
        return [*map(differentiable_solve, graphs, measurements, information)]
    nodes = local_minimum(Problem(union, parts, start_of(union, parts)))[0]
    nodes = in_frame_of_vertices(union, nodes)
    pinned, factors = determined(union, nodes)[0], union.factors
    if measurements[0] is not None:
        given = _joined(measurements, factors.measurements, graphs)
        factors = _with_measurement_gradients(factors, given)
    if information[0] is not None and factors.information is not None:
        given = _joined(information, factors.information, graphs)
        factors = replace(factors, information=factors.information + (given - given.detach()))
    factors = Factors.joined([factors, pinned.factors.select(slice(len(factors), None))])
    nodes = _newton_steps(nodes, factors, BlockPattern.holding(gauge_nodes(pinned), factors.edges))
    return [*nodes[: union.pose_count].split([graph.pose_count for graph in graphs])]


@torch.no_grad()
def _with_values(
    union: FactorGraph, counts: list[int], measurements: list[Any], information: list[Any]
) -> FactorGraph:
    group = union.group
    if measurements[0] is not None:
        pairs = zip(measurements, counts, strict=True)
        elements = torch.cat([checks.elements(group, *pair, "measurements") for pair in pairs])
        union = replace(union, factors=replace(union.factors, measurements=elements))
    if information[0] is not None:
        pairs = zip(information, counts, strict=True)
        union = union.with_information(
            torch.cat([checks.information(*x, group.dof) for x in pairs])
        )
    return union


def _joined(given: list[Any], checked: Tensor, graphs: list[FactorGraph]) -> Tensor:
    """The caller's tensors end to end. What is no tensor has no gradient, and stays `checked`."""
    pairs = zip(given, checked.split([graph.edge_count for graph in graphs]), strict=True)
    return torch.cat([x.to(y).expand_as(y) if isinstance(x, Tensor) else y for x, y in pairs])


def _with_measurement_gradients(factors: Factors, given: Tensor) -> Factors:
    """The same values, which now move along the group as the `given` matrices change."""
    group, change = factors.group, given - given.detach()
    if isinstance(group, AffineGroup):
        change = change * (torch.arange(group.size) < group.space_dim)[:, None]
    twists = group.vee(torch.linalg.solve(given.detach(), change))
    moved = factors.measurements + factors.measurements @ group.hat(twists)
    return replace(factors, measurements=moved)


def _newton_steps(nodes: Tensor, factors: Factors, pattern: BlockPattern) -> Tensor:
    """At a minimum, the step -H^-1 g is zero, and its derivative is that of the minimum."""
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
