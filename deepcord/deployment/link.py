"""One robot's end of its link to a neighbour: who is there, what is new, and what was sent."""

from collections import deque

from deepcord.deployment.wire import Body, Fault, Flag, Header, Layout, decode_body
from deepcord.deployment.wire.fields import require

NOBODY = bytes(3)
_WINDOW, _INBOX, _LIVES_IN_FLIGHT = 1024, 64, 4
_MOST_LEAP, _MOST_STAMP = 2**21, 2**30
_LASTING = Flag.FINISHED | Flag.CONVERGED | Flag.LEAVING | Flag.GAVE_UP


def following(incarnation: bytes, lives: int = 1) -> bytes:
    """A robot that begins again without a restart counts up, so late packets can be told apart."""
    return ((int.from_bytes(incarnation) - 1 + lives) % (2**24 - 1) + 1).to_bytes(3)


class Link:
    """A packet counts only if it echoes this robot's incarnation, so no recording of an earlier
    run does. Within a run, sequence numbers catch repeats.

    Attributes:
        incarnation: the neighbour's, or NOBODY until it has answered.
        heard: the time of its last packet.
        stamp: the latest round that it has named.
        resumes: it has no packets for rounds before this one.
        ending: the flags by which it has said that it stopped.
        spread: how far it knows the verdict to have spread, as in `Header.epoch`.
        quiet_steps: this robot's steps since the last that had a body from it.
        sent: by round, the epochs and bodies that it may still ask for.
    """

    def __init__(self, identity: Header, layout: Layout) -> None:
        """`identity` has the fields that all outgoing headers share."""
        self._identity, self._layout = identity, layout
        self._sequence = 0
        self._retired: set[bytes] = set()
        self.heard = -float("inf")
        self.sent: dict[int, tuple[int, bytes]] = {}
        self._meet(NOBODY)

    def _meet(self, incarnation: bytes) -> None:
        self.incarnation = incarnation
        self.stamp = self.resumes = self.quiet_steps = self.spread = 0
        self.ending = Flag.NONE
        self.inbox: deque[Body] = deque(maxlen=_INBOX)
        # Bit k says that the packet numbered `_newest - k` has come.
        self._newest = self._seen = 0

    def wrap(
        self, flags: Flag, stamp: int, epoch: int = 0, body: bytes = b"", echo: bytes | None = None
    ) -> bytes:
        self._sequence += 1
        own = self._identity
        route = own.team, own.sender, own.receiver, own.incarnation, echo or self.incarnation
        return Header(flags, *route, self._sequence, stamp, epoch).before(body)

    def accept(self, header: Header, data: bytes, round_: int) -> bool:
        """Take in a packet, or raise `PacketError` and change nothing.

        False for a beacon from a neighbour that has yet to learn this robot's incarnation.
        """
        known = header.incarnation == self.incarnation
        require(header.incarnation != NOBODY)
        require(header.incarnation not in self._retired, Fault.REPLAYED)
        require(not known or self._unseen(header.sequence), Fault.REPLAYED)
        if header.echo != self._identity.incarnation:
            require(Flag.BODY not in header.flags and header.echo == NOBODY, Fault.REPLAYED)
            return False
        require(header.stamp <= min(round_ + _MOST_LEAP, _MOST_STAMP))
        body = None
        if Flag.BODY in header.flags:
            body = decode_body(data, self._layout, header.stamp, header.epoch)
        if not known:
            earlier = (
                following(header.incarnation, -lives) for lives in range(1, _LIVES_IN_FLIGHT)
            )
            self._retired |= {self.incarnation, *earlier}
            self._meet(header.incarnation)
        self._record(header.sequence)
        self.stamp, self.ending = (
            max(self.stamp, header.stamp),
            self.ending | header.flags & _LASTING,
        )
        if Flag.CONVERGED in header.flags:
            self.spread = max(self.spread, 1 if body is not None else header.epoch)
        if Flag.SKIPPED in header.flags:
            self.resumes = max(self.resumes, header.stamp)
        if body is not None:
            self.inbox.append(body)
        return True

    def take(self, until: float) -> list[Body]:
        """Remove the bodies of rounds up to `until` from the inbox."""
        due = [body for body in self.inbox if body.stamp <= until]
        self.inbox = deque((body for body in self.inbox if body.stamp > until), _INBOX)
        self.quiet_steps = 0 if due else self.quiet_steps + 1
        return due

    def _unseen(self, sequence: int) -> bool:
        age = self._newest - sequence
        return age < 0 or (age < _WINDOW and not self._seen >> age & 1)

    def _record(self, sequence: int) -> None:
        if sequence > self._newest:
            self._seen = (self._seen << min(sequence - self._newest, _WINDOW)) % 2**_WINDOW
            self._newest = sequence
        self._seen |= 1 << (self._newest - sequence)
