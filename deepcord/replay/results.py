"""What a replay leaves behind."""

import json
import math
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from deepcord.graph.names import factor_name, node_name
from deepcord.io.results_folder import REPORT_FILE, SUMMARY_FILE, replace_results, trajectory_files
from deepcord.io.tum import tum_lines
from deepcord.replay.log import Log
from deepcord.replay.protocol import REUNION_TICKS, TICK, Playback
from deepcord.replay.radio import Radio
from deepcord.replay.team import RobotTeam

SUMMARY_VERSION = 1


def summary_of(log: Log, radio: Radio, team: RobotTeam, playback: Playback) -> dict[str, Any]:
    """Plain values that JSON can hold."""
    warnings = [*log.graph.warnings, *(text for robot in team.robots for text in robot.warnings)]
    if log.graph.ground_truth is None:
        warnings.append("the log has no ground truth, so its central optimum stands in for it.")
    robots = [
        {
            "name": robot.name,
            "poses": len(robot.keys),
            "bytes_sent": robot.bytes_sent,
            "processor_seconds": float(seconds),
            "rejected": len(robot.rejected),
            "aligned": robot.aligned,
        }
        for robot, seconds in zip(team.robots, team.seconds, strict=True)
    ]
    return {
        "format_version": SUMMARY_VERSION,
        "inputs": list(log.graph.inputs),
        "group": log.graph.group.name,
        "poses": log.graph.pose_count,
        "radio": {name: _finite(value) for name, value in asdict(radio).items()},
        "seconds": playback.seconds,
        "reunion_seconds": REUNION_TICKS * TICK,
        "running_error": _finite(playback.running_error),
        "final_error": _finite(playback.final_error),
        "slowest_update": max(team.updates),
        "robots": robots,
        "rejected": _rejected(log, team),
        "times": [score.seconds for score in playback.scores],
        "errors": [_finite(score.error) for score in playback.scores],
        "meetings": playback.meetings,
        "warnings": warnings,
    }


def save_replay(
    folder: Path,
    log: Log,
    team: RobotTeam,
    playback: Playback,
    summary: dict[str, Any],
    inputs: Iterable[Path],
) -> None:
    """`report.html`, `summary.json`, and a TUM file for each robot replace earlier results."""
    graph, (nodes, poses) = log.graph, team.estimates()
    estimate = graph.group.identity(graph.node_count)
    estimate[nodes] = poses
    assert playback.film is not None
    page = playback.film.page(summary)
    files = {
        name: tum_lines(graph, estimate, np.sort(nodes[log.owners[nodes] == robot]))
        for robot, name in enumerate(trajectory_files(log.names))
    }
    texts = {REPORT_FILE: [page], SUMMARY_FILE: [json.dumps(summary, indent=2)]}
    replace_results(folder, {**files, **texts}, inputs)


def _rejected(log: Log, team: RobotTeam) -> list[dict[str, str | None]]:
    """What kind each rejected measurement is, and its ends as the source calls them."""
    graph = replace(log.graph, keys=log.source_keys)

    def entry(kind: str, first: int | None, second: int) -> dict[str, str | None]:
        start = None if first is None or graph.anchors[first] else node_name(graph, first)
        return {"kind": kind, "from_name": start, "to_name": node_name(graph, second)}

    edges, nodes = (np.flatnonzero(m).tolist() for m in (team.rejected, team.rejected_surveys))
    return [
        *(entry(factor_name(graph, edge), *graph.factors.edges[edge].tolist()) for edge in edges),
        *(entry("fixed vertex", None, node) for node in nodes),
    ]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
