"""Make long arrays small enough to embed in a page."""

from base64 import b64encode

import numpy as np
from numpy.typing import ArrayLike, NDArray


def encoded(values: ArrayLike, dtype: str) -> str:
    """Base64 of the values in row-major order, for one of JavaScript's typed arrays."""
    with np.errstate(over="ignore"):
        return b64encode(np.asarray(values).astype(f"<{dtype}").tobytes()).decode()


def evenly_spaced(count: int, limit: int) -> NDArray[np.int64]:
    """Up to `limit` of the indices below `count`, the first and last among them."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(np.int64)
