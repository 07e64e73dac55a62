"""What is printed at the end of a run, and at the end of a local sweep."""

import math

from deepcord.evaluation.table import Table
from deepcord.training.ledger import Verdict
from deepcord.training.run import Outcome
from deepcord.training.validation import Standing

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
