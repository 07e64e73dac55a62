"""From paths to a graph."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

from deepcord import choices
from deepcord.errors import InputError, check_choice
from deepcord.graph import FactorGraph
from deepcord.graph.models import chordal_factors, under_chordal_model
from deepcord.io.dpgo import is_dpgo, read_dpgo
from deepcord.io.folders import MAX_FILES, folder_entries, is_folder
from deepcord.io.g2o_lines import Lines, has_tags
from deepcord.io.g2o_reader import read_g2o
from deepcord.io.jrl import is_jrl, read_jrl
from deepcord.io.merge import merge
from deepcord.io.pyfg import is_pyfg, read_pyfg
from deepcord.io.records import Records
from deepcord.io.results_folder import GRAPH_FILE, SUMMARY_FILE
from deepcord.io.ros.bag import is_bag, read_bag
from deepcord.io.tally import tally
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
    skip_unsupported: bool = False,
    topics: Sequence[str] | None = None,
) -> FactorGraph:
    """Read a file, several files, or a folder of per-robot files, as one graph.

    g2o, TORO, JRL, PyFG and dpgo's CSV are recognised by content, and may be compressed.
    ROS 2 bags are known by their names. Symbol keys name the robots. With plain ids, each of
    several files is one robot. Whatever was left out or assumed is in the graph's `warnings`.

    Args:
        ignore_priors: drop priors and FIX lines.
        model: "full" keeps every factor and its whole information. "chordal" keeps whole poses,
            with two weights each. By default it is "full", unless the input has only such weights
            or was written under the chordal model.
        times: a file with the poses' times, or a folder with one for each robot.
        skip_unsupported: leave out measurements that no kind of factor can hold, which are
            otherwise an error.
        topics: those to read of a ROS 2 bag, where it has several that could be meant.
    """
    return read_graph(source, ignore_priors, model, times, skip_unsupported, topics)[0]


def read_graph(
    source: Source,
    ignore_priors: bool,
    model: str | None,
    times: str | PathLike[str] | None,
    skip_unsupported: bool = False,
    topics: Sequence[str] | None = None,
) -> tuple[FactorGraph, list[Records]]:
    """`load`, and what each file says."""
    if model is not None:
        check_choice("model", model, choices.MODELS)
    records = [
        _checked(file, model == "full", skip_unsupported) for file in read_records(source, topics)
    ]
    graph = merge(records, ignore_priors, model == "full")
    if model is None and all(map(_is_chordal, records)):
        # Lines may have been added to such a file, and none is dropped unasked.
        model = "chordal" if chordal_factors(graph).all() and not graph.landmark_count else "full"
    if model == "chordal":
        graph = under_chordal_model(graph)
    inputs = tuple(dict.fromkeys(file.path.name for file in records))
    graph = replace(graph, default_model=model is None, inputs=inputs)
    return graph if times is None else attach_times(graph, Path(times)), records


def _checked(file: Records, repair: bool, skip_unsupported: bool) -> Records:
    if file.misordered and not repair:
        raise InputError(file.misordered)
    if not file.unsupported:
        return file
    counts = tally(file.unsupported)
    if not skip_unsupported:
        raise InputError(
            f"{file.path} has measurements that cannot be used, and the map may be wrong without "
            f"them: {counts}. To leave them out, add --skip-unsupported (skip_unsupported=True)."
        )
    warning = f"{file.path}: measurements that cannot be used were left out: {counts}."
    return replace(file, warnings=(*file.warnings, warning))


def _is_chordal(file: Records) -> bool:
    """Whether the file has weights, or else its mark or its solution's summary names that model."""
    if file.factors.information is None or file.chordal:
        return True
    if file.path.name != GRAPH_FILE:
        return False
    try:
        summary = json.loads(file.path.with_name(SUMMARY_FILE).read_bytes())
        # The first summaries name no model, since there was only one.
        return "cost" in summary and bool(summary.get("model", "chordal") == "chordal")
    except (OSError, ValueError, TypeError, AttributeError):
        return False


def read_records(source: Source, topics: Sequence[str] | None = None) -> list[Records]:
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
    if topics and not any(map(is_bag, paths)):
        raise InputError("only a ROS 2 bag has topics. Leave out --topics.")
    for path in paths:
        if is_bag(path):
            read.append(read_bag(path, topics))
            continue
        text = read_text(path)
        if (size := size + sum(map(len, text.lines))) > MAX_BYTES:
            raise InputError(f"the files hold over {MAX_BYTES >> 30} GiB. Thin the graph out.")
        read.extend(_records(text))
    finished = iter(read_g2o([each for each in read if isinstance(each, Lines)]))
    records = [next(finished) if isinstance(each, Lines) else each for each in read]
    return [replace(records[0], warnings=(*warnings, *records[0].warnings)), *records[1:]]


def _records(text: Text) -> Sequence[Records | Lines]:
    """What a g2o file's ids mean also depends on the other files, so it is only sorted here."""
    if is_jrl(text):
        return read_jrl(text)
    if is_pyfg(text):
        return read_pyfg(text)
    return read_dpgo(text) if is_dpgo(text) else [Lines.of(text)]


def is_graph_file(path: Path) -> bool:
    """Whether the file's name or beginning is that of a graph."""
    if Path(path.name.lower().removesuffix(".gz")).suffix in _GRAPH_SUFFIXES:
        return True
    head = read_head(path)
    if is_jrl(head):
        return any(section in line for line in head.lines for section in _JRL_SECTIONS)
    return is_dpgo(head) or has_tags(head) or is_pyfg(head)


def _graph_files(path: Path, warnings: list[str]) -> list[Path]:
    if not is_folder(path) or is_bag(path):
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
    solution = path / GRAPH_FILE
    if solution in graphs and len(graphs) > 1 and path / SUMMARY_FILE in files:
        del graphs[solution]
        warnings.append(f"{solution} is an earlier result, and was left out. Name it to read it.")
    return list(graphs)
