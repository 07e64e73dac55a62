"""Carries one robot's packets over Zenoh, without ever making the robot wait."""

import json
import threading
from collections import deque
from contextlib import suppress
from typing import Any

from deepcord.deployment.endpoints import Seat, as_client, endpoints, explained, import_zenoh
from deepcord.deployment.share import Share
from deepcord.errors import InputError

_MOST_RECEIVED, _MOST_UNSENT = 2**14, 2**10
_LOOKOUT_SECONDS, _FAREWELL_SECONDS = 0.2, 2.0


class Transport:
    """Each robot subscribes to the key deepcord/<team>/<its number>, and shows that it is alive.

    Attributes:
        other_teams: the ids of other teams whose robots have been seen.
    """

    def __init__(self, share: Share | Seat, config: Any) -> None:
        self._share, self._config, self._zenoh = share, config, import_zenoh()
        self._queue: deque[bytes] = deque(maxlen=_MOST_RECEIVED)
        self._arrived, self._closing = threading.Event(), threading.Event()
        self.other_teams: set[str] = set()
        try:
            self._direct = _Station(share, self._zenoh.open(config))
        except self._zenoh.ZError as error:
            raise InputError(
                f"Zenoh cannot start: {explained(error)}. Check the endpoints and certificates."
            ) from None
        session = self._direct.session
        self._subscribers = [
            session.declare_subscriber(_key(share, share.robot), self._queued),
            session.liveliness().declare_subscriber("deepcord/*/*", self._noticed, history=True),
        ]
        self._routed: _Station | None = None
        self._outlets = {peer: _Outlet(self, peer) for peer in share.neighbours}
        self._lookout = threading.Thread(target=self._look_for_a_router, daemon=True)
        self._lookout.start()

    def send(self, robot: int, packet: bytes) -> None:
        self._outlets[robot].add(packet)

    def poll(self, timeout: float) -> list[bytes]:
        """What has arrived, after waiting up to `timeout` seconds for anything to."""
        self._arrived.wait(timeout)
        self._arrived.clear()
        return [self._queue.popleft() for _ in range(len(self._queue))]

    def put(self, robot: int, packet: bytes) -> None:
        """Hand a packet to Zenoh, which blocks while the link is congested."""
        direct, routed = self._direct, self._routed
        # Zenoh does not say which robot a peer is, so with some of each the packet goes both ways.
        if routed is None or direct.session.info.peers_zid():
            direct.publishers[robot].put(packet)
        if routed is not None:
            routed.publishers[robot].put(packet)

    def close(self) -> None:
        self._closing.set()
        self._lookout.join()
        for outlet in self._outlets.values():
            outlet.close()
        for subscriber in self._subscribers:
            subscriber.undeclare()
        for station in filter(None, (self._routed, self._direct)):
            station.session.close()

    def _queued(self, sample: Any) -> None:
        self._queue.append(sample.payload.to_bytes())
        self._arrived.set()

    def _noticed(self, sample: Any) -> None:
        self.other_teams |= {str(sample.key_expr).split("/")[1]} - {self._share.team}

    def _look_for_a_router(self) -> None:
        """A router forwards nothing from peer to peer, so the robot also joins it as a client."""
        if json.loads(self._config.get_json("mode")) != "peer":
            return
        while not self._closing.wait(_LOOKOUT_SECONDS):
            found = self._direct.session.info.routers_zid()
            for endpoint in endpoints(self._config, "connect") if found else ():
                with suppress(self._zenoh.ZError):
                    session = self._zenoh.open(as_client(self._config, endpoint))
                    if session.info.routers_zid():
                        self._routed = _Station(self._share, session)
                        return
                    session.close()


class _Station:
    """A session, with a publisher for each neighbour."""

    def __init__(self, share: Share | Seat, session: Any) -> None:
        self.session = session
        options = {"congestion_control": import_zenoh().CongestionControl.DROP, "express": True}
        self.publishers = {
            peer: session.declare_publisher(_key(share, peer), **options)
            for peer in share.neighbours
        }
        self._token = session.liveliness().declare_token(_key(share, share.robot))


class _Outlet:
    """A thread for one neighbour. When that falls behind the oldest packets go, as if lost."""

    def __init__(self, transport: Transport, robot: int) -> None:
        self._unsent: deque[bytes] = deque(maxlen=_MOST_UNSENT)
        self._changed, self._open = threading.Condition(), True
        self._thread = threading.Thread(target=self._pump, args=(transport, robot), daemon=True)
        self._thread.start()

    def add(self, packet: bytes) -> None:
        with self._changed:
            self._unsent.append(packet)
            self._changed.notify()

    def close(self) -> None:
        """The last packets say that the robot has stopped, so they get a moment to leave."""
        with self._changed:
            self._open = False
            self._changed.notify()
        self._thread.join(_FAREWELL_SECONDS)

    def _pump(self, transport: Transport, robot: int) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._unsent or not self._open)
                if not self._unsent:
                    return
                packet = self._unsent.popleft()
            with suppress(import_zenoh().ZError):
                transport.put(robot, packet)


def _key(share: Share | Seat, robot: int) -> str:
    return f"deepcord/{share.team}/{robot}"
