"""The files in a folder, and whose they are."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deepcord.errors import InputError
from deepcord.graph import FactorGraph

MAX_FILES = 10_000
_TRAJECTORY_SUFFIXES = {".tum", ".txt", ".csv", ".kitti", ""}


def folder_entries(folder: Path) -> tuple[list[Path], list[Path]]:
    """A folder's files and its folders, sorted, without hidden ones and editors' backups."""
    try:
        paths = sorted(p for p in folder.iterdir() if p.name[0] != "." and p.name[-1] != "~")
        files = [path for path in paths if path.is_file()]
        folders = [path for path in paths if path.is_dir()]
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}. Check the path.") from None
    if len(paths) > MAX_FILES:
        raise InputError(f"{folder} has over {MAX_FILES:,} entries. Name the files themselves.")
    return files, folders


def is_folder(path: Path) -> bool:
    try:
        return path.is_dir()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


def files_by_robot(
    graph: FactorGraph, path: Path, files: list[Path]
) -> list[tuple[list[Path], NDArray[np.int64]]]:
    """Which of the `files` at `path` cover which poses."""
    everyone = np.arange(graph.pose_count)
    if files == [path]:
        return [(files, everyone)]
    names = {file: Path(file.name.removesuffix(".gz")) for file in files}
    files = [file for file in files if names[file].suffix.lower() in _TRAJECTORY_SUFFIXES]
    if not files:
        raise InputError(f"{path} holds no .tum, .txt or .csv file. Check the path.")
    if graph.robots is None:
        return [(sorted(files, key=_natural_order), everyone)]
    shares = []
    for robot, name in enumerate(graph.robot_names):
        word = re.compile(rf"(?:^|[^A-Za-z0-9]|[Rr]obot){re.escape(name)}(?![A-Za-z0-9])")
        named = [file for file in files if word.search(names[file].stem)]
        if len(named) != 1:
            raise InputError(
                f"{path} has {len(named)} files named for robot {name!r}. "
                f"Give exactly one, such as robot_{name}.tum."
            )
        shares.append((named, everyone[graph.robots[everyone] == robot]))
    return shares


def _natural_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)
