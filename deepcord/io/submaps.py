"""A folder of dense submaps: one folder for each session, and one `.npz` file for each submap."""

import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.npyio import NpzFile
from numpy.typing import NDArray

from deepcord.errors import InputError
from deepcord.io.atomic import write_bytes

FORMAT_VERSION = 1
_ARRAYS = ("points", "frames", "confidence", "colors", "format_version")
_LARGEST_BYTES = 2**33


class Submap(NamedTuple):
    """f frames of h by w pixels.

    Attributes:
        frames: the images' ids.
        points: [f, h, w, 3] in the submap's own coordinates.
        confidence: [f, h, w] float32, and 0 where there is no point.
        colors: [f, h, w, 3] bytes, if there are any.
    """

    frames: list[str]
    points: NDArray[np.floating[Any]]
    confidence: NDArray[np.float32]
    colors: NDArray[np.uint8] | None


class SubmapFile(NamedTuple):
    """What is known of a submap without its points. `unread` are arrays that mean nothing here."""

    path: Path
    name: str
    session: str
    frames: list[str]
    unread: list[str]


def list_submaps(folder: Path) -> list[SubmapFile]:
    """By session, and then by name. A folder that holds submaps itself is one session."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give one with a folder for each session.")
    loose = _archives(folder)
    nested = [
        path for session in _listed(folder) if session.is_dir() for path in _archives(session)
    ]
    inner = (
        path
        for each in _listed(folder)
        if not _archives(each)
        for path in each.glob("**/[!.]*.npz")
    )
    if deep := next(inner, None):
        raise InputError(f"{deep} lies too deep. Put each session's files right in its folder.")
    if loose and nested:
        raise InputError(f"{loose[0]} lies beside the sessions' folders. Move it into one.")
    if not (loose or nested):
        raise InputError(f"{folder} has no submaps. Put .npz files in a folder for each session.")
    files = []
    for path in loose or nested:
        with _opened(path) as arrays:
            frames, unread = _frames(path, arrays), sorted(set(arrays) - set(_ARRAYS))
        name = path.relative_to(folder).with_suffix("").as_posix()
        files.append(SubmapFile(path, name, path.absolute().parent.name, frames, unread))
    return files


def read_submap(path: Path) -> Submap:
    with _opened(path) as arrays:
        frames = _frames(path, arrays)
        points = _numbers(path, arrays, "points", (len(frames), "h", "w", 3))
        confidence, colors = np.ones(points.shape[:3], np.float32), None
        if "confidence" in arrays:
            confidence = _numbers(path, arrays, "confidence", points.shape[:3]).astype(np.float32)
        if "colors" in arrays:
            colors = _bytes_of(path, _numbers(path, arrays, "colors", points.shape))
    if (confidence < 0).any():
        raise InputError(
            f"{path}: confidence has negative values. Give weights, and no logarithms."
        )
    points = points.astype(np.result_type(points, np.float32), copy=False)
    # Depth cameras write zeros where they saw nothing.
    extent = np.einsum("...i->...", np.abs(points))
    confidence[~(np.isfinite(extent) & (extent > 0) & np.isfinite(confidence))] = 0
    if not confidence.any():
        raise InputError(f"{path} has no finite point with a confidence above 0. Remove the file.")
    return Submap(frames, points, confidence, colors)


def submap_bytes(arrays: Mapping[str, NDArray[Any]]) -> Iterator[bytes]:
    """The content of a submap's file."""
    named: dict[str, Any] = {**arrays, "format_version": FORMAT_VERSION}
    np.savez(buffer := io.BytesIO(), **named)
    yield buffer.getvalue()


def write_submaps(
    folder: Path, submaps: Iterable[tuple[str, Mapping[str, NDArray[Any]], Any]]
) -> None:
    """Each one's name and arrays, one at a time, into a folder that has none."""
    check_no_submaps(folder)
    for name, arrays, _ in submaps:
        write_bytes({folder / f"{name}.npz": submap_bytes(arrays)})


def check_no_submaps(folder: Path) -> None:
    """Submaps of an earlier run would pass for part of a new one, or be lost to it."""
    if earlier := next(folder.glob("**/*.npz"), None):
        raise InputError(f"{earlier.parent} already holds submaps. Choose a new folder.")


def _listed(folder: Path) -> list[Path]:
    """Numbers in names count by their values, so 9 comes before 10."""

    def order(path: Path) -> list[Any]:
        parts = re.split(r"([0-9]+)", path.name)
        return [[int(part) if index % 2 else part for index, part in enumerate(parts)], path.name]

    return sorted(folder.glob("[!.]*"), key=order)


def _archives(folder: Path) -> list[Path]:
    return [path for path in _listed(folder) if path.suffix.lower() == ".npz"]


@contextmanager
def _opened(path: Path) -> Iterator[NpzFile]:
    try:
        with path.open("rb") as file, NpzFile(file, allow_pickle=False) as arrays:
            members = arrays.zip.infolist() if arrays.zip else []
            if sum(member.file_size for member in members) > _LARGEST_BYTES:
                raise InputError(f"{path} holds over {_LARGEST_BYTES >> 30} GB. Cut it up.")
            if np.any(arrays.get("format_version", FORMAT_VERSION) != FORMAT_VERSION):
                raise InputError(f"{path} is of a later format. Upgrade DeepCORD.")
            yield arrays
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, MemoryError, ValueError) as error:
        cause = "it holds a pickled array" if "allow_pickle" in str(error) else error
        raise InputError(
            f"cannot read {path}: {cause}. Save arrays of numbers or text with numpy.savez."
        ) from None


def _array(path: Path, arrays: NpzFile, name: str) -> NDArray[Any]:
    if name not in arrays:
        found = ", ".join(arrays) or "nothing"
        raise InputError(f"{path} has no array called {name}, only {found}. Add it.")
    return np.asarray(arrays[name])


def _frames(path: Path, arrays: NpzFile) -> list[str]:
    ids = _array(path, arrays, "frames")
    if ids.ndim != 1 or not len(ids) or ids.dtype.kind not in "iufUS":
        raise InputError(
            f"{path}: frames must be a list of integers or text, not {ids.dtype} of shape "
            f"{ids.shape}. Give one id for each image."
        )
    # 7, 7.0 and "7" are one image.
    frames = [each.removesuffix(".0") for each in ids.astype(str).tolist()]
    if (commonest := Counter(frames).most_common(1)[0])[1] > 1:
        raise InputError(
            f"{path}: frames has the id {commonest[0]} twice. Give each image its own."
        )
    return frames


def _numbers(path: Path, arrays: NpzFile, name: str, shape: tuple[int | str, ...]) -> NDArray[Any]:
    """A letter in the `shape` is any size."""
    array = _array(path, arrays, name)
    sizes = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(isinstance(x, int) and x != y for x, y in sizes):
        raise InputError(
            f"{path}: {name} must have shape ({', '.join(map(str, shape))}), not {array.shape}. "
            "Give a row for each of its frames, with the channels last."
        )
    if array.dtype.kind not in "biuf":
        raise InputError(f"{path}: {name} must hold real numbers, not {array.dtype}. Convert it.")
    return array


def _bytes_of(path: Path, colors: NDArray[Any]) -> NDArray[np.uint8]:
    if colors.dtype == np.uint8:
        return colors
    values = np.nan_to_num(colors.astype(np.float32), copy=False)
    # Resampling takes a picture a little beyond its range.
    if colors.dtype.kind == "f" and values.max(initial=0) < 1.5:
        values *= 255
    if not -64 < values.min(initial=0) <= values.max(initial=0) < 320:
        raise InputError(f"{path}: colors must run from 0 to 1, or from 0 to 255. Rescale them.")
    return values.clip(0, 255).round().astype(np.uint8)
