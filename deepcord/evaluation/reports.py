"""Each name in the config's `reports`, as a function from results to tables and figures."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from deepcord.evaluation.links import link_tables
from deepcord.evaluation.metrics import GAP_FLOOR, Array
from deepcord.evaluation.plan import Case
from deepcord.evaluation.plotting import Curve, line_panels
from deepcord.evaluation.profiles import performance_profile, profile_area, profile_figure
from deepcord.evaluation.results import Result, by_condition, by_graph, by_method, grouped
from deepcord.evaluation.schedules import (
    PARAMETERS,
    PHASES,
    mean_schedule,
    phase_figure,
    phase_means,
    schedule_figure,
)
from deepcord.evaluation.scores import CENSORED, Results, Score, score_tables
from deepcord.evaluation.settings import Settings
from deepcord.evaluation.shipping import shipping_tables
from deepcord.evaluation.table import Table

Items = Iterator[Table | tuple[str, Figure]]

_FINISHED = "Mean over the seeds that did not diverge."
_PAPER_ROUNDS = 100


def cost(results: Results, settings: Settings) -> Items:
    title = f"Cost after {settings.rounds} rounds"
    yield from score_tables(Score(title, lambda r: r.cost, ".7g", _FINISHED, "cost"), results)


def gap(results: Results, settings: Settings) -> Items:
    note = "Mean over the seeds. A diverged or failed run counts as gap 1, and n/a is left out."
    score = Score(f"Gap after {settings.rounds} rounds", lambda r: r.gaps[-1], ".1e", note)
    yield from score_tables(score, results)
    rounds = np.arange(settings.rounds + 1)
    if panels := {
        condition: {
            label: Curve(rounds, np.exp(_log_means(runs, lambda r: r.gaps).mean(axis=0)))
            for label, runs in by_method(group).items()
        }
        for condition, group in by_condition(_applying(results)).items()
    }:
        yield "gap", line_panels(panels, "round", "gap (geometric mean)", log_y=True)


def rounds(results: Results, settings: Settings) -> Items:
    title = f"Rounds to gap {settings.target_gap:g}"
    score = Score(title, lambda r: r.rounds_spent, ".0f", CENSORED, censored=True)
    yield from score_tables(score, results, within=min(settings.target_rounds, settings.rounds))


def traffic(results: Results, settings: Settings) -> Items:
    title = f"Bytes to gap {settings.target_gap:g}"
    score = Score(title, lambda r: r.bytes_spent, ".2e", CENSORED, censored=True)
    yield from score_tables(score, results)


def time(results: Results, settings: Settings) -> Items:
    note = (
        f"The whole team in one process on {settings.threads} thread(s), with the simulated "
        "network and the scoring of each round. The paper used other hardware."
    )
    score = Score("Milliseconds a round", lambda r: r.milliseconds, ".1f", note, "time")
    yield from score_tables(score, results)


def trajectory(results: Results, settings: Settings) -> Items:
    known = [run for run in results if run.case.instance.graph.ground_truth is not None]
    note = f"RMSE against the ground truth after rigid alignment. {_FINISHED}"
    score = Score("Trajectory error (m)", lambda r: r.trajectory_error, ".4g", note)
    yield from score_tables(score, known)


def maps(results: Results, settings: Settings) -> Items:
    known = [run for run in results if run.case.instance.central is not None]
    note = f"Simulated points, against the central solution's map. {_FINISHED}"
    for index, name in enumerate(("accuracy", "completion", "Chamfer distance")):
        value = partial(_map_distance, index)
        yield from score_tables(Score(f"Map {name} (m)", value, ".3g", note, spread=True), known)


def profile(results: Results, settings: Settings) -> Items:
    panels, rows = {}, []
    horizons = sorted({min(_PAPER_ROUNDS, settings.rounds), settings.rounds})
    for condition, group in by_condition(_applying(results)).items():
        methods = by_method(group)
        panels[condition] = profiles = {
            label: performance_profile([run.gaps for run in runs], settings.profile_gap)
            for label, runs in methods.items()
        }
        for label, curve in profiles.items():
            shares = [*(profile_area(curve, horizon) for horizon in horizons), curve[-1]]
            rows.append([condition, label, str(len(methods[label])), *map("{:.3f}".format, shares)])
    if panels:
        areas = [f"area to round {horizon}" for horizon in horizons]
        columns = ["condition", "method", "runs", *areas, "solved at the end"]
        note = "Area is the mean share of runs solved. A diverged run is never solved."
        yield Table(f"Performance profiles at gap {settings.profile_gap:g}", columns, rows, note)
        yield "profiles", profile_figure(panels, settings.profile_gap)


def schedule(results: Results, settings: Settings) -> Items:
    steered = [run for run in results if run.record.parameters is not None]
    for label, runs in by_method(steered).items():
        rows, schedules, delays = [], {}, {}
        for condition, group in by_condition(runs).items():
            histories = [run.record.parameters for run in group if run.finished]
            whole = [h for h in histories if h is not None and len(h) == settings.rounds]
            cells = ["-"] * len(PARAMETERS) * len(PHASES)
            if whole and settings.rounds >= len(PHASES):
                schedules[condition] = mean_schedule(whole)
                delays[group[0].case.condition.links.delay] = schedules[condition]
                cells = [f"{value:.3g}" for value in phase_means(schedules[condition]).T.flat]
            rows.append([condition, f"{len(whole)} of {len(group)}", *cells])
        columns = [f"{name.split()[-1]} {phase}" for name in PARAMETERS for phase in PHASES]
        note = (
            "Mean over robots, and over the runs that finished. A phase is a third of the rounds."
        )
        yield Table(f"Parameters of {label}", ["condition", "runs", *columns], rows, note)
        if schedules:
            yield f"schedule of {label}", schedule_figure(schedules)
        if len(delays) == len(schedules) > 1:
            yield f"phases of {label}", phase_figure(delays)


def robustness(results: Results, settings: Settings) -> Items:
    # The gap would flatter a worse start, since it divides by the cost of that start.
    note = f"(cost - optimum) / optimum, which a worse start does not shrink. {_FINISHED}"
    yield from score_tables(Score("Excess cost", _excess, ".1e", note), results)
    finished = [run for run in results if _excess(run) is not None]
    if panels := _sweep(finished, "perturbation", lambda run: _excess(run) or GAP_FLOOR):
        labels = "perturbation of the start (m and rad)", "(cost - optimum) / optimum"
        yield "robustness", line_panels(panels, *labels, log_y=True)


def team_size(results: Results, settings: Settings) -> Items:
    recut = [run for run in _applying(results) if run.case.condition.robots]
    if panels := _sweep(recut, "robots", lambda run: max(run.rounds_spent, 1)):
        label = f"rounds to gap {settings.target_gap:g} (at most {settings.rounds})"
        yield "team size", line_panels(panels, "robots", label, log_x=True)


REPORTS: dict[str, Callable[[Results, Settings], Items]] = {
    "cost": cost,
    "gap": gap,
    "rounds": rounds,
    "bytes": traffic,
    "shipping": shipping_tables,
    "links": link_tables,
    "time": time,
    "trajectory": trajectory,
    "map": maps,
    "profile": profile,
    "schedule": schedule,
    "robustness": robustness,
    "team_size": team_size,
}


def _applying(results: Results) -> list[Result]:
    return [run for run in results if run.applies]


def _map_distance(index: int, run: Result) -> float | None:
    return run.map_distances[index]


def _excess(run: Result) -> float | None:
    optimum = run.case.instance.optimum
    return None if run.cost is None or optimum <= 0 else max(run.cost / optimum - 1, GAP_FLOOR)


def _log_means(results: Results, value: Callable[[Result], float | Array]) -> Array:
    """[graphs, ...] the logarithm of each graph's mean over its seeds."""
    graphs = by_graph(results).values()
    return np.log([np.mean(np.array([value(run) for run in seeds]), axis=0) for seeds in graphs])


def _sweep(
    results: Results, axis: str, value: Callable[[Result], float]
) -> dict[str, dict[str, Curve]]:
    """Geometric means along one field of the condition, in bands of one deviation over seeds."""

    def panel(case: Case) -> str:
        return str(replace(case.condition, **{axis: 0}))  # type: ignore[arg-type]

    def curve(runs: Sequence[Result]) -> Curve:
        points = dict(sorted(grouped(runs, lambda case: getattr(case.condition, axis)).items()))
        means = np.array([_log_means(point, value).mean() for point in points.values()])
        spreads = [
            np.mean([np.log([value(run) for run in seeds]).std() for seeds in by_graph(p).values()])
            for p in points.values()
        ]
        return Curve(
            list(points), np.exp(means), (np.exp(means - spreads), np.exp(means + spreads))
        )

    return {
        title: {label: curve(runs) for label, runs in by_method(group).items()}
        for title, group in grouped(results, panel).items()
    }
