"""Compiled CPU versions of the group operations, one module a group.

Small matrices are tuples of rows, which the compiler keeps in registers. Each group's module has
`retract(elements, twists, out)`, `difference(bases, elements, out)` and
`transport(elements, frames, out)` over flat batches.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
