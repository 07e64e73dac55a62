"""Cut a graph down to the factors that a format has."""

from collections import Counter
from dataclasses import replace

import numpy as np
import torch

from deepcord.costs import Factors
from deepcord.costs.kinds import BEARING, KINDS, POSE, POSITION
from deepcord.costs.kinds.base import translation_axis, turning_axes
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.graph.models import chordal_factors, stated_information, under_full_model
from deepcord.graph.placement import completed_start
from deepcord.graph.starts import tree_start
from deepcord.io import g2o_writer, pyfg
from deepcord.io.jrl_writer import type_names
from deepcord.io.tally import tally

# Stands in for no information, relative to a factor's most, where a covariance must be finite.
_LEAST_INFORMATION = 1e-9
_SINGULAR = 1e-15
# A repair this small, relative to the largest entry, only undoes the rounding of digits.
_ROUNDING = 1e-5


def within_format(graph: FactorGraph, form: str) -> tuple[FactorGraph, list[str]]:
    """The graph that `form` can hold, and what that costs."""
    lost = []
    has_covariances = form in ("jrl", "pyfg")
    if graph.model == "chordal" and not has_covariances:
        return graph, []
    lost += ["that the model is chordal, so read it with --model chordal"] * (
        graph.model == "chordal"
    )
    graph = under_full_model(graph)
    if has_covariances and graph.information is not None:
        stated, repaired = stated_information(graph), graph.factors.information
        assert repaired is not None
        count = int(
            ((stated - repaired).abs().amax((1, 2)) > _ROUNDING * stated.amax((1, 2))).sum()
        )
        lost += [f"{count} indefinite information matrices, which are repaired"] * (count > 0)
        graph = replace(graph, information=None)
    # A sighting at no distance has no bearing.
    distant = graph.factors.measurements[:, :-1, -1].any(1)
    sightings = (
        (graph.factors.kind_indices == KINDS.index(POSITION)) & distant
    ).numpy() & ~graph.priors
    if form == "jrl" and sightings.any():
        graph = _as_bearings(graph, torch.from_numpy(sightings))
        lost.append(f"the form of {sightings.sum()} sightings, which become bearings and ranges")
    match form:
        case "g2o":
            kept = g2o_writer.writable(graph).numpy()
        case "jrl":
            kept = np.array([name is not None for name in type_names(graph)])
        case "pyfg":
            kept = pyfg.writable(graph)
        case "toro":
            kept = graph.factors.of_kind(POSE).numpy()
        case _:
            kept = chordal_factors(graph)
    if not kept.any():
        raise InputError(f"{form} can hold none of the graph's factors. Write g2o instead.")
    if not kept.all():
        known, indices = graph.factors.known_kinds, graph.factors.kind_indices[~kept].tolist()
        lost.append(f"these factors: {tally(Counter(known[index].name for index in indices))}")
        nodes = np.arange(graph.node_count)
        used = np.isin(nodes, graph.factors.edges.numpy()[kept]) | (nodes < graph.pose_count)
        graph = graph.subgraph(used, kept)
    if has_covariances:
        graph, singular = _with_covariances(graph)
        lost += [f"that {singular} factors leave a direction open, which gets a huge variance"] * (
            singular > 0
        )
    return graph, lost


def _as_bearings(graph: FactorGraph, chosen: torch.Tensor) -> FactorGraph:
    """The same measurements, with their information carried over to first order."""
    group, factors, d = graph.group, graph.factors, graph.group.space_dim
    assert factors.information is not None
    points, axis = factors.measurements[chosen], translation_axis(group)
    bearings = BEARING.exact(group, points, points)
    back = torch.linalg.pinv(BEARING.slopes(group, points, bearings)[..., axis : axis + d])
    measurements, information = factors.measurements.clone(), factors.information.clone()
    measurements[chosen] = bearings
    information[chosen, :d, :d] = back.mT @ information[chosen, :d, :d] @ back
    kinds = factors.kind_indices.masked_fill(chosen, KINDS.index(BEARING))
    factors = replace(factors, measurements=measurements, information=information, kinds=kinds)
    return replace(graph, factors=factors)


def _with_covariances(graph: FactorGraph) -> tuple[FactorGraph, int]:
    """The graph with every residual's information invertible, and how many were not."""
    assert graph.factors.information is not None
    information, count = graph.factors.information.clone(), 0
    for part in graph.factors.by_kind:
        size = part.kind.rows(graph.group)
        values = torch.linalg.eigvalsh(part.information[:, :size, :size])
        singular = values[:, 0] <= _SINGULAR * values[:, -1]
        floors = _LEAST_INFORMATION * values[singular, -1, None, None] * torch.eye(size)
        information[part.chosen[singular], :size, :size] += floors
        count += int(singular.sum())
    factors = _with_open_values_met(graph) if count else graph.factors
    return replace(graph, factors=replace(factors, information=information)), count


def _with_open_values_met(graph: FactorGraph) -> Factors:
    """The same cost, with each position or distance that was not measured taken from a start.

    Even a huge variance pulls hard, if the origin is as far away as it is in UTM.
    """
    group, factors, d = graph.group, graph.factors, graph.group.space_dim
    assert factors.information is not None
    found = group.between(*factors.ends(completed_start(graph, tree_start)))[:, :-1, -1]
    measurements, information = factors.measurements.clone(), factors.information
    given = measurements[:, :-1, -1]
    turn_only = factors.of_kind(POSE) & ~information[:, ~turning_axes(group)].flatten(1).any(1)
    given[turn_only] = found[turn_only]
    aim_only = factors.of_kind(BEARING) & (information[:, d - 1, d - 1] == 0) & found.any(1)
    given[aim_only] *= (found.norm(dim=1) / given.norm(dim=1))[aim_only, None]
    placed = factors.of_kind(POSITION)
    values, axes = torch.linalg.eigh(information[placed, :d, :d])
    unseen = axes * (values <= _SINGULAR * values[:, -1:])[:, None]
    given[placed] += (unseen @ unseen.mT @ (found - given)[placed, :, None])[..., 0]
    return replace(factors, measurements=measurements)
