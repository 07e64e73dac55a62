"""The one place where a file's bytes become lines."""

import codecs
import gzip
import zlib
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from deepcord.errors import InputError

MAX_BYTES = 2**30
MAX_LINES = 20_000_000
# Graphs shrink by a factor of 3 to 30. Past the first 16 MiB, far more than that is a bomb.
MAX_EXPANSION, _EXPANSION_FROM = 200, 2**24
# A weight times a squared length stays finite below this.
LARGEST = 1e100
_CHUNK_BYTES = 2**16
_GZIP_MARK = b"\x1f\x8b"

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Text:
    """A file's lines, without their endings. `lines[0]` is line 1."""

    path: Path
    lines: list[str]

    def error(self, number: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {number}: {message}")


def read_text(path: Path) -> Text:
    """Read UTF-8, UTF-16 or UTF-32 with any line endings, gzipped or not, within the limits."""
    data, feeds, returns = bytearray(), 0, 0
    with closing(_chunks(path)) as chunks:
        for chunk in chunks:
            if not data:
                _decoded(path, chunk)
            data += chunk
            feeds, returns = feeds + chunk.count(b"\n"), returns + chunk.count(b"\r")
            if max(feeds, returns) > MAX_LINES:
                raise InputError(f"{path} has over {MAX_LINES:,} lines. Thin the graph out.")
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
        with path.open("rb") as file:
            if path.stat().st_size > MAX_BYTES:
                raise InputError(too_large)
            packed = file.peek(2).startswith(_GZIP_MARK)
            stream, size = gzip.GzipFile(fileobj=file) if packed else file, 0
            while chunk := stream.read(_CHUNK_BYTES):
                if (size := size + len(chunk)) > MAX_BYTES:
                    raise InputError(too_large)
                watched = packed and size > _EXPANSION_FROM and file.seekable()
                if watched and size > MAX_EXPANSION * file.tell():
                    raise InputError(
                        f"{path} unpacks to over {MAX_EXPANSION} times its size, as no real graph "
                        "does. If you trust it, unpack it first."
                    )
                yield chunk
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged or incomplete gzip file. Copy it again.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


def _decoded(path: Path, data: bytes | bytearray) -> Text:
    # Tags and numbers are ASCII, so a legacy code page can only garble comments.
    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Unpack it, or export it as text.")
    # Joining files with `cat` leaves their byte-order marks in the middle.
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    return Text(path, text.split("\n"))


def _encoding(data: bytes | bytearray) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, ASCII in UTF-16 shows as a zero in every other byte.
    even, odd = data[0:8:2], data[1:8:2]
    if odd and all(even) and not any(odd):
        return "utf-16-le"
    if odd and all(odd) and not any(even):
        return "utf-16-be"
    return "utf-8"
