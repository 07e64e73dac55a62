"""Show what the policy does: its schedules, its performance profiles and a trajectory."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, cast

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger
from matplotlib.figure import Figure

from deepcord.errors import InputError
from deepcord.evaluation.metrics import Array
from deepcord.evaluation.profiles import performance_profile, profile_area, profile_figure
from deepcord.evaluation.schedules import (
    PHASES,
    mean_schedule,
    phase_figure,
    phase_means,
    schedule_figure,
)
from deepcord.network import Links
from deepcord.solvers import Solver
from deepcord.solvers.catalog import make_solver
from deepcord.solvers.driver import Run
from deepcord.training.module import UnrolledSolver

from .probe import Probe
from .trajectories import trajectory_figure

BASELINES = ("cord", "cord_paper", "dj")
_POLICY = "policy"
_SYMBOLS = ("m", "d", "dt")

Profiles = Mapping[int, Mapping[str, Array]]


class Figures(Callback):
    """Solves a few validation graphs on the first rank, and writes and logs what happened.

    Args:
        folder: each drawing goes into a subfolder named after the step.
        every_n_epochs: how often to draw, besides at the end of training. 0 is only then.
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
            if not isinstance(count, int) or count < least:
                raise InputError(f"callbacks.figures.{name} must be an integer from {least}.")
        if not delays or not set(baselines) <= set(BASELINES):
            raise InputError(
                f"callbacks.figures needs some delays, and baselines among {', '.join(BASELINES)}."
            )
        self._links = [Links(delay=delay, drop=drop) for delay in sorted(delays)]
        self._folder, self._every, self._gap = Path(folder), every_n_epochs, gap
        self._graphs, self._rounds, self._baselines = graphs, rounds, baselines
        self._probe: Probe | None = None
        self._baseline_runs: dict[int, dict[str, list[Run]]] = {}
        self._drawn_at = -1

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self._every and (trainer.current_epoch + 1) % self._every == 0:
            self._draw(trainer, cast(UnrolledSolver, module))

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._draw(trainer, cast(UnrolledSolver, module))

    def _draw(self, trainer: Trainer, module: UnrolledSolver) -> None:
        if not trainer.is_global_zero or self._drawn_at == trainer.global_step:
            return
        self._drawn_at = trainer.global_step
        probe = self._probe = self._probe or self._run_baselines(trainer, module)
        # A copy, because the driver works on the host and the module may not.
        policy = type(module.policy)(**cast(Any, module.policy).config)
        policy.load_state_dict(module.policy.state_dict())
        learned = self._runs(probe, partial(module.solver.build, policy.eval()))

        schedules, profiles = {}, {}
        for delay, runs in learned.items():
            histories = [each.parameters for each in runs if each.rounds == self._rounds]
            if whole := [history for history in histories if history is not None]:
                schedules[delay] = mean_schedule(whole)
            profiles[delay] = {
                name: performance_profile(probe.gaps(each), self._gap)
                for name, each in {_POLICY: runs, **self._baseline_runs[delay]}.items()
            }
        slowest = max(learned)
        estimates = {
            "start": probe.problems[0].start,
            **{f"policy, {_title(d)}": learned[d][0].poses for d in (min(learned), slowest)},
        }
        figures = {
            "profiles": profile_figure({_title(d): p for d, p in profiles.items()}, self._gap),
            "trajectory": trajectory_figure(
                probe.problems[0], estimates, probe.references[0].poses
            ),
        }
        if schedules:
            figures["schedules"] = schedule_figure({_title(d): s for d, s in schedules.items()})
            figures["phases"] = phase_figure(schedules)
        self._publish(trainer, figures, schedules, profiles)

    def _run_baselines(self, trainer: Trainer, module: UnrolledSolver) -> Probe:
        problems = cast(Any, trainer).datamodule.validation_problems(self._graphs)
        probe = Probe.of(problems, self._rounds)
        self._baseline_runs = {links.delay: {} for links in self._links}
        for name in self._baselines:
            build = partial(_baseline, name, module.solver.levels)
            for delay, runs in self._runs(probe, build).items():
                self._baseline_runs[delay][name] = runs
        return probe

    def _runs(self, probe: Probe, build: Callable[[bool], Solver[Any]]) -> dict[int, list[Run]]:
        return {links.delay: probe.runs(build, links.delay, links.drop) for links in self._links}

    def _publish(
        self,
        trainer: Trainer,
        figures: Mapping[str, Figure],
        schedules: Mapping[int, Array],
        profiles: Profiles,
    ) -> None:
        step = trainer.global_step
        folder = self._folder / f"step_{step:06d}"
        folder.mkdir(parents=True, exist_ok=True)
        for name, figure in figures.items():
            figure.savefig(folder / f"{name}.png", dpi=100)
        for logger in trainer.loggers:
            logger.log_metrics(_scalars(schedules, profiles), step)
            if isinstance(logger, WandbLogger):
                for name in figures:
                    logger.log_image(f"figures/{name}", [str(folder / f"{name}.png")], step)
                for name, (columns, rows) in _tables(schedules, profiles).items():
                    logger.log_table(f"tables/{name}", columns, rows, step=step)


def _baseline(name: str, levels: int, lockstep: bool) -> Solver[Any]:
    if name == "cord_paper":
        return make_solver("cord", lockstep=lockstep, faithful=True)
    return make_solver(name, lockstep=lockstep, levels=levels if name == "cord" else 1)


def _title(delay: int) -> str:
    return f"delay ≤ {delay}" if delay else "synchronous"


def _scalars(schedules: Mapping[int, Array], profiles: Profiles) -> dict[str, float]:
    means = {
        f"schedule/delay_{delay}/{symbol}_{phase}": float(value)
        for delay, schedule in schedules.items()
        for phase, row in zip(PHASES, phase_means(schedule), strict=True)
        for symbol, value in zip(_SYMBOLS, row, strict=True)
    }
    return means | {
        f"profile/delay_{delay}/{name}": profile_area(profile)
        for delay, methods in profiles.items()
        for name, profile in methods.items()
    }


def _tables(
    schedules: Mapping[int, Array], profiles: Profiles
) -> dict[str, tuple[list[str], list[list[Any]]]]:
    chosen = [
        [delay, round_, *values]
        for delay, schedule in schedules.items()
        for round_, values in enumerate(schedule.tolist(), 1)
    ]
    solved = [
        [delay, name, round_, share]
        for delay, methods in profiles.items()
        for name, profile in methods.items()
        for round_, share in enumerate(profile.tolist())
    ]
    return {
        "schedules": (["delay", "round", *_SYMBOLS], chosen),
        "profiles": (["delay", "method", "round", "solved"], solved),
    }
