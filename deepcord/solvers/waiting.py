"""The shape of a one-robot layer that keeps its inner solver waiting for news from neighbours."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

from deepcord.network import Note, Packets
from deepcord.network.router import patience
from deepcord.solvers.layer import Layer, LayerState

_MOST_UNREAD = 2**14


@dataclass(frozen=True, eq=False, kw_only=True)
class WaitingState(LayerState):
    """Until it is `running`, `inner` only lends the packets their layout.

    Attributes:
        since: the round in which the wait began.
        unread: the notes that are kept for `inner`, each with its link.
    """

    since: int
    running: bool = False
    unread: tuple[tuple[int, Note], ...] = ()

    def at_round(self, round_: int) -> Self:
        """Rounds that the clock skips do not count as waited."""
        skipped = max(round_ - self.round - 1, 0)
        return replace(super().at_round(round_), since=self.since + skipped)

    def keeping(self, notes: Iterable[tuple[int, Note]]) -> Self:
        """With these notes unread too. The oldest give way, so a wait takes bounded memory."""
        return replace(self, unread=(*self.unread, *notes)[-_MOST_UNREAD:])


AnyWaitingState = TypeVar("AnyWaitingState", bound=WaitingState)


@dataclass(frozen=True)
class Waiting(Layer[AnyWaitingState], Generic[AnyWaitingState]):
    """`lockstep` says that every packet arrives in the round that it is sent in."""

    lockstep: bool

    def send(self, state: AnyWaitingState) -> Packets:
        packets = self.inner.send(state.inner)
        return packets if state.running else replace(packets, notes={})

    def has_waited(self, state: WaitingState, patiences: int) -> bool:
        """For so many times the rounds after which a neighbour counts as silent."""
        return state.round - state.since >= patiences * patience(self.lockstep)
