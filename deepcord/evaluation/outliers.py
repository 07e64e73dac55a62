"""What a robust solve rejects, and how close to the truth it ends."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deepcord.api import solve
from deepcord.evaluation.settings import Outliers, Settings, check_names
from deepcord.evaluation.spoiling import spoiled
from deepcord.evaluation.suite import Note, suite_graphs
from deepcord.evaluation.table import Table
from deepcord.graph import FactorGraph
from deepcord.graph.alignment import trajectory_error
from deepcord.io import load
from deepcord.io.jrl import outlier_labels
from deepcord.solution import Solution
from deepcord.solvers.central import reference_optimum
from deepcord.solvers.robust import Standing, suspect_edges
from deepcord.synthetic.varied import varied_graph

Labels = NDArray[np.bool_]

_SCORES = ["loops", "outliers", "rejected", "recall", "precision", "error", "reference", "ratio"]
_EFFORT = ["rounds", "status"]


@dataclass(frozen=True)
class _Experiment:
    settings: Settings
    options: Outliers
    note: Note
    progress: Note

    def labelled(self) -> Table:
        rows = [
            self._shown([path.stem, "no" if ignored else "yes", *self._of_log(path, ignored)])
            for path in self._logs()
            for ignored in (False, True)
        ]
        note = (
            "Recall and precision are against the file's labels. Error is the trajectory's RMSE, "
            "and reference is `ate_m` of reference.json, or else that of the optimum without them."
        )
        return Table("Labelled outliers", ["graph", "priors", *_SCORES, *_EFFORT], rows, note)

    def spoiled(self) -> Table:
        rows, recipe = [], dict(self.settings.generated)
        first = recipe.pop("seed")
        for share in self.options.shares:
            for seed in range(first, first + self.settings.seeds):
                graph, labels = spoiled(varied_graph(seed, **recipe), share, seed)
                scores = self._scores(graph, labels, None)
                rows.append(self._shown([str(seed), f"{share:.0%}", *scores]))
        note = "Generated graphs. The reference is the optimum without the false closures."
        return Table("Injected outliers", ["seed", "share", *_SCORES, *_EFFORT], rows, note)

    def clean(self) -> Table:
        rows = []
        for name, graph in suite_graphs(self.settings, self.note)[0]:
            if graph.node_count <= (self.settings.max_poses or graph.node_count):
                solution, rejected, loops = self._solved(graph)
                counts = loops, rejected.sum(), _share(rejected.sum(), loops, 2)
                suspects = suspect_edges(graph, solution.poses)
                cells = *counts, suspects, f"{solution.cost:.6g}", *_effort(solution)
                rows.append(self._shown([name, *map(str, cells)]))
        columns = ["graph", "loops", "rejected", "share", "suspects", "cost", *_EFFORT]
        note = "Suspects are the closures that the warning about outliers would count here."
        return Table("Graphs without outliers", columns, rows, note)

    def _shown(self, row: list[str]) -> list[str]:
        self.progress(" ".join(row))
        return row

    def _logs(self) -> Iterator[Path]:
        if not self.settings.data_dir:
            self.note("The labelled logs need DEEPCORD_DATA, so they are left out.")
            return
        for path in sorted(Path(self.settings.data_dir).glob("teams/*/*.jrl")):
            if not self.settings.graphs or path.stem in self.settings.graphs:
                yield path

    def _of_log(self, path: Path, ignore_priors: bool) -> list[str]:
        graph = load(path, ignore_priors=ignore_priors)
        listing = path.parents[2] / "benchmarks" / "reference.json"
        listed = json.loads(listing.read_text()) if listing.is_file() else {}
        reference = listed.get(path.stem, {}).get("ate_m")
        return self._scores(graph, outlier_labels(path, graph), reference)

    def _scores(self, graph: FactorGraph, labels: Labels, reference: float | None) -> list[str]:
        solution, rejected, loops = self._solved(graph)
        found, error = (rejected & labels).sum(), solution.trajectory_error
        cells = [loops, labels.sum(), rejected.sum()]
        cells += [_share(found, labels.sum()), _share(found, rejected.sum())]
        if error is None or graph.ground_truth is None:
            return [*map(str, cells), "-", "-", "-", *_effort(solution)]
        if reference is None:
            clean = graph.subgraph(np.ones(graph.node_count, dtype=bool), ~labels)
            best, poses = reference_optimum(clean, graph.ground_truth)[0], slice(graph.pose_count)
            reference = trajectory_error(graph.group, best[poses], graph.ground_truth[poses])
        errors = f"{error:.3f}", f"{reference:.3f}", f"{error / reference:.2f}"
        return [*map(str, cells), *errors, *_effort(solution)]

    def _solved(self, graph: FactorGraph) -> tuple[Solution, Labels, int]:
        """The solution, its rejected edges, and how many loop closures there are."""
        links = self.settings.regime[self.options.regime]
        robots = None if graph.robots is not None else self.settings.default_robots
        solution = solve(
            graph, robots=robots, robust=True, tolerance=self.options.tolerance, **links
        )
        assert solution.rejected is not None
        return solution, solution.rejected, int((~Standing.in_graph(graph).believed).sum())


def outlier_tables(
    settings: Settings, options: Outliers, note: Note, progress: Note
) -> list[Table]:
    """One table for each of `options.parts` that has a graph to run."""
    experiment = _Experiment(settings, options, note, progress)
    parts: dict[str, Callable[[], Table]] = {
        "labelled": experiment.labelled,
        "spoiled": experiment.spoiled,
        "clean": experiment.clean,
    }
    check_names("outliers.parts", options.parts, parts)
    check_names("outliers.regime", [options.regime], settings.regime)
    return [table for name in options.parts if (table := parts[name]()).rows]


def _share(part: float, whole: float, digits: int = 0) -> str:
    return f"{part / whole:.{digits}%}" if whole else "-"


def _effort(solution: Solution) -> tuple[str, str]:
    return str(len(solution.costs) - 1), str(solution.status)
