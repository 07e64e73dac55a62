"""How near fused maps come to the truth, and what the graphs of real front ends end at."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from deepcord.api import solve
from deepcord.dense.fit import moved, similarities
from deepcord.dense.fusion import fuse
from deepcord.dense.vggt_slam import PoseGraph
from deepcord.evaluation.depth import map_error, seven_scenes
from deepcord.evaluation.parts import Experiment, tables_of
from deepcord.evaluation.settings import Dense, Settings
from deepcord.evaluation.suite import Note, monocular_graphs, submap_graphs
from deepcord.evaluation.table import Rows, Table, table_of
from deepcord.graph import FactorGraph
from deepcord.interop.gtsam_values import import_gtsam
from deepcord.io.submaps import write_submaps
from deepcord.synthetic.point_maps import FrontEnd, Simulated
from deepcord.synthetic.room import Recording, room

_ROOM_PIXELS, _FRAMES_A_SUBMAP, _MM = (60, 80), 17, 1000


class _Experiment(Experiment[Dense]):
    def maps(self) -> Iterator[Table]:
        rows: Rows = {}
        efforts: Rows = {}
        lossy, false = self.settings.regime["lossy"], FrontEnd(false_loops=self.options.false_loops)
        cases: dict[str, tuple[FrontEnd, dict[str, Any]]] = {
            "no loops": (FrontEnd(loops=False), {}),
            "default": (FrontEnd(), {}),
            "central": (FrontEnd(), {"solver": "central"}),
            "lossy": (FrontEnd(), lossy),
            "false loops": (false, {}),
            "false, lossy": (false, lossy),
            "Sim3": (FrontEnd(), {"group": "Sim3"}),
            "scaled: SL4": (FrontEnd(projective=False), {}),
            "scaled: Sim3": (FrontEnd(projective=False), {"group": "Sim3"}),
        }
        for seed in range(self.settings.seeds):
            errors, rounds = [], []
            for front_end, options in cases.values():
                with self._folder(front_end, seed) as (folder, submaps):
                    fused = fuse(folder, seed=seed, **options)
                errors.append(_MM * map_error(self._recording, submaps, fused.transforms))
                rounds.append(float(fused.solution.rounds))
            rows[str(seed)], efforts[str(seed)] = self.shown(str(seed), errors), rounds
        note = "In millimetres, with simulated distortions. *Scaled* submaps are only resized."
        yield table_of("Map error", "seed", [*cases], rows, note)
        yield table_of("Rounds", "seed", [*cases], efforts, "")

    def monocular(self) -> Iterator[Table]:
        rows: Rows = {}
        cases: dict[str, dict[str, Any]] = {
            "start": {"rounds": 0},
            "central": {"solver": "central"},
            "default": {},
            "lossy": self.settings.regime["lossy"],
        }
        for name, graph in monocular_graphs(self.settings, self.note):
            assert graph.ground_truth is not None
            truth = graph.group.positions(graph.ground_truth).numpy()
            for case, options in cases.items():
                solution = solve(graph, robots=self.settings.default_robots, **options)
                found = graph.group.positions(solution.poses).numpy()
                squares = np.square(moved(similarities(found, truth), found) - truth).sum(1)
                row = [np.sqrt(squares.mean()), solution.cost, solution.rounds]
                rows[f"{name}, {case}"] = self.shown(
                    case, [*row, len(solution.rejected_edges or ())]
                )
        note = "The error is in metres, after a similarity alignment."
        columns = ["error", "cost", "rounds", "rejected"]
        yield table_of("A monocular graph", "solve", columns, rows, note, mean=False)

    def pose_graph(self) -> Iterator[Table]:
        cases = {}
        for seed in range(self.settings.seeds):
            with self._folder(FrontEnd(sessions=1), seed) as (folder, _):
                cases[f"version 1, seed {seed}"] = fuse(folder, rounds=0).solution.graph, 1
        for name, graph in submap_graphs(self.settings, self.note):
            cases[f"version 2, {name}"] = graph, _FRAMES_A_SUBMAP
        rows: Rows = {}
        for name, (graph, every) in cases.items():
            theirs, ours = costs_beside_gtsam(graph, every)
            rows[name] = self.shown(name, [theirs, ours / theirs])
        note = "GTSAM scores both. Each is given a submap, and then optimises, in turn."
        columns = ["GTSAM's cost", "ours / GTSAM's"]
        yield table_of("VGGT-SLAM's calls", "graph", columns, rows, note, mean=False)

    @cached_property
    def _recording(self) -> Recording:
        folder = Path(self.settings.data_dir or "", "rgbd", "7scenes")
        if self.settings.data_dir and folder.is_dir():
            return seven_scenes(folder)
        self.note("There is no rgbd/7scenes in DEEPCORD_DATA, so a generated room takes its place.")
        return room(FrontEnd.stride * self.options.submaps + 1, *_ROOM_PIXELS, seed=0)

    @contextmanager
    def _folder(self, front_end: FrontEnd, seed: int) -> Iterator[tuple[Path, list[Simulated]]]:
        submaps = list(front_end.submaps(self._recording, self.options.submaps, seed))
        with TemporaryDirectory() as folder:
            write_submaps(Path(folder), submaps)
            yield Path(folder), submaps


def dense_tables(settings: Settings, options: Dense, note: Note, progress: Note) -> list[Table]:
    of = _Experiment(settings, options, note, progress)
    return tables_of("dense.parts", options.parts, of.maps, of.monocular, of.pose_graph)


def costs_beside_gtsam(graph: FactorGraph, every: int) -> tuple[float, float]:
    """GTSAM's and ours, when nodes are chained on one by one, and optimised after `every` few."""
    gtsam, ours = import_gtsam(), PoseGraph()
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    noise, pin = map(gtsam.noiseModel.Diagonal.Sigmas, (ours.relative_noise, ours.anchor_noise))
    ours.add_homography(0, np.eye(4))
    ours.add_prior_factor(0, np.eye(4), ours.anchor_noise)
    values.insert(0, gtsam.SL4())
    factors.add(gtsam.PriorFactorSL4(0, gtsam.SL4(), pin))
    ends, measured = graph.factors.edges, graph.factors.measurements.numpy()
    # Breadth first, since a later session may be tied to an earlier one only at its end.
    placed = torch.arange(graph.node_count) == 0
    while len(frontier := (placed[ends].sum(1) == 1).nonzero()[:, 0]):
        edge = int(frontier[ends[frontier].sum(1).argmax()])
        old, new = ends[edge].tolist()[:: 1 if placed[ends[edge, 0]] else -1]
        step = measured[edge] if placed[ends[edge, 0]] else np.linalg.inv(measured[edge])
        ours.add_homography(new, ours.get_homography(old).matrix() @ step)
        values.insert(new, gtsam.SL4(values.atSL4(old).matrix() @ step))
        placed[new] = True
        for edge in (placed[ends].all(1) & (ends == new).any(1)).nonzero()[:, 0].tolist():
            first, second = ends[edge].tolist()
            ours.add_between_factor(first, second, measured[edge], ours.relative_noise)
            factors.add(gtsam.BetweenFactorSL4(first, second, gtsam.SL4(measured[edge]), noise))
        if placed.sum() % every == 0 or placed.all():
            ours.optimize()
            values = gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
    found = gtsam.Values()
    for key in range(graph.node_count):
        found.insert(key, gtsam.SL4(ours.get_homography(key)))
    return 2 * factors.error(values), 2 * factors.error(found)
