"""Numbers as text, at full precision."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.io.keys import indices_of

# As seconds this is three million years, and as nanoseconds a day.
NANOSECONDS_FROM = 1e14
_ROWS_AT_ONCE = 4096


def spelled(values: Tensor) -> Iterator[str]:
    """Each row of [m, k], with the fewest digits that read back as the same doubles."""
    for block in values.split(_ROWS_AT_ONCE):
        for row in block.tolist():
            yield " ".join(map(repr, row))


def poses_to_write(
    graph: FactorGraph, poses: ArrayLike | None, landmarks: ArrayLike | None = None
) -> Tensor | None:
    """`poses` once checked, or else the graph's own."""
    if poses is None:
        return graph.poses
    matrices = graph.node_poses(poses, landmarks)
    if not matrices.isfinite().all():
        raise InputError("poses must be finite. Check for NaN or infinity.")
    return matrices


def parse_times(tokens: Sequence[str], in_nanoseconds: bool = False) -> list[int]:
    """Finite times as nanoseconds. They never pass through a float, which would round a date."""
    in_nanoseconds |= any(abs(float(token)) >= NANOSECONDS_FROM for token in tokens)
    exact = (Decimal(token) if float(token) else Decimal() for token in tokens)
    return [round(time.scaleb(0 if in_nanoseconds else 9)) for time in exact]


def spelled_time(nanoseconds: int) -> str:
    """In seconds."""
    return f"{nanoseconds // 10**9}.{nanoseconds % 10**9:09d}"


def nanoseconds_of(graph: FactorGraph, keys: NDArray[np.uint64]) -> list[int]:
    """The times of the poses, which have these keys. Without stamps, an index counts seconds."""
    if graph.nanoseconds is not None:
        return [int(time) for time in graph.nanoseconds[: len(keys)]]
    seconds = indices_of(keys) if graph.stamps is None else graph.stamps[: len(keys)]
    return [
        min(time, 2**64 - 1)
        for time in (round(Decimal(repr(s)).scaleb(9)) for s in seconds.tolist())
    ]
