"""Tables of one score, with a row for each graph and a column for each method."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from deepcord.evaluation.metrics import geometric_mean
from deepcord.evaluation.paper import published
from deepcord.evaluation.results import Result, by_condition, by_graph, by_method
from deepcord.evaluation.table import Table

Results = Sequence[Result]

CENSORED = "A run that never gets there counts with all that it spent, and > marks such a bound."


@dataclass(frozen=True)
class Score:
    """How to tabulate one number of a run.

    Attributes:
        paper: the score's name in `paper.yaml`.
        censored: whether a run that misses the target gap gives only a lower bound.
        spread: whether to show the standard deviation over the seeds.
    """

    title: str
    value: Callable[[Result], float | None]
    style: str
    note: str
    paper: str = ""
    censored: bool = False
    spread: bool = False

    def values(self, results: Results) -> list[float]:
        scored = (self.value(result) for result in results if result.applies)
        return [value for value in scored if value is not None]

    def cell(self, seeds: Results) -> str:
        """The mean over the seeds, with its marks and the paper's figure."""
        if not any(result.applies for result in seeds):
            return "n/a"
        parts = []
        if values := self.values(seeds):
            parts.append(self._text(float(np.mean(values)), seeds))
        if self.spread and len(values) > 1 and np.isfinite(values).all():
            parts.append(f"± {np.std(values, ddof=1):.2g}")
        parts += _mishaps(seeds)
        if (figure := published(seeds[0].case, self.paper)) is not None:
            parts.append(f"[{figure:g}]" if math.isfinite(figure) else "[diverged]")
        return " ".join(parts) or "-"

    def summary(self, results: Results) -> str:
        """The geometric mean over the graphs that have a value, and how many those are."""
        graphs = by_graph(results)
        means = [np.mean(values) for seeds in graphs.values() if (values := self.values(seeds))]
        parts = [self._text(geometric_mean(means), results)] if means else []
        if 0 < len(means) < len(graphs):
            parts.append(f"on {len(means)} of {len(graphs)}")
        return " ".join([*parts, *_mishaps(results)]) or ("n/a" if results else "-")

    def _text(self, value: float, results: Results) -> str:
        missed = self.censored and any(run.applies and run.reached is None for run in results)
        return f"{'>' if missed else ''}{value:{self.style}}"


def score_tables(score: Score, results: Results, within: int | None = None) -> Iterator[Table]:
    """A table for each condition, and one of their summaries if there are more than two.

    Args:
        within: add a row that counts the graphs on which every seed is at the target by this round.
    """
    conditions = by_condition(results)
    for condition, runs in conditions.items():
        methods, is_cost = by_method(runs), score.paper == "cost"
        rows = [
            [name, *([f"{row[0].case.instance.optimum:.7g}"] if is_cost else [])]
            + [score.cell(seeds) for seeds in by_method(row).values()]
            for name, row in by_graph(runs).items()
        ]
        if not is_cost:
            rows.append(["geometric mean", *map(score.summary, methods.values())])
        if within is not None:
            rows.append([f"within {within}", *(_count(m, within) for m in methods.values())])
        note = score.note
        if any(published(run.case, score.paper) is not None for run in runs):
            note += " The paper's figures are in brackets."
        columns = ["graph", *(["optimum"] if is_cost else []), *methods]
        yield Table(f"{score.title}: {condition}", columns, rows, note)
    if len(conditions) > 2 and score.paper != "cost":
        labels = list(by_method(results))
        rows = [
            [condition, *(score.summary(by_method(runs).get(label, [])) for label in labels)]
            for condition, runs in conditions.items()
        ]
        yield Table(f"{score.title}: geometric means", ["condition", *labels], rows, score.note)


def _mishaps(results: Results) -> list[str]:
    counts = Counter(run.record.outcome for run in results if run.applies and not run.finished)
    return [f"({outcome} {count}/{len(results)})" for outcome, count in counts.items()]


def _count(results: Results, within: int) -> str:
    graphs = by_graph(results).values()
    met = (all(run.reached is not None and run.reached <= within for run in g) for g in graphs)
    return f"{sum(met)} of {len(graphs)}"
