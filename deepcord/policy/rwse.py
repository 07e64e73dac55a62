"""The random-walk structural encoding of Dwivedi et al., without a dense matrix."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, diags_array, eye_array

# Walks through a hub fill their rows, so only this many are followed at a time.
_ROWS_AT_ONCE = 1024


def return_probabilities(
    node_count: int, edges: NDArray[np.int64], steps: int
) -> NDArray[np.float64]:
    """[node_count, steps] the chance that a walk on [m, 2] edges is back after 1, 2, ... steps.

    P = D^-1 A has the same powers' diagonals as the symmetric S = D^-1/2 A D^-1/2, and
    diag(S^(i+j)) is the row sum of S^i * S^j. So only half of the powers are ever formed.
    """
    ends = tuple(np.concatenate([edges, edges[:, ::-1]]).T)
    adjacency = coo_array((np.ones(2 * len(edges)), ends), shape=(node_count, node_count)).tocsr()
    scale = diags_array(np.maximum(adjacency.sum(axis=1), 1) ** -0.5)
    symmetric = (scale @ adjacency @ scale).tocsr()
    identity = eye_array(node_count, format="csr")
    probabilities = np.empty((node_count, steps))
    for first in range(0, node_count, _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        power = identity[rows]
        for step in range(steps):
            other = power
            if step % 2 == 0:
                power = power @ symmetric
            probabilities[rows, step] = power.multiply(other).sum(axis=1)
    return probabilities
