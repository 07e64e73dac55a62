"""Show what the policy does: its gap by round, its schedules, its profiles and a trajectory."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from lightning import LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger
from matplotlib.figure import Figure

from deepcord.errors import InputError, require_count
from deepcord.evaluation.metrics import Array
from deepcord.evaluation.output import write_figures
from deepcord.evaluation.plotting import Curve, line_panels
from deepcord.evaluation.profiles import performance_profile, profile_area, profile_figure
from deepcord.evaluation.schedules import (
    PHASES,
    phase_figure,
    phase_means,
    schedule_figure,
    varying_parameters,
)
from deepcord.network import Links
from deepcord.policy import Policy
from deepcord.solvers import Solver
from deepcord.solvers.catalog import make_solver
from deepcord.training import Episode
from deepcord.training.module import UnrolledSolver
from deepcord.training.optimum import central_run
from deepcord.training.recipe import Recipe
from deepcord.training.run import Concluding
from deepcord.training.validation import Course, have_diverged

from .probe import Probe
from .trajectories import trajectory_figure

BASELINES = ("cord", "cord_paper", "dj")
_POLICY = "policy"
_SYMBOLS = ("m", "d", "dt")

# By delay, and then by method.
Curves = Mapping[int, Mapping[str, Array]]


class Figures(Concluding):
    """Solves some validation graphs on the first rank, and writes and logs what happened.

    Args:
        folder: each drawing goes into a subfolder named after the step.
        every_n_epochs: how often to draw, besides the kept policy at the end. 0 is only then.
        graphs, rounds: how many problems to solve, and for how long.
        delays: the links to try. A delay of 0 is synchronous, and the others lose `drop`.
        baselines: solvers to compare with, which are run once. `cord` has the policy's levels.
        gap: the gap at which a profile counts a run as solved.
    """

    def __init__(
        self,
        folder: str,
        every_n_epochs: int,
        graphs: int,
        rounds: int,
        delays: Sequence[int],
        drop: float,
        baselines: Sequence[str],
        gap: float,
    ) -> None:
        counts = ("every_n_epochs", every_n_epochs, 0), ("graphs", graphs, 1), ("rounds", rounds, 3)
        for name, count, least in counts:
            require_count(f"callbacks.figures.{name}", count, least)
        if not delays or not set(baselines) <= set(BASELINES):
            raise InputError(
                f"callbacks.figures needs some delays, and baselines among {', '.join(BASELINES)}."
            )
        self._delays = sorted(Links(delay=delay, drop=drop).delay for delay in delays)
        self._folder, self._every, self._gap, self._drop = Path(folder), every_n_epochs, gap, drop
        self._graphs, self._rounds, self._baselines = graphs, rounds, baselines
        self._probe: Probe | None = None
        self._baseline_courses: dict[str, dict[int, Course]] = {}

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        epochs = trainer.current_epoch + 1
        due = self._every and epochs % self._every == 0 and epochs != trainer.max_epochs
        if due and trainer.is_global_zero:
            module = cast(UnrolledSolver, module)
            self._draw(trainer, module, module.host_policy(), module.steps)

    def conclude(self, trainer: Trainer, module: Recipe) -> list[Path]:
        assert isinstance(module, UnrolledSolver)
        best = module.ledger.best
        self._draw(trainer, module, module.kept(), best.steps if best else module.steps)
        return []

    def _draw(self, trainer: Trainer, module: UnrolledSolver, policy: Policy, step: int) -> None:
        probe = self._prepared(trainer, module)
        build = partial(module.validation.solver, policy, trained=module.solver)
        learned = probe.courses(build)
        methods = {_POLICY: learned, **self._baseline_courses}
        gaps = {d: {name: each[d].gaps for name, each in methods.items()} for d in self._delays}
        means = _for_each(gaps, _mean_gaps)
        profiles = _for_each(gaps, partial(performance_profile, tolerance=self._gap))
        schedules = {
            delay: course.parameters[:, whole].mean(axis=1)
            for delay, course in learned.items()
            if course.parameters is not None and (whole := np.isfinite(course.gaps[:, -1])).any()
        }
        problem, ends = probe.problems[0], (self._delays[0], self._delays[-1])
        estimates = {f"policy, {_title(delay)}": learned[delay].poses for delay in ends}
        figures = {
            "gaps": _gap_figure(means, len(probe.problems)),
            "profiles": profile_figure({_title(d): p for d, p in profiles.items()}, self._gap),
            "trajectory": trajectory_figure(
                problem, {"start": problem.start, **estimates}, central_run(problem).poses
            ),
        }
        if schedules:
            figures["schedules"] = schedule_figure({_title(d): s for d, s in schedules.items()})
            figures["phases"] = phase_figure(schedules)
        folder = self._folder / f"step_{step:06d}"
        write_figures(folder, figures, dpi=100)
        for logger in trainer.loggers:
            logger.log_metrics(_scalars(schedules, profiles), module.steps)
            if isinstance(logger, WandbLogger):
                for name in figures:
                    logger.log_image(f"figures/{name}", [str(folder / f"{name}.png")], module.steps)
                for name, (columns, rows) in _tables(schedules, profiles, means).items():
                    logger.log_table(f"tables/{name}", columns, rows, step=module.steps)

    def _prepared(self, trainer: Trainer, module: UnrolledSolver) -> Probe:
        if self._probe is None:
            problems = cast(Any, trainer).datamodule.validation_problems(self._graphs)
            self._probe = Probe(problems, self._rounds, self._delays, self._drop)
            for name in self._baselines:
                build = partial(_baseline, name, module.solver.levels)
                self._baseline_courses[name] = self._probe.courses(build)
        return self._probe


def _baseline(name: str, levels: int, episode: Episode) -> Solver[Any]:
    lockstep = episode.lockstep
    if name == "cord_paper":
        return make_solver("cord", lockstep=lockstep, faithful=True)
    if name == "cord":
        return make_solver(name, lockstep=lockstep, levels=levels)
    return make_solver(name, lockstep=lockstep, levels=1)


def _title(delay: int) -> str:
    return f"delay ≤ {delay}" if delay else "synchronous"


def _for_each(curves: Curves, function: Any) -> Curves:
    return {d: {name: function(x) for name, x in each.items()} for d, each in curves.items()}


def _mean_gaps(gaps: Array) -> Array:
    """[K + 1] geometric means, in which a run above its start is 1."""
    return np.exp(np.log(np.where(have_diverged(gaps), 1, gaps)).mean(axis=0))


def _gap_figure(means: Curves, graphs: int) -> Figure:
    panels = {
        _title(delay): {name: Curve(np.arange(len(gap)), gap) for name, gap in methods.items()}
        for delay, methods in means.items()
    }
    return line_panels(panels, "round", f"gap (geometric mean of {graphs} graphs)", log_y=True)


def _scalars(schedules: Mapping[int, Array], profiles: Curves) -> dict[str, float]:
    """The baselines never change, and neither does an anchored dt, so they get no panel."""
    means = {
        f"schedule/delay_{delay}/{_SYMBOLS[column]}_{phase}": float(row[column])
        for delay, schedule in schedules.items()
        for phase, row in zip(PHASES, phase_means(schedule), strict=True)
        for column in varying_parameters(schedules.values())
    }
    return means | {
        f"profile/delay_{delay}/{_POLICY}": profile_area(methods[_POLICY])
        for delay, methods in profiles.items()
    }


def _tables(
    schedules: Mapping[int, Array], profiles: Curves, gaps: Curves
) -> dict[str, tuple[list[str], list[list[Any]]]]:
    def rows(curves: Curves) -> list[list[Any]]:
        return [
            [delay, name, round_, value]
            for delay, methods in curves.items()
            for name, curve in methods.items()
            for round_, value in enumerate(curve.tolist())
        ]

    chosen = [
        [delay, round_, *values]
        for delay, schedule in schedules.items()
        for round_, values in enumerate(schedule.tolist(), 1)
    ]
    return {
        "schedules": (["delay", "round", *_SYMBOLS], chosen),
        "profiles": (["delay", "method", "round", "solved"], rows(profiles)),
        "gaps": (["delay", "method", "round", "gap"], rows(gaps)),
    }
