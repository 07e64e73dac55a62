"""From paths to a graph."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

from deepcord import choices
from deepcord.errors import InputError, check_choice
from deepcord.graph import FactorGraph
from deepcord.io.dpgo import is_dpgo, read_dpgo
from deepcord.io.folders import MAX_FILES, folder_entries, is_folder
from deepcord.io.g2o_full import full_records
from deepcord.io.g2o_lines import Lines
from deepcord.io.g2o_reader import has_tags, read_g2o
from deepcord.io.jrl import is_jrl, read_jrl
from deepcord.io.merge import merge
from deepcord.io.pyfg import is_pyfg, read_pyfg
from deepcord.io.records import NeedsFullModelError, Records
from deepcord.io.text import MAX_BYTES, Text, read_head, read_text
from deepcord.io.times import attach_times

Source = str | PathLike[str] | Iterable[str | PathLike[str]]

# A broken file with one of these names is an error, and is not passed over as something else.
_GRAPH_SUFFIXES = {".g2o", ".toro", ".jrl", ".pyfg"}
_JRL_SECTIONS = ('"measurements"', '"groundtruth"', '"initialization"')
_NAMES_LISTED = 5


def load(
    source: Source,
    *,
    ignore_priors: bool = False,
    model: str | None = None,
    times: str | PathLike[str] | None = None,
) -> FactorGraph:
    """Read a file, several files, or a folder of per-robot files, as one graph.

    g2o, TORO, JRL, PyFG and dpgo's CSV are recognised by content, and may be gzipped. Symbol keys
    name the robots. With plain ids, each of several files is one robot. Whatever was left out or
    assumed is listed in the graph's `warnings`.

    Args:
        ignore_priors: drop priors and FIX lines.
        model: "chordal" keeps relative poses, with two weights each. "full" keeps every factor and
            its whole information. By default it is "chordal", unless that cannot take the input.
        times: a file with the poses' times, or a folder with one for each robot.
    """
    return read_graph(source, ignore_priors, model, times)[0]


def read_graph(
    source: Source, ignore_priors: bool, model: str | None, times: str | PathLike[str] | None
) -> tuple[FactorGraph, list[Records]]:
    """`load`, and what each file says."""
    if model is not None:
        check_choice("model", model, choices.MODELS)
    given = source if isinstance(source, str | PathLike) else list(source)
    try:
        records = read_records(given, model)
        graph = merge(records, ignore_priors, model == "full")
    except NeedsFullModelError as error:
        if model is None:
            return read_graph(given, ignore_priors, "full", times)
        raise InputError(str(error)) from None
    return graph if times is None else attach_times(graph, Path(times)), records


def read_records(source: Source, model: str | None = None) -> list[Records]:
    """What each file says, before the files are joined."""
    given = [source] if isinstance(source, str | PathLike) else list(source)
    if not given:
        raise InputError("no file was given. Name at least one.")
    warnings: list[str] = []
    paths = [file for path in given for file in _graph_files(Path(path), warnings)]
    if len(paths) > MAX_FILES:
        raise InputError(f"{len(paths):,} files are over the limit of {MAX_FILES:,}. Join them.")
    read: list[Records | Lines] = []
    size = 0
    for path in paths:
        text = read_text(path)
        if (size := size + sum(map(len, text.lines))) > MAX_BYTES:
            raise InputError(f"the files hold over {MAX_BYTES >> 30} GiB. Thin the graph out.")
        read.extend(_records(text, model))
    finished = iter(full_records([each for each in read if isinstance(each, Lines)]))
    records = [next(finished) if isinstance(each, Lines) else each for each in read]
    return [replace(records[0], warnings=(*warnings, *records[0].warnings)), *records[1:]]


def _records(text: Text, model: str | None) -> Sequence[Records | Lines]:
    """Under the full model, what a g2o file's ids mean also depends on the other files."""
    if is_jrl(text):
        return read_jrl(text, model == "full")
    if not is_pyfg(text):
        if is_dpgo(text):
            return read_dpgo(text)
        return [Lines.of(text, full=True)] if model == "full" else read_g2o(text, model)
    if model != "full":
        raise NeedsFullModelError(f"{text.path} is PyFG, which needs --model full.")
    return read_pyfg(text)


def is_graph_file(path: Path) -> bool:
    """Whether the file's name or beginning is that of a graph."""
    if Path(path.name.lower().removesuffix(".gz")).suffix in _GRAPH_SUFFIXES:
        return True
    head = read_head(path)
    if is_jrl(head):
        return any(section in line for line in head.lines for section in _JRL_SECTIONS)
    return is_dpgo(head) or has_tags(head) or is_pyfg(head)


def _graph_files(path: Path, warnings: list[str]) -> list[Path]:
    if not is_folder(path):
        return [path]
    files, folders = folder_entries(path)
    # Subfolders count only as a last resort, since one may well hold an earlier solution.
    if not any(map(is_graph_file, files)):
        files += [file for folder in folders for file in folder_entries(folder)[0]]
    graphs = dict.fromkeys(filter(is_graph_file, files))
    if not graphs:
        raise InputError(f"{path} holds no g2o, TORO, JRL, PyFG or dpgo file. Name the files.")
    if others := [repr(file.name) for file in files if file not in graphs]:
        names = ", ".join(others[:_NAMES_LISTED])
        warnings.append(f"{path}: {len(others)} files are not graphs and were left out: {names}.")
    solution = path / "solution.g2o"
    if solution in graphs and len(graphs) > 1 and path / "summary.json" in files:
        del graphs[solution]
        warnings.append(f"{solution} is an earlier result, and was left out. Name it to read it.")
    return list(graphs)
