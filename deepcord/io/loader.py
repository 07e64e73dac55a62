"""From paths to a graph."""

from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.io.dpgo import is_dpgo, read_dpgo
from deepcord.io.g2o_reader import has_tags, read_g2o
from deepcord.io.jrl import is_jrl, read_jrl
from deepcord.io.merge import merge
from deepcord.io.records import Records
from deepcord.io.text import MAX_BYTES, read_head, read_text

Source = str | PathLike[str] | Iterable[str | PathLike[str]]

MAX_FILES = 10_000
# A broken file with one of these names is an error, and is not passed over as something else.
_GRAPH_SUFFIXES = {".g2o", ".toro", ".jrl"}
_JRL_SECTIONS = ('"measurements"', '"groundtruth"', '"initialization"')
_NAMES_LISTED = 5


def load(source: Source, *, ignore_priors: bool = False) -> FactorGraph:
    """Read a file, several files, or a folder of per-robot files, as one graph.

    g2o, TORO, JRL and dpgo's CSV are recognised by content, and may be gzipped. Symbol keys name
    the robots. With plain ids, each of several files is one robot. Whatever was left out or
    assumed is listed in the graph's `warnings`. `ignore_priors` drops priors and FIX lines.
    """
    return merge(read_records(source), ignore_priors)


def read_records(source: Source) -> list[Records]:
    """What each file says, before the files are joined."""
    given = [source] if isinstance(source, str | PathLike) else list(source)
    if not given:
        raise InputError("no file was given. Name at least one.")
    warnings: list[str] = []
    paths = [file for path in given for file in _graph_files(Path(path), warnings)]
    if len(paths) > MAX_FILES:
        raise InputError(f"{len(paths):,} files are over the limit of {MAX_FILES:,}. Join them.")
    records, size = [], 0
    for path in paths:
        text = read_text(path)
        if (size := size + sum(map(len, text.lines))) > MAX_BYTES:
            raise InputError(f"the files hold over {MAX_BYTES >> 30} GiB. Thin the graph out.")
        reader = read_jrl if is_jrl(text) else read_dpgo if is_dpgo(text) else read_g2o
        records.extend(reader(text))
    return [replace(records[0], warnings=(*warnings, *records[0].warnings)), *records[1:]]


def is_graph_file(path: Path) -> bool:
    """Whether the file's name or beginning is that of a graph."""
    if Path(path.name.lower().removesuffix(".gz")).suffix in _GRAPH_SUFFIXES:
        return True
    head = read_head(path)
    if is_jrl(head):
        return any(section in line for line in head.lines for section in _JRL_SECTIONS)
    return is_dpgo(head) or has_tags(head)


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


def _graph_files(path: Path, warnings: list[str]) -> list[Path]:
    if not is_folder(path):
        return [path]
    files, folders = folder_entries(path)
    # Subfolders count only as a last resort, since one may well hold an earlier solution.
    if not any(map(is_graph_file, files)):
        files += [file for folder in folders for file in folder_entries(folder)[0]]
    graphs = dict.fromkeys(filter(is_graph_file, files))
    if not graphs:
        raise InputError(f"{path} holds no g2o, TORO, JRL or dpgo file. Name the files themselves.")
    if others := [repr(file.name) for file in files if file not in graphs]:
        names = ", ".join(others[:_NAMES_LISTED])
        warnings.append(f"{path}: {len(others)} files are not graphs and were left out: {names}.")
    solution = path / "solution.g2o"
    if solution in graphs and len(graphs) > 1 and path / "summary.json" in files:
        del graphs[solution]
        warnings.append(f"{solution} is an earlier result, and was left out. Name it to read it.")
    return list(graphs)
