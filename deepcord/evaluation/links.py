"""One table of the rounds and bytes that each method takes on each kind of link."""

from collections.abc import Iterator
from dataclasses import replace

from deepcord.evaluation.results import Result, by_condition, by_method
from deepcord.evaluation.scores import CENSORED, Results, Score
from deepcord.evaluation.settings import Settings
from deepcord.evaluation.table import Table


def link_tables(results: Results, settings: Settings) -> Iterator[Table]:
    targets = [gap for gap in (settings.target_gap, settings.stop_gap) if gap is not None]
    scores = [
        Score("rounds", lambda run: run.rounds_spent, ".1f", "", censored=True),
        Score("kB", _kilobytes, ",.0f", "", censored=True),
    ]
    columns = [f"{score.title} to {gap:g}" for score in scores for gap in targets]
    rows = []
    for condition, group in by_condition(results).items():
        for label, runs in by_method(group).items():
            aimed = [[replace(run, target_gap=gap) for run in runs] for gap in targets]
            rows.append([condition, label, *(s.summary(each) for s in scores for each in aimed)])
    note = f"Geometric means over the graphs, of the means over the seeds. {CENSORED}"
    yield Table("Rounds and bytes by kind of link", ["links", "method", *columns], rows, note)


def _kilobytes(run: Result) -> float | None:
    return None if run.bytes_spent is None else run.bytes_spent / 1e3
