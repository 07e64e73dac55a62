"""Write g2o text."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepcord.graph import FactorGraph
from deepcord.io.atomic import write_files
from deepcord.io.g2o_tags import TAGS, VERSION, VERSION_TAG, Tags
from deepcord.io.information import isotropic_information, to_triangle
from deepcord.io.numbers import poses_to_write, spelled


def write_g2o(
    path: str | PathLike[str], graph: FactorGraph, poses: ArrayLike | None = None
) -> None:
    """Write the graph at full precision, with `poses` [n, size, size] or its own as vertices."""
    write_files({Path(path): g2o_lines(graph, poses_to_write(graph, poses))})


def g2o_lines(graph: FactorGraph, poses: Tensor | None) -> Iterator[str]:
    tags, factors = TAGS[graph.group], graph.factors
    if tags.matrix:
        yield f"{VERSION_TAG} {VERSION}"
    if poses is not None:
        for key, values in zip(graph.keys.tolist(), spelled(_fields(tags, poses)), strict=True):
            yield f"{tags.vertex} {key} {values}"
        yield from (f"FIX {key}" for key in graph.keys[graph.fixed].tolist())
    if tags.matrix:
        weights = factors.weights
    elif graph.information is not None:
        weights = to_triangle(graph.information)
    else:
        weights = to_triangle(isotropic_information(graph.group, factors.weights))
    ends = graph.keys[factors.edges.numpy()].tolist()
    rows = spelled(torch.cat([_fields(tags, factors.measurements), weights], dim=1))
    for (first, second), values in zip(ends, rows, strict=True):
        yield f"{tags.edge} {first} {second} {values}"


def _fields(tags: Tags, elements: Tensor) -> Tensor:
    return elements.flatten(1) if tags.matrix else tags.group.pack(elements)
