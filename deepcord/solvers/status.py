"""Why a run ended."""

from enum import StrEnum


class Status(StrEnum):
    CONVERGED = "converged"
    ROUND_LIMIT = "round_limit"
    DIVERGED = "diverged"
    INCOMPLETE = "incomplete"
    INTERRUPTED = "interrupted"

    @property
    def advice(self) -> str:
        """What the status means, and what to do about it."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "Further rounds would lower the cost by less than the tolerance.",
    Status.ROUND_LIMIT: "The rounds ran out. More of them may lower the cost further.",
    Status.DIVERGED: "The cost grew out of bounds. Try the default solver, or a better start.",
    Status.INCOMPLETE: "Part of the team stayed out of reach. Restore it, and start again.",
    Status.INTERRUPTED: "The run was told to stop before it had converged.",
}
