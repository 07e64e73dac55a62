"""Runs one agent to its end, over a transport."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from deepcord.deployment.agent import Agent
from deepcord.deployment.transport import Transport
from deepcord.errors import InputError

_IDLE_SECONDS = 0.005


def drive(
    agent: Agent,
    transport: Transport,
    stopping: Callable[[], bool],
    watch: Callable[[], None],
    folder: Path,
) -> None:
    """Run until the agent is done, and save it. `watch` is called after each of its updates."""
    busy, tried, saved = True, False, False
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
        if agent.status is not None and not tried:
            tried = True
            # The neighbours still need this robot, so a full disk is reported only afterwards.
            with suppress(OSError, InputError):
                agent.save(folder)
                saved = True
    if not saved:
        agent.save(folder)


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
