"""What estimating the noise gains in metres, how near the truth it comes, and what it costs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import default_rng
from scipy.special import chdtri

from deepcord.api import solve
from deepcord.choices import LEARNED
from deepcord.costs.information import rescaled
from deepcord.evaluation.parts import Experiment, tables_of
from deepcord.evaluation.settings import Noise, Settings, check_names
from deepcord.evaluation.suite import Note, team_logs
from deepcord.evaluation.table import Rows, Table, table_of
from deepcord.graph import FactorGraph, Partition
from deepcord.graph.alignment import in_frame_of
from deepcord.io import load
from deepcord.io.jrl import outlier_labels
from deepcord.replay import Radio, RobotTeam, play, read_log
from deepcord.solution import Solution
from deepcord.solvers.noise import classes_in
from deepcord.synthetic import generate
from deepcord.synthetic.missions import mission
from deepcord.synthetic.uneven import UNEVEN_NOISES, with_uneven_noise

_NEAR, _NOMINAL = 1.25, 0.95


class _Experiment(Experiment[Noise]):
    def logs(self) -> Iterator[Table]:
        errors: Rows = {}
        efforts: Rows = {}
        for path in self._paths():
            whole = load(path)
            clean, runs = whole.with_edges(~outlier_labels(path, whole)), []
            for graph in (clean, self._made_up(clean), whole, self._made_up(whole)):
                runs.append([self._solved(graph, noise) for noise in ("stated", "estimate")])
            own, *others = (_error(each) for pair in runs for each in pair)
            errors[path.stem] = self.shown(path.stem, [own, *(each / own for each in others)])
            efforts[path.stem] = [ratio for pair in runs for ratio in _effort(*pair)]
        cases = "own", "made up", "own, false", "made up, false"
        columns = [case + way for case in cases for way in ("", ", estimated")]
        note = "The first column is in metres, and the others are multiples of it."
        yield table_of("Trajectory error", "log", columns, errors, note)
        columns = [f"{case}: {what}" for case in cases for what in ("rounds", "bytes")]
        yield table_of("Effort", "log", columns, efforts, "Estimating over trusting, on one graph.")

    def live(self) -> Iterator[Table]:
        rows: Rows = {}
        for path in self._paths():
            log = read_log(path)
            log, radio = log.only(~log.outliers), Radio(reach=self.options.reach_for(path.stem))
            made_up, runs = replace(log, graph=self._made_up(log.graph)), []
            for each, noise in ((log, "stated"), (made_up, "stated"), (made_up, "estimate")):
                run = play(each, team := RobotTeam(each, radio, noise=noise), radio.reach)
                sent = sum(robot.bytes_sent for robot in team.robots)
                runs.append([run.final_error, run.running_error, sent, team.seconds.sum()])
            own, trusted, estimated = np.array(runs)
            row = [own[0], *(trusted / own)[:2], *(estimated / own)[:2], *(estimated / trusted)[2:]]
            rows[path.stem] = self.shown(path.stem, row)
        columns = ["own", "made up", "running", "estimated", "running", "bytes", "time"]
        note = (
            "The final error with the log's own covariances is in metres. The other errors are "
            "multiples of those with them. Bytes and time are of estimating over trusting."
        )
        yield table_of("Live robots", "log", columns, rows, note)

    def generated(self) -> Iterator[Table]:
        rows: Rows = {}
        first, options = self.settings.generated["seed"], self.options
        grid = partial(generate, poses=options.grid_poses, loop_density=3, anisotropy=3)
        cases: dict[str, Callable[..., FactorGraph]] = {
            **{f"{x} mission": partial(_mission, x, options.poses) for x in options.missions},
            **{f"{x} grid": partial(grid, group=x) for x in options.grids},
        }
        for name, made in cases.items():
            errors, covered, efforts = [], [], []
            for seed in range(first, first + self.settings.seeds):
                wrong = misstated(true := made(seed=seed), options.spread, seed)
                solution, oracle = self._solved(wrong, "estimate"), self._solved(true, "stated")
                errors += _deviation_errors(replace(solution, stated=true))
                covered.append([coverage(solution), coverage(oracle)])
                plain = self._plain(wrong, solution.rounds)
                efforts.append([*_effort(plain, solution), *_effort(oracle, solution)])
            near = float(np.mean(np.array(errors) <= _NEAR))
            row = [float(np.median(errors)), max(errors), near, *np.mean(covered, axis=0)]
            rows[name] = self.shown(name, [*row, *np.max(efforts, axis=0)])
        columns = ["median", "worst", "within 25%", "coverage", "true: coverage"]
        columns += ["rounds", "bytes", "true: rounds", "true: bytes"]
        note = (
            "The first three are of the factor between a found deviation and the true one. Rounds "
            "and bytes are the worst multiples of a plain solve's on the same graph, which is cut "
            "off at as many rounds. *True* is the solve that is told the true deviations."
        )
        yield table_of("Generated graphs", "graph", columns, rows, note, mean=False)

    def learned(self) -> Iterator[Table]:
        rows: Rows = {}
        graphs = {path.stem: [self._made_up(load(path))] for path in self._paths()}
        first = self.settings.generated["seed"]
        seeds = range(first, first + self.settings.seeds)
        for noise, group in product(UNEVEN_NOISES, self.options.missions):
            graphs[f"{group} missions, {noise}"] = [
                with_uneven_noise(_mission(group, self.options.poses, x), noise, default_rng(x))
                for x in seeds
            ]
        for name, each in graphs.items():
            pairs = ([self._solved(x, noise) for noise in ("estimate", LEARNED)] for x in each)
            ratios = [[_error(y) / _error(x), *_effort(x, y)] for x, y in pairs]
            rows[name] = self.shown(name, [*np.exp(np.log(ratios).mean(0))])
        note = "Multiples of plain estimation's. The logs are made up, with their false closures."
        yield table_of("The network", "graph", ["error", "rounds", "bytes"], rows, note, mean=False)

    def _paths(self) -> list[Path]:
        if not self.settings.data_dir:
            self.note("The logs need DEEPCORD_DATA, so they are left out.")
        return team_logs(self.settings)

    def _made_up(self, graph: FactorGraph) -> FactorGraph:
        assert graph.factors.information is not None
        information = torch.eye(graph.group.dof).double() / self.options.made_up**2
        priors = torch.from_numpy(graph.priors)[:, None, None]
        return graph.with_information(graph.factors.information.where(priors, information))

    def _plain(self, graph: FactorGraph, most: int) -> Solution:
        """Wrong deviations can take thousands of rounds. Its first `most` bound a ratio to it."""

        def stop(round_: int, cost: float) -> None:
            if round_ > most:
                raise TimeoutError

        try:
            return self._solved(graph, "stated", progress=stop)
        except TimeoutError:
            return self._solved(graph, "stated", rounds=most)

    def _solved(self, graph: FactorGraph, noise: str, **options: Any) -> Solution:
        return solve(graph, noise=noise, **options, **self.settings.regime[self.options.regime])


def noise_tables(settings: Settings, options: Noise, note: Note, progress: Note) -> list[Table]:
    of = _Experiment(settings, options, note, progress)
    check_names("noise.regime", [options.regime], settings.regime)
    return tables_of("noise.parts", options.parts, of.logs, of.live, of.generated, of.learned)


def misstated(graph: FactorGraph, spread: float, seed: int) -> FactorGraph:
    """Each class's deviation on each axis times a factor from 1 / `spread` to `spread`.

    The factors are log-uniform. Priors stay as they are.
    """
    classes = classes_in(graph, Partition.of(graph))
    draws = default_rng(seed).uniform(-1, 1, (classes.max() + 1, graph.group.dof))
    log_variances = 2 * np.log(spread) * draws[classes] * ~graph.priors[:, None]
    return graph.with_information(
        rescaled(graph.factors.information, torch.from_numpy(log_variances))
    )


def coverage(solution: Solution) -> float:
    """The share of the true poses that lie within the 95% ellipsoids of the marginals."""
    graph, poses, covariances = solution.graph, solution.poses, solution.covariances()
    assert graph.ground_truth is not None
    group, truth = graph.group, graph.ground_truth[: len(poses)]
    # Without priors, the marginals are relative to the first pose.
    truth = in_frame_of(group, truth, poses) if covariances.held else truth
    errors = group.difference(poses, truth)[1:]
    blocks = torch.stack([covariances[key] for key in solution.keys[1:].tolist()])
    distances = (errors * torch.linalg.solve(blocks, errors)).sum(1)
    return float((distances <= chdtri(group.dof, 1 - _NOMINAL)).double().mean())


def _mission(group: str, poses: int, seed: int) -> FactorGraph:
    return mission(group=group, poses=poses, seed=seed)[0]


def _deviation_errors(solution: Solution) -> list[float]:
    """By robot, class and axis, the factor from 1 between found and stated. Priors are left out."""
    rows = [row for row in solution.noise or () if "priors" not in row["class"]]
    ratios = np.concatenate([np.divide(row["found"], row["stated"]) for row in rows])
    return [*np.maximum(ratios, 1 / ratios)]


def _error(solution: Solution) -> float:
    return solution.trajectory_error or np.nan


def _effort(trusting: Solution, estimating: Solution) -> list[float]:
    return [estimating.rounds / trusting.rounds, estimating.bytes_sent / trusting.bytes_sent]
