"""Write a graph in another format, and say what is lost."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from deepcord.cli.inputs import add_inputs, reading_options, warn
from deepcord.errors import InputError

_BY_SUFFIX = {
    ".g2o": "g2o",
    ".toro": "toro",
    ".graph": "toro",
    ".jrl": "jrl",
    ".pyfg": "pyfg",
    ".csv": "dpgo",
}


def add_arguments(parser: ArgumentParser) -> None:
    add_inputs(parser)
    add = parser.add_argument
    add("--out", type=Path, metavar="FILE", help="the result (default: the last path given)")
    add("--to", choices=sorted(set(_BY_SUFFIX.values())), help="default: by the result's suffix")
    add("--plain-ids", action="store_true", help="count from 0 for g2o, and write FILE.ids.csv")
    add("--restore-ids", type=Path, metavar="TABLE", help="map plain ids back by such a table")


def run(arguments: Namespace) -> None:
    inputs, out = _paths(arguments.inputs, arguments.out)
    form = arguments.to or _BY_SUFFIX.get(Path(out.name.lower().removesuffix(".gz")).suffix)
    if form is None:
        raise InputError(f"{out} does not end in {', '.join(_BY_SUFFIX)}. Name a format with --to.")

    from deepcord.io.convert import remarks, write_as
    from deepcord.io.loader import read_graph
    from deepcord.io.plain_ids import table_path, with_ids_from

    graph, records = read_graph(inputs, **reading_options(arguments))
    if any(part.path.resolve() == out.resolve() for part in records):
        raise InputError(f"{out} is also an input. Choose another name for the result.")
    if arguments.restore_ids is not None:
        graph = with_ids_from(graph, arguments.restore_ids)
    warn(graph.warnings)
    unread = dict.fromkeys(name for part in records for name in part.unread)
    lost = [*write_as(out, graph, form, arguments.plain_ids), *unread]
    if any("left out" in warning for warning in graph.warnings):
        lost.append("whatever the warnings list as left out")
    print(f"wrote    {out} ({form}, {graph.group.name}, poses: {graph.pose_count})")
    if arguments.plain_ids:
        print(f"wrote    {table_path(out)} (for --restore-ids)")
    for topic, remark in remarks(graph, form, arguments.plain_ids).items():
        print(f"{topic:<9}{remark}")
    print("\n".join(f"lost     {item}" for item in lost or ["nothing"]))


def _paths(given: list[Path], out: Path | None) -> tuple[list[Path], Path]:
    if out is not None:
        return given, out
    if len(given) < 2:
        raise InputError("the result has no name. Add --out FILE.")
    # `convert *.g2o` must not overwrite the last robot's file.
    if given[-1].exists():
        raise InputError(f"{given[-1]} exists. To replace it, name it with --out.")
    return given[:-1], given[-1]
