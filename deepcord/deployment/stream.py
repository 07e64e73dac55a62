"""A live robot behind JSON lines: measurements in, and estimates out."""

import inspect
import json
import math
import os
import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, Queue
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from deepcord.deployment.bridge import Bridge
from deepcord.deployment.transport import Transport
from deepcord.errors import DeepCordError, InputError
from deepcord.io.keys import INDEX_BITS
from deepcord.robot import Robot, symbol
from deepcord.robot.keys import shown

STREAM_VERSION = 1
MOST_LINE_BYTES = 2**20
# These take Python's objects.
_UNSENDABLE = "add_factor", "add_gtsam"
TYPES = tuple(
    name[4:] for name in dir(Robot) if name.startswith("add_") and name not in _UNSENDABLE
)

Event = dict[str, Any]

_UPDATE_SECONDS, _LINES_AN_UPDATE = 0.05, 64


class Stream:
    """Answers every line with one event, but for a ROS message that it can use.

    Args:
        bridge: takes ROS messages, and has those to publish.
        watch: is called with the time at each estimate.
    """

    def __init__(
        self,
        robot: Robot,
        emit: Callable[[Event], None],
        bridge: Bridge | None = None,
        watch: Callable[[float], None] = lambda _: None,
    ) -> None:
        self.robot, self._emit, self._bridge, self._watch = robot, emit, bridge, watch
        self._lines, self._warned = 0, list[str]()
        self._requests: dict[str, Callable[..., None]] = {
            "map": self.map,
            "team": self._team,
            "backup": self._backup,
            "save": self._save,
            "retract": self._retract,
            "restart_odometry": self._restart_odometry,
            **({} if bridge is None else {"ros": self._ros}),
        }
        self._say("ready", format_version=STREAM_VERSION, robot=robot.name, **self._count())

    def take(self, line: bytes) -> None:
        self._lines += 1
        if not line.strip():
            return
        try:
            fields = _parsed(line)
            if (kind := fields.pop("type", None)) in TYPES:
                keys = {name: _key(x) for name, x in fields.items() if name.startswith("key")}
                self._accept(number=_call(getattr(self.robot, f"add_{kind}"), kind, fields | keys))
            elif kind in [*self._requests]:
                _call(self._requests[kind], kind, fields)
            else:
                known = ", ".join([*TYPES, *self._requests])
                raise InputError(f"type must be one of {known}, not {kind!r}.")
        except (DeepCordError, OSError) as error:
            if self._bridge is not None:
                self._bridge.note([str(error)])
            self._say("refused", line=self._lines, error=str(error))

    def estimate(self, now: float) -> None:
        robot, warnings = self.robot, self.robot.warnings
        for warning in (each for each in warnings if each not in self._warned):
            self._say("warning", message=warning)
        self._warned = warnings
        self._watch(now)
        for kind, fields in () if self._bridge is None else self._bridge.outputs(now):
            self._say("ros", publish=kind, fields=fields)
        if robot.newest_key is not None and self._bridge is None:
            self._say(
                "estimate",
                key=shown(robot.newest_key),
                pose=robot.newest_pose.tolist(),
                odometry_to_team=robot.odometry_to_team.tolist(),
                covariance=robot.covariance.nan_to_num(1e300, 1e300, -1e300).tolist(),
                aligned=robot.aligned,
                heard_ago={name: now - time for name, time in robot.last_heard.items()},
                settled=robot.settled,
            )

    def map(self) -> None:
        robot = self.robot
        self._say(
            "map",
            keys=[*map(shown, robot.keys.tolist())],
            stamps=_stamps(robot.stamps),
            poses=robot.poses.tolist(),
            landmark_keys=[*map(shown, robot.landmark_keys.tolist())],
            landmarks=robot.landmarks.tolist(),
            rejected=robot.rejected,
            bytes_sent=robot.bytes_sent,
        )

    def _team(self) -> None:
        robot = self.robot
        keys, stamps = [*map(shown, robot.team_keys.tolist())], _stamps(robot.team_stamps)
        self._say("team", keys=keys, stamps=stamps, poses=robot.team_poses.tolist())

    def _backup(self, path: object) -> None:
        self.robot.backup(_path(path))
        self._say("backup", line=self._lines, path=path, **self._count())

    def _save(self, path: object) -> None:
        self.robot.save(_path(path))
        self._say("saved", line=self._lines, path=path)

    def _retract(self, number: int) -> None:
        self.robot.retract(number)
        self._accept()

    def _restart_odometry(self) -> None:
        self.robot.restart_odometry()
        self._accept()

    def _ros(self, message_type: object, message: object) -> None:
        assert self._bridge is not None
        try:
            fields = json.loads(json.dumps(message), object_hook=lambda x: SimpleNamespace(**x))
            problems = self._bridge.take(str(message_type), fields)
        except (AttributeError, OverflowError, TypeError, ValueError) as error:
            raise InputError(f"the fields do not suit a {message_type}: {error}.") from None
        if problems:
            self._say("refused", line=self._lines, error=" ".join(problems))

    def _accept(self, **fields: Any) -> None:
        self._say("accepted", line=self._lines, **fields, **self._count())

    def _count(self) -> Event:
        return {"measurements": self.robot.measurement_count}

    def _say(self, kind: str, **fields: Any) -> None:
        self._emit({"type": kind, **fields})


@torch.no_grad()
def serve(
    stream: Stream,
    transport: Transport,
    source: int,
    stopping: Callable[[], bool],
    *,
    rate: float,
    speed: float,
    linger: float,
) -> None:
    """Run until the descriptor `source` has ended, `linger` has passed, and the robot has settled.

    The robot's clock runs `speed` times as fast as the real one.
    """
    robot, lines, began = stream.robot, Queue[bytes | None](_LINES_AN_UPDATE), time.monotonic()
    threading.Thread(target=_read, args=(source, lines), daemon=True).start()
    ended, reported, busy = None, -1 / rate, False
    while not stopping():
        for packet in transport.poll(0 if busy else _UPDATE_SECONDS / speed):
            robot.receive(packet)
        now, busy = speed * (time.monotonic() - began), True
        try:
            for _ in range(_LINES_AN_UPDATE):
                if (line := lines.get_nowait()) is None:
                    ended = now
                else:
                    stream.take(line)
        except Empty:
            busy = False
        for _, packet in robot.update(now):
            transport.send(0, packet)
        if now - reported >= 1 / rate:
            stream.estimate(reported := now)
        if ended is not None and now - ended >= linger and robot.settled:
            break
    stream.map()


def _read(source: int, lines: Queue[bytes | None]) -> None:
    """None marks the end. A line that is too long is cut, to a length that still shows it."""
    pending = b""
    with suppress(OSError):
        while chunk := os.read(source, 2**16):
            *whole, pending = (pending + chunk).split(b"\n")
            for line in whole:
                lines.put(line)
            pending = pending[: MOST_LINE_BYTES + 1]
    lines.put(pending)
    lines.put(None)


def _call(function: Callable[..., Any], kind: str, fields: dict[str, Any]) -> Any:
    try:
        inspect.signature(function).bind(**fields)
    except TypeError as error:
        raise InputError(f"the fields do not suit a {kind}: {error}.") from None
    return function(**fields)


def _path(path: object) -> str:
    if not isinstance(path, str) or not path.isprintable():
        raise InputError("path must be the name of a file or a folder.")
    return path


def _stamps(seconds: NDArray[np.float64]) -> list[float | None]:
    return [None if math.isnan(each) else each for each in seconds.tolist()]


def _parsed(line: bytes) -> dict[str, Any]:
    if len(line) > MOST_LINE_BYTES:
        raise InputError(
            f"the line is longer than {MOST_LINE_BYTES} bytes. Give one object a line."
        )
    try:
        fields = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the line is not JSON: {error}.") from None
    if not isinstance(fields, dict):
        raise InputError("each line must be one JSON object.")
    return fields


def _key(value: object) -> object:
    """Many languages would round a symbol as a number, so it may be text, as in a12 or a:12."""
    if not isinstance(value, str):
        return value
    if (parts := re.fullmatch(r"(#|[a-zA-Z]{1,2}|\w+(?=:)):?([0-9]{1,15})", value)) is None:
        raise InputError(f"{value!r} is not a key. Write a robot's name and an index, as in a:12.")
    name, index = parts[1], int(parts[2])
    return (
        ord("#") << 56 | symbol("a", index) % 2**INDEX_BITS if name == "#" else symbol(name, index)
    )
