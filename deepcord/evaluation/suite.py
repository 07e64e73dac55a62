"""The graphs that an evaluation runs on."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from deepcord.graph import FactorGraph
from deepcord.io import load
from deepcord.synthetic import TOPOLOGIES, generate


def graphs(data: str | None, names: Sequence[str]) -> Iterator[tuple[str, FactorGraph]]:
    """The named benchmarks under `data`, or one generated graph of each topology."""
    if data:
        for name in names:
            yield name, load(Path(data, "benchmarks", f"{name}.g2o"))
    else:
        for topology in TOPOLOGIES:
            yield topology, generate(topology, seed=1_000_003)
