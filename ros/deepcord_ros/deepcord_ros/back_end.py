"""`deepcord robot` as a child process, which is started again if it ends."""

import json
import os
import subprocess
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

_MOST_UNSENT = 100_000
# In seconds.
_PAUSE, _FAREWELL = 2.0, 30.0
# These would bring ROS's libraries into DeepCORD's environment.
_ROS_VARIABLES = ("PYTHONPATH", "PYTHONHOME", "LD_LIBRARY_PATH")


class BackEnd:
    """No call waits for the child. `on_event` is called from another thread.

    Attributes:
        trouble: why the child is not taking messages, if it is not.
    """

    def __init__(self, command: list[str], on_event: Callable[[dict[str, Any]], None]) -> None:
        self._command, self._on_event = command, on_event
        self._unsent: deque[bytes] = deque(maxlen=_MOST_UNSENT)
        self._has_lines, self._closing = threading.Event(), threading.Event()
        self._child: subprocess.Popen[bytes] | None = None
        self.trouble: str | None = "DeepCORD is starting."
        self._keeper = threading.Thread(target=self._keep_running, daemon=True)
        self._keeper.start()

    def send(self, line: dict[str, Any]) -> None:
        self._unsent.append(json.dumps(line).encode() + b"\n")
        self._has_lines.set()

    def close(self) -> None:
        self._closing.set()
        if self._child is not None:
            self._child.terminate()
        self._keeper.join(_FAREWELL)

    def _keep_running(self) -> None:
        while not self._closing.is_set():
            try:
                self.trouble = f"DeepCORD has ended with status {self._run()}. See the node's log."
            except OSError as error:
                self.trouble = f"cannot run {self._command[0]}: {error}. Set the parameter command."
            self._closing.wait(_PAUSE)

    def _run(self) -> int:
        environment = {k: v for k, v in os.environ.items() if k not in _ROS_VARIABLES}
        pipe, ended = subprocess.PIPE, threading.Event()
        # In a session of its own, so that Ctrl-C reaches it once, through `close`.
        child = self._child = subprocess.Popen(
            self._command, stdin=pipe, stdout=pipe, env=environment, start_new_session=True
        )
        assert child.stdout is not None
        for line in child.stdout:
            with suppress(ValueError):
                if (event := json.loads(line))["type"] == "ready":
                    self.trouble = None
                    threading.Thread(
                        target=self._feed, args=(child.stdin, ended), daemon=True
                    ).start()
                self._on_event(event)
        ended.set()
        return child.wait()

    def _feed(self, sink: IO[bytes], ended: threading.Event) -> None:
        with suppress(OSError), sink:
            while not ended.is_set():
                self._has_lines.wait(_PAUSE / 4)
                self._has_lines.clear()
                while self._unsent:
                    sink.write(self._unsent.popleft())
                sink.flush()
