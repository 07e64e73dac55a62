"""Measure running times, and write them as Markdown and JSON."""

import argparse
import json
import os
import platform
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import numpy as np
import yaml

from deepcord.errors import DeepCordError, InputError
from deepcord.evaluation.bench import (
    cholesky,
    command,
    covariances,
    dense,
    full_model,
    layer,
    peer,
    rounds,
    scale,
    sensors,
    step,
    training,
)
from deepcord.evaluation.bench.timing import Part, on_cores
from deepcord.evaluation.table import Table
from deepcord.graph import FactorGraph
from deepcord.graph.models import under_chordal_model
from deepcord.io import load
from deepcord.io.atomic import write_files
from deepcord.io.jrl import outlier_labels
from deepcord.synthetic.varied import varied_graph

FORMAT_VERSION = 1
PARTS = (
    *("peer", "command", "rounds", "cholesky", "full", "sensors"),
    *("covariances", "layer", "scale", "dense", "training"),
)

_ROBOTS = 5
_GENERATED = {
    f"{group}_{poses}": (group, poses) for group in ("SE2", "SE3") for poses in (1000, 2500, 5000)
}
_FIRST_SEED = 2_000_000


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        if sys.platform != "linux":
            raise InputError("the benchmark pins itself to a core, which needs Linux.")
        arguments.output.mkdir(parents=True, exist_ok=True)
        parts = {}
        with on_cores(1):
            for name, part in _measure(arguments):
                # A part that fails must not take the finished ones with it.
                parts[name] = part
                markdown = _write(parts, arguments.output)
        print(markdown)
    except (DeepCordError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="make bench", description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=PARTS, help="what to measure (all)")
    add("--against", type=Path, metavar="FOLDER", help="only time a step beside that release")
    add("--graphs", nargs="+", metavar="NAME", help="only these graphs of the suite")
    add("--generated", action="store_true", help="use generated graphs even with DEEPCORD_DATA")
    add("--repeats", type=_at_least(1), default=3, help="keep the best of so many runs (3)")
    add("--poses", type=_at_least(200), default=10_000, help="the smaller scale case (10000)")
    add("--output", type=Path, default=Path("outputs/bench"), help="a folder (outputs/bench)")
    return parser


def _at_least(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return count


def _measure(arguments: argparse.Namespace) -> Iterator[tuple[str, Part]]:
    if arguments.against:
        yield "step", step.measure(arguments.against)
        return
    stated = cache(lambda: _graphs(arguments.graphs, arguments.generated))
    graphs = cache(lambda: {name: under_chordal_model(each) for name, each in stated().items()})
    data = None if arguments.generated or arguments.graphs else _data_folder()
    measures: dict[str, Callable[[], Part]] = {
        "peer": lambda: peer.measure(stated(), _ROBOTS, arguments.repeats),
        "command": lambda: command.measure(
            stated(), _ROBOTS, 10 * arguments.poses, arguments.repeats
        ),
        "rounds": lambda: rounds.measure(graphs(), _ROBOTS, arguments.repeats),
        "cholesky": lambda: cholesky.measure(graphs(), arguments.repeats),
        "full": lambda: full_model.measure(stated() | _extra_graphs(data), _ROBOTS),
        "sensors": lambda: sensors.measure(data),
        "covariances": lambda: covariances.measure(arguments.poses, arguments.repeats),
        "layer": lambda: layer.measure(graphs(), arguments.repeats),
        "scale": lambda: scale.measure(arguments.poses, arguments.repeats),
        "dense": dense.measure,
        "training": training.measure,
    }
    for name in dict.fromkeys(arguments.parts):
        print(f"Measuring {name}...", file=sys.stderr)
        yield name, measures[name]()


def _data_folder() -> Path:
    return Path(os.environ.get("DEEPCORD_DATA") or "data")


def _extra_graphs(data: Path | None) -> dict[str, FactorGraph]:
    """CSAIL, and the teams' logs with their priors and without their labelled outliers."""
    if data is None:
        return {}
    graphs = {path.stem: load(path, model="chordal") for path in data.glob("benchmarks/CSAIL.g2o")}
    for path in sorted(data.glob("teams/*/*.jrl")):
        graph = load(path, model="full")
        nodes = np.ones(graph.node_count, dtype=bool)
        graphs[path.name] = graph.subgraph(nodes, ~outlier_labels(path, graph))
    return graphs


def _graphs(names: Sequence[str] | None, generated: bool) -> dict[str, FactorGraph]:
    """The suite of `make eval` if it has been downloaded, and otherwise generated graphs."""
    folder = _data_folder() / "benchmarks"
    config = files("deepcord.configs").joinpath("eval.yaml").read_text(encoding="utf-8")
    paths = {name: folder / f"{name}.g2o" for name in yaml.safe_load(config)["benchmarks"]}
    paths = {name: path for name, path in paths.items() if path.is_file() and not generated}
    known = list(paths or _GENERATED)
    if unknown := sorted(set(names or ()) - set(known)):
        raise InputError(f"there is no graph {unknown[0]}. Choose among {', '.join(known)}.")
    if paths:
        return {name: load(paths[name]) for name in names or known}
    return {
        name: varied_graph(seed, group=group, poses=poses, robots=_ROBOTS)
        for seed, (name, (group, poses)) in enumerate(_GENERATED.items(), _FIRST_SEED)
        if name in (names or known)
    }


def _write(parts: Mapping[str, Part], folder: Path) -> str:
    """Write bench.json and bench.md, and return the Markdown."""
    machine, ratios = _machine(), [ratio for part in parts.values() for ratio in part.ratios]
    rows = [
        [ratio.name, "none" if ratio.value is None else f"{ratio.value:.2f}", f"{ratio.target:g}"]
        for ratio in ratios
    ]
    note = f"On {machine}. Ratios over several graphs are geometric means."
    summary = Table("Targets", ["figure", "measured", "at most"], rows, note)
    tables = [summary] * bool(ratios) + [part.table for part in parts.values()]
    markdown = "\n\n".join(table.markdown() for table in tables)
    document = {
        "version": FORMAT_VERSION,
        "machine": machine,
        "ratios": [{**asdict(ratio), "met": ratio.met} for ratio in ratios],
        **{name: part.records for name, part in parts.items()},
    }
    write_files(
        {folder / "bench.md": [markdown], folder / "bench.json": [json.dumps(document, indent=1)]}
    )
    return markdown


def _machine() -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text(encoding="utf-8"))
    used = [name for name in ("torch", "numba", "gtsam") if name in sys.modules]
    libraries = ", ".join(f"{name} {version(name)}" for name in used)
    processor = models[0] if models else platform.machine()
    return f"{processor}, with Python {platform.python_version()}, {libraries}"


if __name__ == "__main__":
    sys.exit(main())
