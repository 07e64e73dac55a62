"""A robot's own file: an SQLite database, whose transactions survive a kill or a power cut."""

import io
import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import numpy as np
from filelock import FileLock, Timeout
from numpy.typing import NDArray

from deepcord.errors import DeepCordError, InputError
from deepcord.io.atomic import check_writable, write_bytes
from deepcord.robot.records.logs import Entry, Log
from deepcord.robot.records.packets import Run

VERSION = 2
REMEDY = "Name another file, or remove this one to start afresh."
Arrays = Mapping[str, NDArray[Any]]

_APPLICATION = int.from_bytes(b"DCRD")
_MODES = {"hold": "mode=rwc", "read": "mode=ro&immutable=1", "draft": "mode=memory"}
# These results of SQLite's blame the disk or the system, and not what the file holds.
_SYSTEM_FAULTS = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN", "SQLITE_READONLY")
_SCHEMA = (
    "CREATE TABLE robot (identity TEXT NOT NULL, belief BLOB)",
    "CREATE TABLE measurements (number INTEGER PRIMARY KEY, content TEXT NOT NULL)",
    "CREATE TABLE logs (author INTEGER PRIMARY KEY, life INTEGER NOT NULL, last INTEGER NOT NULL)",
    "CREATE TABLE records (author INTEGER, label BLOB, serial INTEGER NOT NULL, body BLOB NOT NULL,"
    " PRIMARY KEY (author, label)) WITHOUT ROWID",
    f"PRAGMA application_id = {_APPLICATION}",
)
# An older file keeps its version until the robot saves into it, so a refused one is left as it is.
_STAMP = f"PRAGMA user_version = {VERSION}"


class StorageError(DeepCordError, OSError):
    """The robot's file cannot be written. What it held before is still there."""


class Storage:
    """Measurements, records and named arrays. The file must have been made for this `identity`.

    Args:
        mode: "hold" writes in place, and shuts other robots out. "read" changes nothing, and
            sees no write-ahead log. "draft" starts empty in memory, for `backup` to write.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        identity: Mapping[str, str],
        mode: Literal["hold", "read", "draft"] = "hold",
    ) -> None:
        self.path = Path(path)
        check_writable(self.path)
        with ExitStack() as stack, self.reading():
            if mode == "hold":
                self.path.parent.mkdir(parents=True, exist_ok=True)
                # SQLite's own lock is lost once the process closes any descriptor of the file.
                stack.enter_context(FileLock(_beside(self.path, "-lock"), 0, thread_local=False))
            uri = f"file:{quote(bytes(self.path.resolve()))}?{_MODES[mode]}"
            self._file = sqlite3.connect(
                uri, 0, isolation_level=None, check_same_thread=False, uri=True
            )
            stack.callback(self._file.close)
            self._open(dict(identity), may_create=mode != "read")
            self._resources = stack.pop_all()

    def close(self) -> None:
        self._resources.close()

    def backup(self, path: Path) -> None:
        """Replace `path` in one step by the whole database, with its write-ahead log applied."""
        check_unused(path)
        with self.reading(), closing(sqlite3.connect(":memory:")) as copy:
            self._file.backup(copy)
            content = copy.serialize()
        write_bytes({path: [content]})

    @contextmanager
    def reading(self) -> Iterator[None]:
        """A fault of the disk becomes a `StorageError`, and one of the file an `InputError`."""
        try:
            yield
        except (InputError, StorageError):
            raise
        except Exception as error:
            result = getattr(error, "sqlite_errorname", "")
            if isinstance(error, Timeout) or result.startswith("SQLITE_BUSY"):
                raise InputError(f"{self.path} is in use. Stop the other robot first.") from None
            if isinstance(error, OSError) or result.startswith(_SYSTEM_FAULTS):
                raise self._failure(error) from None
            raise InputError(
                f"{self.path} is not a robot's storage, or is damaged ({error}). It was left as it "
                f"is. {REMEDY}"
            ) from None

    def measurements(self) -> Iterator[Any]:
        rows = self._file.execute("SELECT number, content FROM measurements ORDER BY number")
        for place, (number, content) in enumerate(rows):
            if number != place:
                raise ValueError(f"measurement {place} is missing")
            yield json.loads(content)

    def runs(self) -> Iterator[Run]:
        query = "SELECT serial, label, body FROM records WHERE author = ? ORDER BY serial"
        for author, life, last in self._file.execute("SELECT * FROM logs").fetchall():
            entries = [Entry(*row) for row in self._file.execute(query, (author,))]
            yield Run(author, life, 0, last, entries)

    def arrays(self) -> Arrays:
        """Those last saved, if any."""
        if (blob := self._file.execute("SELECT belief FROM robot").fetchone()[0]) is None:
            return {}
        arrays = np.load(io.BytesIO(blob), allow_pickle=False)
        # A damaged header can stop NumPy short of an array's end, where its checksum is compared.
        if arrays.zip.testzip() is not None:
            raise ValueError("an array does not match its checksum")
        return dict(arrays)

    def measurement(self, number: int) -> Any:
        query = "SELECT content FROM measurements WHERE number = ?"
        with self.reading():
            return json.loads(self._file.execute(query, (number,)).fetchone()[0])

    def put_measurements(self, contents: Mapping[int, Any]) -> None:
        """By number, and all or none."""
        rows = [(number, json.dumps(content)) for number, content in contents.items()]
        with self._writing():
            self._file.execute(_STAMP)
            self._file.executemany("REPLACE INTO measurements VALUES (?, ?)", rows)

    def save(
        self,
        logs: Mapping[int, Log],
        changed: Mapping[int, set[bytes]],
        more: Run | None = None,
        arrays: Arrays | None = None,
    ) -> None:
        """In one transaction: the `changed` labels of the logs, and what else is given."""
        with self._writing():
            self._file.execute(_STAMP)
            for author, labels in changed.items():
                log = logs[author]
                self._put(Run(author, log.life, 0, log.complete, [log.newest[x] for x in labels]))
            if more is not None:
                self._put(more)
            if arrays is not None:
                np.savez(blob := io.BytesIO(), **dict[str, Any](arrays))
                self._file.execute("UPDATE robot SET belief = ?", (blob.getvalue(),))

    def _put(self, run: Run) -> None:
        execute = self._file.execute
        if not execute("SELECT 1 FROM logs WHERE author = ? AND life = ?", run[:2]).fetchone():
            execute("DELETE FROM records WHERE author = ?", run[:1])
        execute("REPLACE INTO logs VALUES (?, ?, ?)", (run.author, run.life, run.last))
        rows = [(run.author, entry.label, entry.serial, entry.body) for entry in run.entries]
        self._file.executemany("REPLACE INTO records VALUES (?, ?, ?, ?)", rows)

    def _open(self, identity: dict[str, str], may_create: bool) -> None:
        execute = self._file.execute
        execute("PRAGMA locking_mode = EXCLUSIVE")
        empty = may_create and not execute("SELECT 1 FROM sqlite_master").fetchone()
        if not empty:
            if execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
                raise ValueError("another program made it")
            if (version := execute("PRAGMA user_version").fetchone()[0]) > VERSION:
                raise InputError(f"{self.path} has format version {version}. Upgrade DeepCORD.")
            if (
                found := json.loads(execute("SELECT identity FROM robot").fetchone()[0])
            ) != identity:
                raise InputError(
                    f"{self.path} is of another robot or graph: {found}, not {identity}. {REMEDY}"
                )
        execute("PRAGMA journal_mode = WAL")
        execute("PRAGMA synchronous = FULL")
        if empty:
            with self._writing():
                for statement in (*_SCHEMA, _STAMP):
                    execute(statement)
                execute("INSERT INTO robot VALUES (?, NULL)", [json.dumps(identity)])

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self._file:
                self._file.execute("BEGIN EXCLUSIVE")
                yield
        except sqlite3.Error as error:
            raise self._failure(error) from None

    def _failure(self, error: Exception) -> StorageError:
        return StorageError(
            f"cannot write {self.path}: {error}. What it holds is safe. Check that the disk has "
            "room, and can be written to."
        )


def check_unused(path: Path) -> None:
    """SQLite would apply a robot's write-ahead log to any file that takes the place of its own."""
    if _beside(path, "-wal").exists():
        raise InputError(
            f"{path} is the storage of a robot that is running or was killed. Name another file."
        )


def _beside(path: Path, ending: str) -> Path:
    return Path(f"{path.resolve()}{ending}")
