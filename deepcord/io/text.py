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
MAX_LINES, MAX_LINE_BYTES = 20_000_000, 2**22
# Graphs shrink by a factor of 3 to 30. Past the first 16 MiB, far more than that is a bomb.
MAX_EXPANSION, _EXPANSION_FROM = 200, 2**24
# Values take far more memory than their text, so a gzip file is limited in those too.
MAX_ITEMS_A_BYTE, _FREE_ITEMS = 8, 2**22
# A weight times a squared length stays finite below this.
LARGEST = 1e100
_CHUNK_BYTES, _HEAD_BYTES = 2**16, 256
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
        with path.open("rb") as file:
            if path.stat().st_size > MAX_BYTES:
                raise InputError(too_large)
            packed = file.peek(2).startswith(_GZIP_MARK)
            stream, size = gzip.GzipFile(fileobj=file) if packed else file, 0
            items, is_json = _FREE_ITEMS + MAX_ITEMS_A_BYTE * path.stat().st_size, False
            while chunk := stream.read(_CHUNK_BYTES):
                if (size := size + len(chunk)) > MAX_BYTES:
                    raise InputError(too_large)
                if packed and file.seekable():
                    is_json |= size == len(chunk) and b"{" in chunk[:_HEAD_BYTES]
                    items -= _items_in(chunk, is_json)
                    if items < 0 or size > max(MAX_EXPANSION * file.tell(), _EXPANSION_FROM):
                        raise InputError(
                            f"{path} unpacks to over {MAX_EXPANSION} times its size, or to over "
                            f"{MAX_ITEMS_A_BYTE} values a byte, as no real graph does. If you "
                            "trust it, unpack it first."
                        )
                yield chunk
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged or incomplete gzip file. Copy it again.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


def _items_in(chunk: bytes, is_json: bool) -> int:
    """About how many small objects reading it would make. A JSON container is as big as four."""
    marks = b",[[[[{{{{\n" if is_json else b",; \t\n\n\r"
    return sum(marks.count(mark) * chunk.count(mark) for mark in set(marks))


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
