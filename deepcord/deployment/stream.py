"""A live robot behind JSON lines: measurements in, and estimates out."""

import inspect
import json
import os
import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, Queue
from typing import Any

import torch

from deepcord.deployment.transport import Transport
from deepcord.errors import DeepCordError, InputError
from deepcord.graph import checks
from deepcord.io.keys import INDEX_BITS
from deepcord.robot import Robot, symbol
from deepcord.robot.keys import shown

STREAM_VERSION = 1
MOST_LINE_BYTES = 2**20
TYPES = tuple(name[4:] for name in dir(Robot) if name.startswith("add_") and name != "add_factor")

Event = dict[str, Any]

_UPDATE_SECONDS, _LINES_AN_UPDATE = 0.05, 64


class Stream:
    """Answers every line with one event."""

    def __init__(self, robot: Robot, emit: Callable[[Event], None]) -> None:
        self.robot, self._emit, self._lines = robot, emit, 0
        self._warned: list[str] = []
        self._say("ready", format_version=STREAM_VERSION, robot=robot.name, **self._count())

    def take(self, line: bytes) -> None:
        self._lines += 1
        if not line.strip():
            return
        try:
            fields = _parsed(line)
            if (kind := fields.pop("type", None)) == "map":
                return self.map()
            if kind == "backup":
                return self._backup(fields)
            self._add(kind, fields)
        except (DeepCordError, OSError) as error:
            return self._say("refused", line=self._lines, error=str(error))
        return self._say("accepted", line=self._lines, **self._count())

    def estimate(self, now: float) -> None:
        robot, warnings = self.robot, self.robot.warnings
        for warning in (each for each in warnings if each not in self._warned):
            self._say("warning", message=warning)
        self._warned = warnings
        if robot.newest_key is not None:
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
            poses=robot.poses.tolist(),
            landmark_keys=[*map(shown, robot.landmark_keys.tolist())],
            landmarks=robot.landmarks.tolist(),
            rejected=robot.rejected,
            bytes_sent=robot.bytes_sent,
        )

    def _backup(self, fields: dict[str, Any]) -> None:
        path = fields.get("path")
        if fields.keys() != {"path"} or not isinstance(path, str) or not path.isprintable():
            raise InputError("a backup has one field, path, which is the name of a file.")
        self.robot.backup(path)
        self._say("backup", line=self._lines, path=path, **self._count())

    def _add(self, kind: object, fields: dict[str, Any]) -> None:
        if kind not in TYPES:
            raise InputError(
                f"type must be one of {', '.join(TYPES)}, map or backup, not {kind!r}."
            )
        add, group = getattr(self.robot, f"add_{kind}"), self.robot.group
        try:
            inspect.signature(add).bind(**fields)
        except TypeError as error:
            raise InputError(f"the fields do not suit a {kind}: {error}.") from None
        for name, value in fields.items():
            if name.startswith("key"):
                fields[name] = _key(value)
            elif name in ("pose", "measurement"):
                numbers = checks.finite(value, name)
                packed = numbers.shape == (group.packed_size,)
                fields[name] = group.unpack(numbers) if packed else numbers
                if not fields[name].isfinite().all():
                    raise InputError(f"the quaternion of the {name} is zero. Correct it.")
        add(**fields)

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
