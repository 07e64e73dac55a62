"""The graphs that an evaluation runs on, each with its optimum."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from deepcord.errors import InputError
from deepcord.evaluation.cache import Cache, digest
from deepcord.evaluation.settings import Settings
from deepcord.graph import FactorGraph
from deepcord.graph.starts import chordal_start, default_start
from deepcord.groups import Sim3
from deepcord.groups.affine import with_last_row
from deepcord.io import load
from deepcord.io.trajectories import read_trajectory
from deepcord.solvers.central import reference_optimum
from deepcord.synthetic import TOPOLOGIES, generate, paths
from deepcord.synthetic.submaps import simulated_sessions

Note = Callable[[str], None]
Named = Iterator[tuple[str, FactorGraph]]

_GRAPH_SUFFIXES = (".g2o", ".jrl", ".pyfg", ".graph", ".toro")
_ROOM_METRES = 4.0
_PATH_POSES = 1000


@dataclass(frozen=True, eq=False)
class Instance:
    """A graph, a hash of its content, and its least cost with the poses of that, if computed."""

    name: str
    graph: FactorGraph
    content: str
    optimum: float
    central: Tensor | None


def suite_graphs(settings: Settings, note: Note) -> tuple[Named, Path | None]:
    """The named graphs of the suite, whatever their size, and the folder that they are in."""
    suite, folder = settings.suite, None
    if suite == "auto":
        suite = "benchmarks" if settings.data_dir else "generated"
    if suite == "generated":
        graphs = _generated(settings)
    elif suite == "submaps":
        graphs = submap_graphs(settings, note)
    elif suite == "monocular":
        graphs = monocular_graphs(settings, note)
    elif suite == "benchmarks":
        if not settings.data_dir:
            raise InputError("the benchmarks need DEEPCORD_DATA. `make data` downloads them.")
        folder = Path(settings.data_dir, "benchmarks")
        graphs = _files(folder, settings.graphs or settings.benchmarks, settings.cost_model, note)
        graphs = ((name, _with_truth(graph, name, folder.parent)) for name, graph in graphs)
    else:
        folder = Path(suite).expanduser()
        graphs = _files(folder, settings.graphs, settings.cost_model, note)
    return graphs, folder


def load_suite(settings: Settings, cache: Cache, note: Note) -> list[Instance]:
    """The graphs that `settings` ask for. `note` is told of each one that is left out."""
    graphs, folder = suite_graphs(settings, note)
    instances, large = [], []
    for name, graph in graphs:
        if graph.node_count > (settings.max_poses or math.inf):
            large.append(name)
        else:
            instances.append(_instance(name, graph, folder, cache))
    if large:
        note(f"Left out by max_poses={settings.max_poses}: {', '.join(large)}.")
    if not instances:
        raise InputError(
            f"suite {settings.suite} has no graph to run. Check suite, graphs and max_poses."
        )
    return instances


def _generated(settings: Settings) -> Named:
    for topology in settings.graphs or TOPOLOGIES:
        yield topology, generate(topology, **settings.generated)


def submap_graphs(settings: Settings, note: Note) -> Named:
    for seed, (name, size) in enumerate(settings.submaps.items()):
        if settings.graphs and name not in settings.graphs:
            continue
        file = Path(settings.data_dir or "", "trajectories", "test", f"{name}.txt")
        if settings.data_dir and file.is_file():
            poses = np.asarray(read_trajectory(file)[1])
        else:
            note(f"There is no trajectory {name}, so a generated path takes its place.")
            points = paths.torus(_PATH_POSES, False, np.random.default_rng(seed))
            poses = paths.facing_forward(points * _ROOM_METRES / np.ptp(points, axis=0).max())
            name = f"path {seed + 1}"
        yield f"{name} (simulated)", simulated_sessions(poses, **size, seed=seed)


def monocular_graphs(settings: Settings, note: Note) -> Named:
    """The real Sim(3) graphs, with unit weights."""
    files = sorted(Path(settings.data_dir).glob("sim3/*.npz")) if settings.data_dir else []
    if not files:
        note("There is no sim3/*.npz in DEEPCORD_DATA, so the monocular graphs are left out.")
    for file in files:
        with np.load(file) as arrays:
            edges, measurements, poses = arrays["edges"], arrays["measurements"], arrays["poses"]
            truth = with_last_row(torch.from_numpy(arrays["truth"]))
        graph = FactorGraph.from_arrays(Sim3, edges, measurements, poses=poses)
        yield f"{file.stem} (monocular)", replace(graph, ground_truth=truth)


def _files(folder: Path, names: Sequence[str] | None, model: str, note: Note) -> Named:
    """Each graph file of `folder`, and each folder of per-robot files in it."""
    if not folder.is_dir():
        raise InputError(
            f"{folder} is not a folder. Set suite to generated, benchmarks, submaps, monocular "
            "or a folder of graphs. `make data` downloads the benchmarks."
        )
    found = {
        path.name if path.is_dir() else path.stem: path
        for path in sorted(folder.glob("[!.]*"))
        if path.is_dir() or path.suffix.lower() in _GRAPH_SUFFIXES
    }
    if missing := [name for name in names or () if name not in found]:
        note(f"Not in {folder}, so left out: {', '.join(missing)}.")
    for name in names or found:
        try:
            if name in found:
                yield name, load(found[name], model=model, skip_unsupported=True)
        except InputError as error:
            note(f"{name} cannot be read, so it is left out: {error}")


def _with_truth(graph: FactorGraph, name: str, data: Path) -> FactorGraph:
    """g2o holds no ground truth, but the JRL file that a benchmark was made from may."""
    for path in sorted(data.glob(f"teams/*/{name}.jrl")):
        try:
            source = load(path, ignore_priors=True, model="chordal", skip_unsupported=True)
        except InputError:
            continue
        truth = source.ground_truth
        if truth is not None and truth.isfinite().all() and np.array_equal(source.keys, graph.keys):
            return replace(graph, ground_truth=truth)
    return graph


def _instance(name: str, graph: FactorGraph, folder: Path | None, cache: Cache) -> Instance:
    factors = graph.factors
    content = digest(
        *(graph.group.name, factors.edges, factors.measurements, factors.weights),
        *(factors.information, factors.kinds),
        *(graph.fixed, graph.poses, graph.robots, graph.ground_truth),
    )
    if folder and (listed := _listed_optimum(folder / "reference.json", name, graph)) is not None:
        return Instance(name, graph, content, listed, None)
    key = digest("optimum", content)
    if (stored := cache.load(key)) is None:
        # The cost has local minima, and the truth is the best guess at the basin of the global one.
        starts = [s for s in (default_start(graph), graph.ground_truth) if s is not None]
        poses, cost = min((reference_optimum(graph, s) for s in starts), key=lambda pair: pair[1])
        stored = {"poses": poses.numpy(), "cost": np.array(cost)}
        cache.store(key, stored)
    return Instance(name, graph, content, float(stored["cost"]), torch.from_numpy(stored["poses"]))


def _listed_optimum(path: Path, name: str, graph: FactorGraph) -> float | None:
    """The optimum in `path`, if the entry has this graph's size and chordal cost."""
    if not path.is_file() or graph.model != "chordal":
        return None
    try:
        entry = json.loads(path.read_text(encoding="utf-8")).get(name)
        if entry is None:
            return None
        size = entry["poses"], entry["edges"]
        chordal, optimum = float(entry["chordal"]), float(entry["optimum"])
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path} must map names to poses, edges, chordal and optimum. Mend or remove it."
        ) from None
    if size != (graph.node_count, graph.edge_count):
        return None
    same_cost = math.isclose(graph.cost(chordal_start(graph)), chordal, rel_tol=1e-5)
    return optimum if same_cost else None


def team_logs(settings: Settings) -> list[Path]:
    """The chosen recordings of real teams, with labelled outliers and ground truth."""
    paths = sorted(Path(settings.data_dir).glob("teams/*/*.jrl")) if settings.data_dir else []
    return [path for path in paths if not settings.graphs or path.stem in settings.graphs]
