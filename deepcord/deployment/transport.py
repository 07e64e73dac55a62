"""Carries one agent's packets over Zenoh, and runs the agent to its end."""

import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from deepcord.deployment.agent import Agent
from deepcord.deployment.endpoints import explained, import_zenoh
from deepcord.deployment.share import Share
from deepcord.errors import InputError

_IDLE_SECONDS, _MOST_QUEUED = 0.005, 1024


class Transport:
    """Each robot subscribes to the key deepcord/<team>/<its number>."""

    def __init__(self, share: Share, config: Any) -> None:
        zenoh = import_zenoh()
        self._queue: deque[bytes] = deque(maxlen=_MOST_QUEUED)
        self._arrived = threading.Event()
        try:
            self._session = zenoh.open(config)
        except zenoh.ZError as error:
            raise InputError(
                f"Zenoh cannot start: {explained(error)}. Check the endpoints and certificates."
            ) from None
        prefix = f"deepcord/{share.team}"
        self._subscriber = self._session.declare_subscriber(f"{prefix}/{share.robot}", self._queued)
        # A blocked link must not hold up the robot, and agents repeat what was lost.
        options = {"congestion_control": zenoh.CongestionControl.DROP, "express": True}
        self._publishers = {
            peer: self._session.declare_publisher(f"{prefix}/{peer}", **options)
            for peer in share.neighbours
        }

    def send(self, robot: int, packet: bytes) -> None:
        self._publishers[robot].put(packet)

    def poll(self, timeout: float) -> list[bytes]:
        """What has arrived, after waiting up to `timeout` seconds for anything to."""
        self._arrived.wait(timeout)
        self._arrived.clear()
        return [self._queue.popleft() for _ in range(len(self._queue))]

    def close(self) -> None:
        self._subscriber.undeclare()
        self._session.close()

    def _queued(self, sample: Any) -> None:
        self._queue.append(sample.payload.to_bytes())
        self._arrived.set()


def drive(
    agent: Agent,
    transport: Transport,
    stopping: Callable[[], bool],
    watch: Callable[[], None],
    folder: Path,
) -> None:
    """Run until the agent is done, and save it. `watch` is called after each of its updates."""
    busy, running = True, True
    while not agent.done:
        for packet in transport.poll(0 if busy else _IDLE_SECONDS):
            agent.receive(packet)
        if stopping():
            agent.stop()
        steps = agent.steps
        for robot, packet in agent.update():
            transport.send(robot, packet)
        busy = agent.steps > steps
        watch()
        # The checkpoint is gone by now, so the result must not wait for the neighbours.
        if running and agent.status is not None:
            agent.save(folder)
            running = False


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Whether Ctrl-C or SIGTERM has come. A second one has its usual effect."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    on_main = threading.current_thread() is threading.main_thread()
    usual = {number: signal.getsignal(number) for number in numbers if on_main}
    received: list[int] = []

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def note(number: int, _: object) -> None:
        received.append(number)
        restore()

    for number in usual:
        signal.signal(number, note)
    try:
        yield lambda: bool(received)
    finally:
        restore()
