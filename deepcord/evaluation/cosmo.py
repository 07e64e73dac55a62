"""Make the suite's `cosmo` graphs from COSMO-Bench's logs."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.graph.models import chordal_weights
from deepcord.io import load, write_g2o
from deepcord.io.jrl import outlier_labels


def build_benchmarks(logs: Path, folder: Path) -> Iterator[str]:
    """Write `cosmo_NAME.g2o` for each `NAME.jrl`, and yield a line about it. None is replaced."""
    if not (paths := sorted(logs.glob("*.jrl"))):
        raise InputError(f"{logs} holds no .jrl file. Name a folder of COSMO-Bench's logs.")
    for path in paths:
        target = folder / f"cosmo_{path.stem.removeprefix('cosmo_')}.g2o"
        if target.exists():
            yield f"{target.name}: already here"
        else:
            write_g2o(target, benchmark_of(path))
            yield f"{target.name}: made from {path.name}"


def benchmark_of(path: Path) -> FactorGraph:
    """A log's relative poses but for its labelled outliers, with isotropic weights."""
    graph = load(path, ignore_priors=True, model="chordal")
    graph = graph.subgraph(np.ones(graph.node_count, dtype=bool), ~outlier_labels(path, graph))
    # The suite weighs by marginal variances, where the reader takes blocks of the information.
    variances = torch.linalg.inv(graph.information).diagonal(dim1=1, dim2=2)
    weights = chordal_weights(graph.group, torch.diag_embed(1 / variances))
    factors = replace(graph.factors, weights=weights)
    return replace(graph, factors=factors, information=None, poses=None).without_doubts()
