"""What is printed at the end of a run, and at the end of a local sweep."""

import math

from deepcord.evaluation.table import Table
from deepcord.training.ledger import Verdict
from deepcord.training.run import Outcome
from deepcord.training.validation import Standing

_ADVICE = {
    Verdict.NO_BETTER: (
        "The {trained} never beat its untrained start on every kind of {rows}. "
        "Train for longer, or change model.optimizer.lr."
    ),
    Verdict.DIVERGED: "Training diverged. Lower model.optimizer.lr.",
    Verdict.UNVALIDATED: "Nothing was validated, so the {trained} may be worse than its start.",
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
    title, kind, rival, _ = outcome.headings
    columns = [kind, "graphs", rival, "untrained", f"step {shown.steps}", f"/ {rival.split()[0]}"]
    return Table(title, columns, rows)


def closing_lines(outcome: Outcome, latest: str | None) -> list[str]:
    """The losses, the files and the verdict. `latest` is the file that a good run replaces."""
    lines = []
    if outcome.verdict is not Verdict.UNVALIDATED:
        before, after = outcome.loss_before, outcome.loss_after
        lines.append(f"validation loss: {before:.4g} before, {after:.4g} after")
    if outcome.checkpoint is not None:
        lines.append(f"checkpoint: {outcome.checkpoint}")
    lines += [f"{outcome.headings.trained}: {path}" for path in outcome.policies]
    if outcome.verdict in _ADVICE:
        advice = _ADVICE[outcome.verdict].format(**outcome.headings._asdict())
        lines.append(advice + (f" {latest} was left alone." if latest else ""))
    return lines


def ranking_row(outcome: Outcome) -> dict[str, str]:
    """A trial's cells in the ranking of a sweep, by column."""
    ledger = outcome.ledger
    standings = {} if ledger.best is None else ledger.best.standings
    return {
        "gap": f"{outcome.gap:.2e}" if math.isfinite(outcome.gap) else "",
        **{f"{x} / fixed": f"{y.gap / ledger.fixed[x].gap:.2f}" for x, y in standings.items()},
        "verdict": outcome.verdict.value,
    }


def _cell(standing: Standing) -> str:
    return f"{standing.gap:.2e}" + (f" ({standing.diverged} diverged)" if standing.diverged else "")
