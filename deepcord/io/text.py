"""The one place where a file's bytes become lines."""

import json
import re
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from xopen import xopen

from deepcord.errors import InputError

MAX_BYTES = 2**30
MAX_LINES = 20_000_000
MAX_LINE_BYTES = 2**22
# Graphs shrink by a factor of 3 to 30. Far more than that is a bomb.
MAX_EXPANSION = 200
# Values take far more memory than their text, so a compressed file is limited in those too.
MAX_ITEMS_A_BYTE = 8
# Any file may unpack to this many bytes,
_FREE_BYTES = 2**24
# and to this many values.
_FREE_ITEMS = 2**22
# A weight times a squared length stays finite below this.
LARGEST = 1e100
# A spreadsheet's error, such as #DIV/0!, is a damaged value and begins no comment.
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")
_CHUNK_BYTES = 2**16
_HEAD_BYTES = 256


@dataclass(frozen=True)
class Text:
    """A file's lines, without their endings. `lines[0]` is line 1."""

    path: Path
    lines: list[str]

    def error(self, number: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {number}: {message}")


def read_text(path: Path) -> Text:
    """Read UTF-8, UTF-16 or UTF-32 with any line endings, compressed or not, within the limits."""
    data, feeds, returns, run = bytearray(), 0, 0, 0
    with closing(_chunks(path)) as chunks:
        for chunk in chunks:
            if not data:
                is_json = "".join(_decoded(path, chunk).lines).lstrip().startswith("{")
            data += chunk
            feeds, returns = feeds + chunk.count(b"\n"), returns + chunk.count(b"\r")
            if max(feeds, returns) > MAX_LINES:
                raise InputError(f"{path} has over {MAX_LINES:,} lines. Thin the graph out.")
            ends = b"\n" in chunk or b"\r" in chunk or (is_json and b"," in chunk)
            if (run := 0 if ends else run + len(chunk)) > MAX_LINE_BYTES:
                raise InputError(
                    f"{path} has a line or a JSON value of over {MAX_LINE_BYTES >> 20} MiB, as no "
                    "real graph does. Check the file."
                )
    return _decoded(path, data)


def read_head(path: Path) -> Text:
    """The first lines, to tell a file's kind by. A file that is not text has none."""
    with closing(_chunks(path)) as chunks:
        head = next(chunks, b"")
    try:
        return _decoded(path, head)
    except InputError:
        return Text(path, [])


def _chunks(path: Path) -> Generator[bytes, None, None]:
    too_large = f"{path} holds over {MAX_BYTES >> 30} GiB. Thin the graph out."
    try:
        # xopen would trust a name over the content, so it gets the file without its name.
        with path.open("rb") as named, open(named.fileno(), "rb", closefd=False) as file:
            if (stored := path.stat().st_size) > MAX_BYTES:
                raise InputError(too_large)
            size, items, is_json = 0, _FREE_ITEMS + MAX_ITEMS_A_BYTE * stored, False
            with xopen(file, "rb", threads=0) as stream:
                while chunk := stream.read(_CHUNK_BYTES):
                    if (size := size + len(chunk)) > MAX_BYTES:
                        raise InputError(too_large)
                    if stream is not file and file.seekable():
                        is_json |= size == len(chunk) and b"{" in chunk[:_HEAD_BYTES]
                        items -= _items_in(chunk, is_json)
                        if items < 0 or size > max(MAX_EXPANSION * file.tell(), _FREE_BYTES):
                            raise InputError(
                                f"{path} unpacks to over {MAX_EXPANSION} times its size, or to "
                                f"over {MAX_ITEMS_A_BYTE} values a byte, as no real graph does. "
                                "If you trust it, unpack it first."
                            )
                    yield chunk
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except (InputError, MemoryError):
        raise
    # Each decompressor has errors of its own, and only the system's have a number.
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
        raise InputError(f"{path} is a damaged or incomplete archive. Copy it again.") from None


def _items_in(chunk: bytes, is_json: bool) -> int:
    """About how many small objects reading it would make. A JSON container is as big as four."""
    marks = b",[[[[{{{{\n" if is_json else b",; \t\n\n\r"
    return sum(marks.count(mark) * chunk.count(mark) for mark in set(marks))


def _decoded(path: Path, data: bytes | bytearray) -> Text:
    # Tags and numbers are ASCII, so a legacy code page can only garble comments.
    text = data.decode(json.detect_encoding(data), errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Unpack it, or export it as text.")
    # Joining files with `cat` leaves their byte-order marks in the middle.
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    return Text(path, text.split("\n"))
