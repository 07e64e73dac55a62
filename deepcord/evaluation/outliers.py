"""What the default solve rejects, how close to the truth it ends, and how soon it stops."""

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deepcord.api import solve
from deepcord.choices import MODELS
from deepcord.evaluation.parts import Experiment, tables_of
from deepcord.evaluation.settings import Outliers, Settings, check_names
from deepcord.evaluation.spoiling import spoiled
from deepcord.evaluation.suite import Note, suite_graphs, team_logs
from deepcord.evaluation.table import Table
from deepcord.graph import FactorGraph
from deepcord.graph.alignment import trajectory_error
from deepcord.io import load
from deepcord.io.jrl import outlier_labels
from deepcord.solution import Solution
from deepcord.solvers.central import reference_optimum
from deepcord.solvers.robust import Standing
from deepcord.synthetic.varied import varied_graph

Labels = NDArray[np.bool_]

_SCORES = ["loops", "outliers", "rejected", "recall", "precision", "error", "reference", "ratio"]
_EFFORT = ["rounds", "status"]


class _Experiment(Experiment[Outliers]):
    def labelled(self) -> Iterator[Table]:
        rows = [
            self._shown([path.stem, "no" if ignored else "yes", *self._of_log(path, ignored)])
            for path in self._logs()
            for ignored in (False, True)
        ]
        note = (
            "Recall and precision are against the file's labels. Error is the trajectory's RMSE, "
            "and reference is that of the optimum without the labelled outliers."
        )
        yield Table("Labelled outliers", ["graph", "priors", *_SCORES, *_EFFORT], rows, note)

    def spoiled(self) -> Iterator[Table]:
        rows, recipe = [], dict(self.settings.generated)
        first = recipe.pop("seed")
        for share in self.options.shares:
            for seed in range(first, first + self.settings.seeds):
                graph, labels = spoiled(varied_graph(seed, **recipe), share, seed)
                scores = self._scores(graph, labels)
                rows.append(self._shown([str(seed), f"{share:.0%}", *scores]))
        note = "Generated graphs. The reference is the optimum without the false closures."
        yield Table("Injected outliers", ["seed", "share", *_SCORES, *_EFFORT], rows, note)

    def clean(self) -> Iterator[Table]:
        named = ((path.stem, load(path)) for path in self._files(self.options.clean))
        if not self.settings.data_dir or self.settings.suite != "auto":
            named = (each for each in suite_graphs(self.settings, self.note)[0])
        rows = [
            self._shown([name, *self._against_trusting(graph, robots)])
            for name, graph in named
            if graph.node_count <= (self.settings.max_poses or graph.node_count)
            for robots in self._teams(graph)
        ]
        columns = ["graph", "robots", "loops", "rejected", "warnings", "rounds", "trusting"]
        columns += ["error", "trusting error"]
        note = "Trusting is the same solve with `robust=False`. Warnings leave out the reader's."
        yield Table("Graphs without outliers", columns, rows, note)

    def stopping(self) -> Iterator[Table]:
        rows = []
        for path in self._files(self.options.stopping):
            for model in MODELS:
                graph = load(path, model=model)
                for robots in self._teams(graph):
                    solution = self._solved(graph, robots)
                    central = solve(solution.accepted, solver="central", robust=False)
                    cells = len(solution.partition), len(solution.rejected_edges or ())
                    above = f"{solution.cost / central.cost - 1:.1e}"
                    row = [path.stem, model, *map(str, cells), *_effort(solution), above]
                    rows.append(self._shown(row))
        columns = ["graph", "model", "robots", "rejected", *_EFFORT, "above central"]
        note = "The last column is the relative excess of the cost, over the edges that were kept."
        yield Table("Stopping", columns, rows, note)

    def _teams(self, graph: FactorGraph) -> list[int | None]:
        return [None] if graph.robots is not None else [1, self.settings.default_robots]

    def _against_trusting(self, graph: FactorGraph, robots: int | None) -> list[str]:
        solution, trusting = (self._solved(graph, robots, robust) for robust in (True, False))
        cells = [len(solution.partition), _loop_count(graph), len(solution.rejected_edges or ())]
        cells += [len(solution.warnings) - len(graph.warnings), solution.rounds, trusting.rounds]
        errors = (each.trajectory_error for each in (solution, trusting))
        return [*map(str, cells), *("-" if each is None else f"{each:.4f}" for each in errors)]

    def _files(self, names: list[str]) -> Iterator[Path]:
        """Those that exist, in `data_dir` or among the examples of GTSAM's Python package."""
        folders = [Path(self.settings.data_dir)] if self.settings.data_dir else []
        if folders and (gtsam := find_spec("gtsam")) and gtsam.origin:
            folders.append(Path(gtsam.origin).with_name("Data"))
        for name in names if folders else ():
            found = [folder / name for folder in folders if (folder / name).is_file()]
            if not found:
                self.note(f"There is no {name}, so it is left out.")
            elif not self.settings.graphs or found[0].stem in self.settings.graphs:
                yield found[0]

    def _shown(self, row: list[str]) -> list[str]:
        self.progress(" ".join(row))
        return row

    def _logs(self) -> list[Path]:
        if not self.settings.data_dir:
            self.note("The labelled logs need DEEPCORD_DATA, so they are left out.")
        return team_logs(self.settings)

    def _of_log(self, path: Path, ignore_priors: bool) -> list[str]:
        graph = load(path, ignore_priors=ignore_priors)
        return self._scores(graph, outlier_labels(path, graph))

    def _scores(self, graph: FactorGraph, labels: Labels) -> list[str]:
        solution = self._solved(graph, self._teams(graph)[-1])
        rejected, error = solution.rejected, solution.trajectory_error
        assert rejected is not None
        found, cells = (rejected & labels).sum(), [_loop_count(graph), labels.sum(), rejected.sum()]
        cells += [_share(found, labels.sum()), _share(found, rejected.sum())]
        if error is None or graph.ground_truth is None:
            return [*map(str, cells), "-", "-", "-", *_effort(solution)]
        # The truth is the best guess at the basin of the global minimum.
        truth = graph.ground_truth.where(graph.ground_truth.isfinite(), solution.nodes)
        best = reference_optimum(graph.with_edges(~labels), truth)[0]
        poses = slice(graph.pose_count)
        reference = trajectory_error(graph.group, best[poses], graph.ground_truth[poses])
        errors = f"{error:.3f}", f"{reference:.3f}", f"{error / reference:.2f}"
        return [*map(str, cells), *errors, *_effort(solution)]

    def _solved(self, graph: FactorGraph, robots: int | None, robust: bool = True) -> Solution:
        links = self.settings.regime[self.options.regime]
        return solve(graph, robots=robots, robust=robust, tolerance=self.options.tolerance, **links)


def outlier_tables(
    settings: Settings, options: Outliers, note: Note, progress: Note
) -> list[Table]:
    """One table for each of `options.parts` that has a graph to run."""
    of = _Experiment(settings, options, note, progress)
    check_names("outliers.regime", [options.regime], settings.regime)
    return tables_of(
        "outliers.parts", options.parts, of.labelled, of.spoiled, of.clean, of.stopping
    )


def _loop_count(graph: FactorGraph) -> int:
    return int((~Standing.in_graph(graph).believed).sum())


def _share(part: float, whole: float) -> str:
    return f"{part / whole:.1%}" if whole else "-"


def _effort(solution: Solution) -> tuple[str, str]:
    return str(len(solution.costs) - 1), str(solution.status)
