"""The folder of `--out`, which holds the results of one run beside a user's own files."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from deepcord.errors import InputError
from deepcord.io.atomic import check_writable, encoded_lines, write_bytes

GRAPH_FILE = "solution.g2o"
MAP_FILE = "map.ply"
REJECTED_FILE = "rejected.csv"
REPORT_FILE = "report.html"
SUMMARY_FILE = "summary.json"

# File systems allow names of 255 bytes.
_LONGEST_STEM = 100


def robot_stems(robots: Sequence[str]) -> list[str]:
    """Stems of file names that are safe and distinct, even where the file system ignores case."""
    stems = [re.sub(r"[^A-Za-z0-9_-]", "_", name)[:_LONGEST_STEM] for name in robots]
    if len({stem.lower() for stem in stems}) < len(stems):
        stems = [f"{index}_{stem}" for index, stem in enumerate(stems)]
    return [f"robot_{stem}" for stem in stems]


def trajectory_files(robots: Sequence[str]) -> list[str]:
    return [f"{stem}.tum" for stem in robot_stems(robots)]


def check_results_folder(folder: Path, **trajectories: Path | None) -> None:
    """Raise `InputError` before a run whose results could not be written, or would do harm.

    `trajectories` are the files or folders that the run reads, such as `ground_truth=path`.
    """
    check_writable(folder / SUMMARY_FILE)
    for role, path in trajectories.items():
        if path is None:
            continue
        for file in path.glob("*") if path.is_dir() else [path]:
            named_like_results = file.match("robot_*.tum") or file.name == GRAPH_FILE
            if named_like_results and file.resolve() == (folder / file.name).resolve():
                raise InputError(
                    f"the results could replace the {role.replace('_', ' ')} in {folder}. "
                    "Change --out."
                )


def replace_results(
    folder: Path,
    contents: Mapping[str, Iterable[str]],
    inputs: Iterable[Path] = (),
    binary: Mapping[str, Iterable[bytes]] = {},
) -> None:
    """Write files of lines and `binary` ones into `folder`, and remove an earlier run's others.

    Those would pass for part of this run. Nothing changes until every new file is on disk, and
    the run's own `inputs` are not removed even if an earlier run wrote them.
    """
    spared = {path.resolve() for path in inputs}
    chunks = {name: encoded_lines(lines) for name, lines in contents.items()} | {**binary}
    stale = (folder / name for name in earlier_results(folder) if name not in chunks)
    write_bytes(
        {folder / name: each for name, each in chunks.items()},
        remove=[path for path in stale if path.is_file() and path.resolve() not in spared],
    )


def earlier_results(folder: Path) -> Iterator[str]:
    """The names of the files that a solve, a replay or an agent has written into `folder`.

    Only a run's summary vouches for a file, since a user's own may have a name like any of them.
    """
    match _summary(folder / SUMMARY_FILE):
        case {"robot_names": list(names), "solver": _} as solve:
            yield from (GRAPH_FILE, REPORT_FILE, *trajectory_files(list(map(str, names))))
            if solve.get("robust"):
                yield REJECTED_FILE
            if "submaps" in solve:
                yield MAP_FILE
        case {"robots": list(robots), "radio": _}:
            names = [str(robot.get("name")) for robot in robots if isinstance(robot, dict)]
            yield from (REPORT_FILE, *trajectory_files(names))
    for path in sorted(folder.glob("robot_*.json")):
        if _summary(path).keys() >= {"team", "robot", "history"}:
            yield from (path.name, f"{path.stem}.tum")


def _summary(path: Path) -> dict[str, Any]:
    """Empty unless a run wrote the file."""
    try:
        summary = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return summary if isinstance(summary, dict) and "format_version" in summary else {}
