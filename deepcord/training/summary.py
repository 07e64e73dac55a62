"""What is printed at the end of a run, and at the end of a local sweep."""

import math
from collections.abc import Mapping

from deepcord.evaluation.table import Table
from deepcord.training.ledger import Verdict
from deepcord.training.run import Outcome
from deepcord.training.validation import Standing, mean_gap

_ADVICE = {
    Verdict.NO_BETTER: (
        "The policy never beat its untrained start on every kind of link. "
        "Train for longer, or change model.optimizer.lr."
    ),
    Verdict.DIVERGED: "Training diverged. Lower model.optimizer.lr.",
    Verdict.UNVALIDATED: "Nothing was validated, so the policy may be worse than its start.",
}


def gap_table(outcome: Outcome) -> Table | None:
    """The kept policy, or else the last one, beside the untrained one and the fixed schedule."""
    ledger = outcome.ledger
    if (shown := ledger.best or ledger.last) is None:
        return None
    rows = [
        [
            links,
            str(standing.problems),
            *map(_cell, (ledger.fixed[links], ledger.untrained[links], standing)),
            f"{standing.gap / ledger.fixed[links].gap:.2f}",
        ]
        for links, standing in shown.standings.items()
    ]
    columns = ["links", "graphs", "fixed schedule", "untrained", f"step {shown.steps}", "/ fixed"]
    stretch = ", times model.stretch" if outcome.stretched else ""
    return Table(f"Validation gap after {outcome.rounds} rounds{stretch}", columns, rows)


def closing_lines(outcome: Outcome, latest: str | None) -> list[str]:
    """The losses, the files and the verdict. `latest` is the file that a good run replaces."""
    lines = []
    if outcome.verdict is not Verdict.UNVALIDATED:
        before, after = outcome.loss_before, outcome.loss_after
        lines.append(f"validation loss: {before:.4g} before, {after:.4g} after")
    if outcome.checkpoint is not None:
        lines.append(f"checkpoint: {outcome.checkpoint}")
    lines += [f"policy: {path}" for path in outcome.policies]
    if outcome.verdict in _ADVICE:
        lines.append(_ADVICE[outcome.verdict] + (f" {latest} was left alone." if latest else ""))
    return lines


def ranking(trials: Mapping[str, Outcome]) -> Table:
    """Trials by name, the lowest mean gap first and those that diverged last."""

    def gap_of(outcome: Outcome) -> float:
        best = outcome.ledger.best
        lost = best is None or outcome.verdict is Verdict.DIVERGED
        return math.inf if best is None or lost else mean_gap(best.standings)

    links = list(dict.fromkeys(name for each in trials.values() for name in each.ledger.fixed))
    rows = []
    for name, outcome in sorted(trials.items(), key=lambda trial: gap_of(trial[1])):
        ledger = outcome.ledger
        standings = {} if ledger.best is None else ledger.best.standings
        ratios = [
            f"{standings[kind].gap / ledger.fixed[kind].gap:.2f}" if kind in standings else ""
            for kind in links
        ]
        gap = f"{gap_of(outcome):.2e}" if math.isfinite(gap_of(outcome)) else ""
        rows.append([name, gap, *ratios, outcome.verdict.value])
    columns = ["trial", "gap", *(f"{kind} / fixed" for kind in links), "verdict"]
    return Table("Trials, the best first", columns, rows)


def _cell(standing: Standing) -> str:
    return f"{standing.gap:.2e}" + (f" ({standing.diverged} diverged)" if standing.diverged else "")
