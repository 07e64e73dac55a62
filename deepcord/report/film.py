"""The page of a replay, on which a slider moves through the robots' estimates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.graph.alignment import rigidly_aligned
from deepcord.report.arrays import encoded, evenly_spaced
from deepcord.report.page import for_display, page

FILM_VERSION = 1

_POSE_LIMIT, _FRAME_LIMIT, _MEETING_LIMIT = 3000, 150, 20_000
_SCRIPTS = ("common.js", "charts.js", "film.js")


def film_page(
    summary: Mapping[str, Any],
    owners: NDArray[np.int64],
    truth: Tensor,
    frames: Sequence[tuple[NDArray[np.int64], Tensor]],
) -> str:
    """Each frame has the poses known then, and their positions. They are laid over the `truth`."""
    drawn = np.argsort(owners, kind="stable")[evenly_spaced(len(owners), _POSE_LIMIT)]
    shown, origin, layers = evenly_spaced(len(frames), _FRAME_LIMIT), truth.mean(0), []
    for nodes, positions in (frames[index] for index in shown):
        layer = torch.full_like(truth, torch.nan)
        if len(nodes) and positions.isfinite().all():
            layer[nodes] = rigidly_aligned(positions, truth[nodes])
        layers.append((layer - origin)[drawn, :2])
    longest = sorted(summary["meetings"], key=lambda each: each[2] - each[3])[:_MEETING_LIMIT]
    data = {
        "format_version": FILM_VERSION,
        "summary": for_display({**summary, "meetings": longest}),
        "shown": shown.tolist(),
        "offsets": np.searchsorted(owners[drawn], np.arange(owners.max() + 2)).tolist(),
        "truth": encoded((truth - origin)[drawn, :2], "f4"),
        "frames": encoded(torch.stack(layers), "f4"),
    }
    return page("film.html", _SCRIPTS, data)
