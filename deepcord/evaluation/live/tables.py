"""The tables of `evaluation=live`."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from deepcord.evaluation.live import finished
from deepcord.evaluation.live.baselines import BASELINES, Baseline
from deepcord.evaluation.live.collecting import collected
from deepcord.evaluation.live.footprint import Footprint, RecordedTeam, gossip_footprint
from deepcord.evaluation.parts import Experiment, tables_of
from deepcord.evaluation.settings import Live, Settings, check_names
from deepcord.evaluation.suite import Note, suite_graphs, team_logs
from deepcord.evaluation.table import Rows, Table, table_of
from deepcord.graph.marginals import Covariances
from deepcord.io import load
from deepcord.replay import Log, Playback, Radio, RobotTeam, play, read_log
from deepcord.replay.protocol import REUNION_TICKS, TICK
from deepcord.solvers.central import reference_optimum
from deepcord.synthetic.missions import mission

# Whether each case keeps the outliers, and the priors.
CASES = {
    "clean": (False, True),
    "outliers": (True, True),
    "clean_no_priors": (False, False),
    "outliers_no_priors": (True, False),
}
_CASE_COLUMNS = ["running", "/ gossip", "final", "/ central", "kB/s", "core", "99%, ms"]
_OUTLIER_SHARE = 0.1


class _Experiment(Experiment[Live]):
    def logs(self) -> Iterator[Table]:
        references: dict[bool, Rows] = {CASES[case][1]: {} for case in self.options.cases}
        cases: dict[str, Rows] = {case: {} for case in self.options.cases}
        for name, log in self._logs():
            radio, rivals = Radio(reach=self.options.reach_for(name)), {}
            for priors, rows in references.items():
                clean = _variant(log, outliers=False, priors=priors)
                runs = [play(clean, Baseline(clean, kind), radio.reach) for kind in BASELINES]
                rows[name] = [*(run.running_error for run in runs), runs[-1].final_error]
                rivals[priors] = runs[1:]
                self.shown(name, rows[name])
            for case, rows in cases.items():
                outliers, priors = CASES[case]
                rows[name] = _case(log, radio, outliers, priors, *rivals[priors])
                self.shown(f"{name}, {case}", rows[name])
        columns = [*(f"running: {kind}" for kind in BASELINES), "final: central"]
        for priors, rows in references.items():
            title = "Baselines" if priors else "Baselines without priors"
            yield table_of(title, "log", columns, rows, "Errors in metres, without outliers.")
        note = (
            "Errors are in metres, and ratios are to the clean baselines with the same priors. "
            "Bytes and processor time are the busiest robot's, and 99% of all updates were as "
            "quick as stated."
        )
        for case, rows in cases.items():
            extra = ["covariance"] * (case == "clean") + ["recall", "precision"] * CASES[case][0]
            yield table_of(f"Live robots: {case}", "log", _CASE_COLUMNS + extra, rows, note)

    def collecting(self) -> Iterator[Table]:
        rows: Rows = {}
        for name, log in self._logs():
            radio = Radio(reach=self.options.reach_for(name))
            share, whole, distance = collected(log, radio)
            rows[name] = self.shown(name, [share, whole, 1e3 * distance])
        note = "Bytes are multiples of each packed pose in float32. The logs keep their outliers."
        columns = ["for collecting", "all bytes", "furthest pose, mm"]
        yield table_of("A station collects", "log", columns, rows, note, mean=False)

    def teams(self) -> Iterator[Table]:
        rows: Rows = {}
        for robots in self.options.team_sizes:
            log, radio = self._mission(robots, self.options.poses), Radio(reach=self.options.reach)
            sample = range(min(robots, self.options.sample))
            team, gossip = (
                RecordedTeam(log, radio, sample),
                Baseline(log, "gossip", incremental=False),
            )
            ours, theirs = (play(log, each, radio.reach) for each in (team, gossip))
            prints = [
                _mean([team.footprint(robot) for robot in sample]),
                _mean([gossip_footprint(log, gossip.arrivals[robot]) for robot in sample]),
            ]
            sent = np.mean([robot.bytes_sent for robot in team.robots]), gossip.bytes_sent.mean()
            rows[str(robots)] = [
                *(count / 1e3 for count in sent),
                *(each.seconds for each in prints),
                *(each.memory / 1e6 for each in prints),
                ours.running_error,
                theirs.running_error,
                ours.running_error / theirs.running_error,
            ]
            self.shown(f"{robots} robots", rows[str(robots)])
        measures = ("kB", "seconds", "MB", "running error")
        columns = [name + side for name in measures for side in ("", ", gossip")]
        note = (
            f"For each robot, with {self.options.poses} poses. Time and memory are means of the "
            f"first {self.options.sample}, each run again by itself."
        )
        yield table_of("Team size", "robots", [*columns, "ratio"], rows, note, mean=False)

    def length(self) -> Iterator[Table]:
        rows: Rows = {}
        robots, radio = self.options.team_sizes[0], Radio(reach=self.options.reach)
        for poses in (self.options.poses, self.options.longer * self.options.poses):
            log = self._mission(robots, poses)
            run = play(log, team := RecordedTeam(log, radio, [0]), radio.reach)
            (seconds, memory), sent = team.footprint(0), team.robots[0].bytes_sent
            rows[f"{poses:,}"] = [sent / 1e3, seconds, memory / 1e6, run.running_error]
            self.shown(f"{poses} poses", rows[f"{poses:,}"])
        short, long = rows.values()
        rows["ratio"] = np.divide(long, short).tolist()
        columns, note = ["kB", "seconds", "MB", "running error"], f"The first of {robots} robots."
        yield table_of("Mission length", "poses a robot", columns, rows, note, mean=False)

    def efforts(self) -> Iterator[Table]:
        robots, radio = self.options.team_sizes[0], Radio(reach=self.options.reach)
        log = self._mission(robots, self.options.poses, _OUTLIER_SHARE)
        clean = log.only(~log.outliers)
        gossip = play(clean, Baseline(clean, "gossip"), radio.reach)
        rows: Rows = {}
        for effort in self.options.efforts:
            team = RobotTeam(log, radio, effort=effort)
            run = play(log, team, radio.reach)
            ratios = run.running_error / gossip.running_error, run.final_error / gossip.final_error
            rows[f"{effort:g}"] = [*ratios, team.seconds.mean()]
            self.shown(f"effort {effort:g}", rows[f"{effort:g}"])
        note = (
            f"{robots} robots with {self.options.poses} poses each, of whose closures "
            f"{_OUTLIER_SHARE:.0%} are false. Gossip is spared those."
        )
        columns = ["running / gossip", "final / gossip", "seconds a robot"]
        yield table_of("Effort", "effort", columns, rows, note, mean=False)

    def finished(self) -> Iterator[Table]:
        settings, rows, driven = self.settings, [], []
        named = [
            (name, graph, settings.default_robots)
            for name, graph in suite_graphs(settings, self.note)[0]
            if graph.node_count <= (settings.max_poses or graph.node_count)
        ]
        for name, robots in self.options.also.items() if settings.data_dir else ():
            path = Path(settings.data_dir or "", name)
            if path.is_file() and (not settings.graphs or path.stem in settings.graphs):
                named.append((path.stem, graph := load(path), robots))
                driven.append([path.stem, *finished.driven(graph, robots)])
        for name, graph, robots in named:
            rows.append([name, *finished.compared(graph, robots)])
            self.progress(" ".join(rows[-1]))
        note = (
            "Robots are given everything at once, and agents' rounds are simulated, both without "
            "loss. Excess is (cost - optimum) / optimum. Bytes and seconds are the team's sums."
        )
        yield Table("Finished graphs", ["graph", *finished.COLUMNS], rows, note)
        note = "Each robot gets a pose in every tick. The cost is that of the edges given so far."
        yield Table("A pose at a time", ["graph", *finished.DRIVEN_COLUMNS], driven, note)

    def _logs(self) -> Iterator[tuple[str, Log]]:
        settings, options = self.settings, self.options
        if not settings.data_dir:
            self.note("There is no DEEPCORD_DATA, so a generated mission stands in for the logs.")
            yield "generated", self._mission(options.team_sizes[0], options.poses, _OUTLIER_SHARE)
        for path in team_logs(settings):
            yield path.stem, read_log(path)

    def _mission(self, robots: int, poses: int, outliers: float = 0.0) -> Log:
        made = partial(mission, seed=self.settings.generated["seed"], outliers=outliers)
        return Log.of(*made(poses=robots * poses, robots=robots))


def live_tables(settings: Settings, options: Live, note: Note, progress: Note) -> list[Table]:
    of = _Experiment(settings, options, note, progress)
    check_names("live.cases", options.cases, CASES)
    return tables_of(
        "live.parts",
        options.parts,
        of.logs,
        of.teams,
        of.length,
        of.efforts,
        of.finished,
        of.collecting,
    )


def _variant(log: Log, outliers: bool, priors: bool) -> Log:
    return log.only((outliers | ~log.outliers) & (priors | ~log.graph.priors))


def _case(
    log: Log, radio: Radio, outliers: bool, priors: bool, gossip: Playback, central: Playback
) -> list[float]:
    log = _variant(log, outliers, priors)
    run = play(log, team := RobotTeam(log, radio), radio.reach)
    seconds = run.seconds + REUNION_TICKS * TICK
    row = [
        run.running_error,
        run.running_error / gossip.running_error,
        run.final_error,
        run.final_error / central.final_error,
        max(robot.bytes_sent for robot in team.robots) / seconds / 1e3,
        team.seconds.max() / seconds,
        1e3 * float(np.quantile(team.updates, 0.99)),
    ]
    if outliers:
        found = (team.rejected & log.outliers).sum()
        return [*row, found / max(log.outliers.sum(), 1), found / max(team.rejected.sum(), 1)]
    return [*row, _covariance_ratio(log, team)] if priors else row


def _covariance_ratio(log: Log, team: RobotTeam) -> float:
    """The trace of a newest pose's covariance over the central one, where it is furthest from 1."""
    start, (nodes, poses) = log.graph.group.identity(log.graph.node_count), team.estimates()
    start[nodes] = poses
    keys = [robot.newest_key or 0 for robot in team.robots]
    central = Covariances(log.graph, reference_optimum(log.graph, start)[0], keys)
    traces = zip(keys, (robot.covariance.trace() for robot in team.robots), strict=True)
    return max(
        (float(ours / central[key].trace()) for key, ours in traces), key=lambda r: r + 1 / r
    )


def _mean(prints: list[Footprint]) -> Footprint:
    return Footprint(*np.mean(prints, axis=0))
