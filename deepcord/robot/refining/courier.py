"""Keeps a robot in the session that its records name, and carries the datagrams of all sessions."""

from collections import deque

from deepcord.network.wire import Header, PacketError, require
from deepcord.network.wire.header import MOST_HOPS
from deepcord.robot.records.exchange import Exchange
from deepcord.robot.records.packets import Relayed
from deepcord.robot.records.port import MOST_RELAYED
from deepcord.robot.records.store import RecordStore
from deepcord.robot.refining.session import Session
from deepcord.robot.refining.snapshot import Snapshot, routes_of

# A peer that is in contact and silent for so long is not in the session.
_SILENT_PATIENCES = 2


class Courier:
    """Datagrams go by a shortest way over mutual contacts.

    Attributes:
        session: the one that the robot is in, if any.
        carried: the bytes of all datagrams that it has sent, its own and those of others.
    """

    def __init__(self, records: RecordStore, exchange: Exchange) -> None:
        self._records, self._exchange = records, exchange
        self.session: Session | None = None
        self._routes, self._routed = dict[int, int](), b""
        # A peer may begin a session a moment before this robot does.
        self._early = deque[Relayed](maxlen=MOST_RELAYED)
        self.carried = 0

    @property
    def is_congested(self) -> bool:
        """Whether a datagram of the session is still waiting for its port."""
        return self.session is not None and any(map(self._is_congested, self.session.links))

    def join(self, snapshot: Snapshot, lockstep: bool) -> Session:
        exchange, group = self._exchange, self._records.codec.group
        self.session = Session(
            snapshot, group, lockstep=lockstep, mtu=exchange.channel_mtu, now=exchange.elapsed
        )
        return self.session

    def leave_unless_in(self, snapshot: Snapshot | None, patience: float) -> bool:
        """Leave a session that is not this snapshot's, or has stalled.

        True if the records could name it again. Peers may not have noticed, so the robot must then
        say anew that it is ready, which makes all start again.
        """
        if (session := self.session) is None:
            return False
        named = snapshot is not None and snapshot.session == session.name
        if named and session.silence(self._exchange.elapsed) <= _SILENT_PATIENCES * patience:
            return False
        self.session, began = None, session.snapshot
        return all(self._records.ready(each) == began.ready.get(each) for each in began.members)

    def deliver(self) -> None:
        """Hand the session what has come for it, and pass on what is for others."""
        records, session = self._records, self.session
        if self._routed != records.digest:
            self._routes, self._routed = routes_of(records), records.digest
        arrived = self._exchange.collect()
        if session is not None and self._early and self._early[-1].header.session == session.name:
            arrived[:0] = [self._early.popleft() for _ in range(len(self._early))]
        for header, data, _ in arrived:
            if header.destination != records.owner:
                self._send(Relayed(header._replace(hops=header.hops + 1), data))
            elif session is not None and header.session == session.name:
                self._hand_over(session, header, data)
            else:
                self._early.append(Relayed(header, data))

    def dispatch(self) -> None:
        """Send what the session has for its peers."""
        if (session := self.session) is None:
            return
        owner, now = self._records.owner, self._exchange.elapsed
        for peer, link in session.links.items():
            port = self._exchange.port_to(self._routes.get(peer, peer))
            link.channel.thin = link.lockstep or (port is not None and port.throttle.is_limited)
            for datagram, of_round in () if self._is_congested(peer) else link.flush(now):
                way = session.name, owner, peer, peer
                header = Header(*way, datagram.sequence, 0, link.is_waiting)
                self._send(Relayed(header, datagram.encode(), of_round))

    def _hand_over(self, session: Session, header: Header, data: bytes) -> None:
        try:
            require(header.origin in session.snapshot.peers)
            if (link := session.links.get(header.origin)) is not None:
                link.receive(header, data, session.round, self._exchange.elapsed)
        except PacketError as error:
            self._exchange.dropped[error.fault] += 1

    def _is_congested(self, peer: int) -> bool:
        return any(port.is_congested(peer) for port in self._exchange.ports.values())

    def _send(self, part: Relayed) -> None:
        via = self._routes.get(part.header.destination)
        if via and (port := self._exchange.port_to(via)) and part.header.hops <= MOST_HOPS:
            port.relay(part._replace(header=part.header._replace(via=via)))
            self.carried += part.size
