"""One HTML file that holds its data, style and scripts, and may request nothing else."""

import json
import math
from base64 import b64encode
from collections.abc import Mapping, Sequence
from hashlib import sha256
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deepcord.report.arrays import encoded, evenly_spaced
from deepcord.report.rejected import rejected_tally
from deepcord.report.text import printable
from deepcord.solvers import Status

REPORT_VERSION = 2
# Rounds times robots. A team of up to 12 shows every one of 2,000 rounds.
_HISTORY_LIMIT = 25_000
_ROW_LIMIT = 1000
_SCRIPTS = ("common.js", "viewer.js", "cloud.js", "map.js", "charts.js", "main.js")


def report_page(
    summary: Mapping[str, Any],
    scene: Mapping[str, Any],
    costs: Mapping[str, float],
    poses_by_robot: NDArray[np.int64],
    bytes_by_robot: NDArray[np.int64],
    parameters: NDArray[np.float64] | None,
) -> str:
    """`costs` are those of the scene's layers, and `parameters` [rounds, robots, 3] m, d and dt."""
    rejected = summary["rejected_edges"] or []
    data = {
        "format_version": REPORT_VERSION,
        "summary": for_display({**summary, "rejected_edges": rejected[:_ROW_LIMIT]}),
        "rejected_count": len(rejected),
        "rejected_tally": rejected_tally(rejected),
        "advice": Status(summary["status"]).advice,
        "scene": scene,
        "costs": {name: cost if math.isfinite(cost) else None for name, cost in costs.items()},
        "poses_by_robot": poses_by_robot.tolist(),
        "bytes_by_robot": bytes_by_robot.tolist(),
        "parameters": None if parameters is None else _history(parameters),
    }
    return page("report.html", _SCRIPTS, data)


def page(body: str, scripts: Sequence[str], data: Mapping[str, Any]) -> str:
    """The named assets, filled with `data`."""
    style, script = _asset("report.css"), "\n".join(map(_asset, scripts))
    return Template(_asset("page.html")).substitute(
        body=_asset(body).rstrip(),
        policy=f"default-src 'none'; style-src {_digest(style)}; script-src {_digest(script)}",
        style=style,
        script=script,
        # Without a "<", no name can close the element that holds the data.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )


def _history(parameters: NDArray[np.float64]) -> dict[str, Any]:
    rounds, robots, _ = parameters.shape
    shown = evenly_spaced(rounds, max(2, _HISTORY_LIMIT // robots))
    return {"rounds": (shown + 1).tolist(), "values": encoded(parameters[shown].T, "f4")}


def for_display(value: Any) -> Any:
    """Text made printable, and the integers that JavaScript would round made text."""
    if isinstance(value, dict):
        return {key: for_display(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [for_display(entry) for entry in value]
    if isinstance(value, str):
        return printable(value)
    return str(value) if isinstance(value, int) and value >= 2**53 else value


def _asset(name: str) -> str:
    return files("deepcord.report").joinpath("assets", name).read_text(encoding="utf-8")


def _digest(source: str) -> str:
    return f"'sha256-{b64encode(sha256(source.encode()).digest()).decode()}'"
