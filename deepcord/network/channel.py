"""Reliable delivery of messages over one link that may lose and reorder packets."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from deepcord.network.messages import Envelope, Message, Receipt, Report
from deepcord.network.packets import Note

# Reports are large, so they are repeated less eagerly than the rest.
_REPORT_INTERVAL = 2


@dataclass
class _Unconfirmed:
    envelope: Envelope
    due: int = 0


class Channel:
    """Repeats each message until it is confirmed or replaced. In lockstep once is enough."""

    def __init__(self, lockstep: bool) -> None:
        self._lockstep = lockstep
        self._next_number = 0
        self._unconfirmed: dict[Hashable, _Unconfirmed] = {}
        self._received: list[int] = []

    def post(self, topic: Hashable, message: Message) -> None:
        """Queue a message, in place of any older one on the same topic."""
        self._unconfirmed[topic] = _Unconfirmed(Envelope(self._next_number, message))
        self._next_number += 1

    def open(self, notes: Sequence[Note]) -> list[Message]:
        """The messages among notes that have arrived. The same one may come more than once."""
        envelopes = [note for note in notes if isinstance(note, Envelope)]
        if not self._lockstep:
            self._received.extend(envelope.number for envelope in envelopes)
            confirmed = {n for note in notes if isinstance(note, Receipt) for n in note.numbers}
            self._unconfirmed = {
                topic: waiting
                for topic, waiting in self._unconfirmed.items()
                if waiting.envelope.number not in confirmed
            }
        return [envelope.message for envelope in envelopes]

    def flush(self, round_: int) -> list[Note]:
        """The notes for this round's packet."""
        notes: list[Note] = []
        for waiting in self._unconfirmed.values():
            if waiting.due <= round_:
                notes.append(waiting.envelope)
                large = isinstance(waiting.envelope.message, Report)
                waiting.due = round_ + (_REPORT_INTERVAL if large else 1)
        if self._lockstep:
            self._unconfirmed.clear()
        if self._received:
            notes.append(Receipt(tuple(set(self._received))))
            self._received.clear()
        return notes
