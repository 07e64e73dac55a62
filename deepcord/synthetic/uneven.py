"""Noise whose size differs from edge to edge, where the stated covariances do not say so."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from deepcord.graph import FactorGraph

UNEVEN_NOISES = ("mixed", "heavy_tailed", "gaussian")
# Mixed noise: the share of a path that is hard, how much noisier that is, and a stretch's poses.
_HARD_SHARE, _HARDNESS, _STRETCH = 0.25, (2, 5), (3, 15)
# Heavy tails: the degrees of freedom of Student's distribution.
_FREEDOM = 2.5, 6


def with_uneven_noise(graph: FactorGraph, noise: str, random: np.random.Generator) -> FactorGraph:
    """A generated pose graph with each edge's error times an unstated factor of its own."""
    assert graph.ground_truth is not None
    group, factors = graph.group, graph.factors
    exact = group.between(*factors.ends(graph.ground_truth))
    scales = torch.from_numpy(_scales(graph, noise, random))[:, None]
    measured = group.retract(exact, scales * group.difference(exact, factors.measurements))
    return replace(graph, factors=replace(factors, measurements=measured))


def _scales(graph: FactorGraph, noise: str, random: np.random.Generator) -> NDArray[np.float64]:
    if noise == "mixed":
        field = gaussian_filter1d(
            random.standard_normal(graph.node_count), random.uniform(*_STRETCH)
        )
        hard = field > np.quantile(field, 1 - _HARD_SHARE)
        return np.where(hard[graph.factors.edges.numpy()].any(1), random.uniform(*_HARDNESS), 1.0)
    if noise == "heavy_tailed":
        freedom = random.uniform(*_FREEDOM)
        return np.sqrt(freedom / random.chisquare(freedom, graph.edge_count))
    return np.ones(graph.edge_count)
