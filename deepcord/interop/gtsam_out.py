"""From our graph to a GTSAM graph."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import chdtri

from deepcord.costs import Factors, full
from deepcord.costs.kinds import BEARING, POSE, POSITION, RANGE, REVERSED_POSE
from deepcord.costs.kinds.base import shifts, translation_axis
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.graph.models import under_full_model
from deepcord.groups import SE2, SE3
from deepcord.interop.differences import differences
from deepcord.interop.gtsam_values import (
    TYPE_NAMES,
    Array,
    element_of,
    import_gtsam,
    insert_point,
    matrix_of,
)
from deepcord.solution import Solution

# A true measurement lies beyond the quadratic part of a doubtful factor's loss this often.
_TAIL = 1e-3


def to_gtsam(source: FactorGraph | Solution) -> tuple[Any, Any]:
    """A `gtsam.NonlinearFactorGraph`, and the `gtsam.Values` of a solution or of a graph's poses.

    The factors are the full model's, without any that were rejected, so GTSAM's error is half that
    model's cost. One that GTSAM's Python module lacks becomes a `CustomFactor`. A doubtful
    one gets a Huber loss, which keeps its cost as long as its noise explains its error.
    """
    if not isinstance(source, FactorGraph | Solution):
        raise InputError("to_gtsam needs a FactorGraph or a Solution.")
    gtsam = import_gtsam()
    graph = under_full_model(source.accepted if isinstance(source, Solution) else source)
    nodes = source.nodes if isinstance(source, Solution) else source.poses
    factors, values, group = gtsam.NonlinearFactorGraph(), gtsam.Values(), graph.group
    points = graph.points
    for difference in differences(graph):
        warnings.warn(difference, stacklevel=2)
    for edge in range(graph.edge_count):
        factors.add(_factor(graph, graph.factors.select(slice(edge, edge + 1))))
    if nodes is None:
        return factors, values
    for node, key in enumerate(graph.keys[: graph.variable_count].tolist()):
        matrix, name = nodes[node].numpy(), TYPE_NAMES[group]
        value = matrix[:-1, -1].copy() if points[node] else element_of(group, matrix)
        name = f"Point{group.space_dim}" if points[node] else name
        (partial(insert_point, values) if points[node] else values.insert)(key, value)
        if graph.fixed[node]:
            factors.add(getattr(gtsam, f"NonlinearEquality{name}")(key, value))
    return factors, values


def _factor(graph: FactorGraph, one: Factors) -> Any:
    gtsam, group, d = import_gtsam(), graph.group, graph.group.space_dim
    (kind, _, edges, measurements, information), *_ = one.by_kind
    (first, second), size = edges[0].tolist(), kind.rows(group)
    keys = [int(graph.keys[node]) for node in (first, second) if node < graph.variable_count]
    on_point, is_prior = second >= graph.pose_count, len(keys) == 1
    matrix, noise = measurements[0].numpy(), _noise(information[0, :size, :size].numpy())
    if one.marked_doubtful[0]:
        loss = gtsam.noiseModel.mEstimator.Huber.Create(math.sqrt(chdtri(size, _TAIL)))
        noise = gtsam.noiseModel.Robust.Create(loss, noise)
    target, point = f"{d}D" if on_point else f"Pose{d}", matrix[:-1, -1].copy()
    if kind is POSE or (kind is REVERSED_POSE and is_prior):
        name = f"{'Prior' if is_prior else 'Between'}Factor{TYPE_NAMES[group]}"
        return getattr(gtsam, name)(*keys, element_of(group, matrix), noise)
    if group in (SE2, SE3):
        if kind is POSITION and is_prior and on_point:
            return getattr(gtsam, f"PriorFactorPoint{d}")(*keys, point, noise)
        if kind is POSITION and is_prior:
            pose = element_of(group, matrix)
            return getattr(gtsam, f"PoseTranslationPrior{d}D")(*keys, pose, noise)
        if kind is RANGE and not is_prior:
            return getattr(gtsam, f"RangeFactor{target}")(*keys, point[0], noise)
        if kind is BEARING and not is_prior:
            aim = matrix[:-1, 0].copy()
            bearing = gtsam.Rot2(math.atan2(aim[1], aim[0])) if d == 2 else gtsam.Unit3(aim)
            distance = float(np.linalg.norm(point))
            return getattr(gtsam, f"BearingRangeFactor{target}")(*keys, bearing, distance, noise)
    return gtsam.CustomFactor(noise, keys, _Residual(one, size, on_point))


def _noise(information: Array) -> Any:
    models, diagonal = import_gtsam().noiseModel.Gaussian, information.diagonal()
    if diagonal.all() and np.count_nonzero(information) == len(diagonal):
        return import_gtsam().noiseModel.Diagonal.Precisions(diagonal.copy(), False)
    try:
        return models.SqrtInformation(np.linalg.cholesky(information).T, False)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(information)
        return models.SqrtInformation(np.sqrt(values.clip(min=0))[:, None] * vectors.T, False)


class _Residual:
    """The callback of a `CustomFactor`."""

    def __init__(self, one: Factors, size: int, on_point: bool) -> None:
        self._one = replace(one, edges=torch.tensor([[0, 1]]))
        self._size, self._on_point = size, on_point

    def __call__(self, factor: Any, values: Any, jacobians: list[Array] | None) -> Array:
        group, keys, d = self._one.group, list(factor.keys()), self._one.group.space_dim
        nodes, axis = group.identity(2), translation_axis(group)
        for place, key in enumerate(keys, 2 - len(keys)):
            if place and self._on_point:
                point = getattr(values, f"atPoint{d}")(key)
                nodes[1:] = shifts(group, torch.from_numpy(point)[None])
            else:
                pose = getattr(values, f"at{TYPE_NAMES[group]}")(key)
                nodes[place] = torch.from_numpy(matrix_of(group, pose))
        if jacobians is not None:
            slopes = [
                each[0, : self._size].detach().numpy() for each in full.jacobians(nodes, self._one)
            ]
            slopes[1] = slopes[1][:, axis : axis + d] if self._on_point else slopes[1]
            for place, slope in enumerate(slopes[-len(keys) :]):
                jacobians[place] = np.asfortranarray(slope)
        return full.residuals(nodes, self._one)[0, : self._size].detach().numpy()
