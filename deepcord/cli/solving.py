"""What `solve` and `fuse` share: the solver's flags, and how a summary is printed."""

import json
from argparse import ArgumentParser, Namespace, _ArgumentGroup
from collections import defaultdict
from operator import truediv
from pathlib import Path
from typing import Any

from deepcord import choices
from deepcord.cli.method import add_method, method_of, picked
from deepcord.errors import DeepCordError
from deepcord.report.text import printable

_EDGES_SHOWN = 5


def add_solving(parser: ArgumentParser) -> _ArgumentGroup:
    """It returns the group of the network's flags."""
    add = add_method(parser, choices.SOLVERS).add_argument
    add("--overlap", type=int, metavar="HOPS", help="how far robo's blocks overlap (default: 1)")
    add("--init", choices=choices.STARTS, help="the start (default: chordal for SE(2) and SE(3))")
    network = parser.add_argument_group("team and network")
    add = network.add_argument
    add("--delay", type=int, default=0, metavar="D", help="delay each packet by 0 to D rounds")
    add("--drop", type=float, default=0.0, metavar="P", help="lose each packet with probability P")
    add("--burst", type=float, metavar="N", help="losses come in runs of N packets on average")
    add("--bandwidth", type=float, metavar="B", help="a link carries B bytes a round, each way")
    add("--mtu", type=int, metavar="BYTES", help="the largest packet; longer messages are cut up")
    add("--seed", type=int, default=0, metavar="S", help="fixes the delays and losses")
    return network


def solving_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `solve` that those flags give."""
    links = "delay", "drop", "burst", "bandwidth", "mtu", "seed"
    return method_of(arguments) | picked(arguments, "init", *links)


def print_summary(summary: dict[str, Any], arguments: Namespace) -> None:
    """Then fail, if the run did not end by itself."""
    from deepcord.solvers import Status

    print(json.dumps(summary) if arguments.json else _describe(summary, arguments.out))
    if Status(summary["status"]) in (Status.INTERRUPTED, Status.INCOMPLETE):
        raise DeepCordError(f"the run was {summary['status']}.")


def _describe(summary: dict[str, Any], folder: Path | None) -> str:
    priors = ", priors: {priors}" if summary["priors"] else ""
    points = ", landmarks: {landmarks}" if summary["landmarks"] else ""
    templates = {
        "graph": "{group}, poses: {poses}"
        + points
        + ", edges: {edges}"
        + priors
        + ", robots: {robots}",
        "solver": "{solver}, rounds: {rounds}, status: {status}",
        "cost": "{initial_cost:.7g} -> {cost:.7g}",
    }
    rows = {name: template.format_map(summary) for name, template in templates.items()}
    rows["cost"] += " under the full model" * (summary["model"] == "full")
    rows["cost"] += ", without what was rejected" * bool(summary["rejected_edges"])
    if summary["robust"]:
        rows["rejected"] = _describe_rejected(summary["rejected_edges"])
    if summary["noise"] is not None:
        rows["noise"] = _describe_noise(summary["noise"])
    if summary["trajectory_error"] is not None:
        rows["error"] = (
            "{trajectory_error:.4g} m RMS from the true trajectory, "
            "over {matched_poses} of {poses} poses"
        ).format_map(summary)
    if "submaps" in summary:
        rows["map"] = "{points:,} points in map.ply, one for each voxel of {voxel:g}".format_map(
            summary
        )
    rows["effort"] = f"{summary['seconds']:.2f} s, {summary['bytes_sent']:,} bytes sent"
    rows["saved"] = "nothing; add --out DIR to keep the solution"
    if folder is not None:
        rows["saved"] = f"{folder}; open {folder / 'report.html'} to see it"
    return "\n".join(f"{name:<9}{printable(text)}" for name, text in rows.items())


def _describe_rejected(edges: list[dict[str, Any]]) -> str:
    from deepcord.report.rejected import rejected_tally

    if not edges:
        return "nothing"
    if len(edges) > _EDGES_SHOWN:
        return f"{rejected_tally(edges)}; listed by --json and in the rejected.csv of --out"
    return "; ".join(map(_describe_edge, edges))


def _describe_noise(classes: list[dict[str, Any]]) -> str:
    """The range of each class's deviations over the stated ones, among its axes and robots."""
    ratios = defaultdict[str, list[float]](list)
    for row in classes:
        ratios[row["class"]] += map(truediv, row["found"], row["stated"])
    parts = (f"{name} {min(each):.2g} to {max(each):.2g}" for name, each in ratios.items())
    return f"estimated, in stated deviations: {'; '.join(parts)}"


def _describe_edge(edge: dict[str, Any]) -> str:
    place = "at" if edge["from"] is None else f"from {edge['from_name']} to"
    return f"{edge['kind']} {place} {edge['to_name']}"
