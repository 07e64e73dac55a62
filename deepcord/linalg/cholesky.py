"""Sparse Cholesky factorisation of a block matrix, on the CPU."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from deepcord.compiled import static_size
from deepcord.linalg import numeric
from deepcord.linalg.host import device_tensor, host_array
from deepcord.linalg.matrix import BlockMatrix, check_vector
from deepcord.linalg.pattern import BlockPattern
from deepcord.linalg.symbolic import Analysis, independent_runs
from deepcord.threads import in_parallel, thread_count

Zeros = Callable[[tuple[int, int, int]], np.ndarray]

# A smaller factor is done before a second thread has woken.
_LEAST_SHARED_NUMBERS = 300_000


@dataclass(frozen=True, eq=False)
class Factor:
    """H = L L^T, as `factorize` returns it. It records no gradients: `solve` does that."""

    pattern: BlockPattern
    values: np.ndarray

    @cached_property
    def failed(self) -> Tensor:
        """[size], true on every row of a component that met a pivot not positive and finite."""
        pivots = self.values[self.pattern.analysis.targets[: self.pattern.size], -1, -1]
        if not np.isnan(pivots).any():
            return self.pattern.lower.new_zeros(self.pattern.size, dtype=torch.bool)
        components = self.pattern.components
        broken = torch.from_numpy(np.isnan(pivots)).to(components.device)
        return torch.isin(components, components[broken])

    @property
    def log_determinant(self) -> float:
        """Of H. The factor's diagonal blocks are stored inverted."""
        blocks = self.values[self.pattern.analysis.targets[: self.pattern.size]]
        return -2 * float(np.log(blocks.diagonal(axis1=1, axis2=2)).sum())

    def solve(self, rhs: Tensor) -> Tensor:
        """H^-1 rhs for rhs [size, b] or [size, b, k]. Failed rows are NaN."""
        if rhs.ndim == 3:
            solution = torch.empty_like(rhs)
            for index in range(rhs.shape[2]):
                solution[..., index] = self.solve(rhs[..., index])
            return solution
        sweeps = numeric.forward, numeric.backward
        return substitute(self.pattern.analysis, self.values, rhs, *sweeps)


def factorize(matrix: BlockMatrix, zeros: Zeros = np.zeros) -> Factor:
    """Factorise a positive definite matrix. Components that are not are marked, never raised."""
    return Factor(matrix.pattern, factor_values(matrix.pattern.analysis, matrix, zeros))


def factor_values(analysis: Analysis, matrix: BlockMatrix, zeros: Zeros = np.zeros) -> np.ndarray:
    """The blocks of the factor, or of the partial factor, that `analysis` plans."""
    b = matrix.block_size
    block = static_size(b)
    blocks = host_array(matrix.blocks)
    values = zeros((analysis.panels.block_starts[-1], b, b))
    numeric.scatter(block, blocks, matrix.pattern.size, analysis.targets, analysis.flipped, values)
    panels, count, threads = analysis.panels, analysis.eliminated_panels, thread_count()
    end, worthwhile = len(panels.columns) - 1, values.size >= _LEAST_SHARED_NUMBERS
    bounds = independent_runs(panels, count, threads) if threads > 1 and worthwhile else [0]

    def eliminate(job: tuple[tuple[int, int], tuple[int, int, int], bool]) -> None:
        numeric.eliminate(block, panels, *job, values)

    # Every block gets its updates in the order of the panels, whichever thread makes them.
    if top := bounds[-1]:
        in_parallel(eliminate, [(run, (*run, 1), False) for run in pairwise(bounds)])
        shares = range(top, min(top + threads, end))
        in_parallel(eliminate, [((0, top), (first, end, threads), True) for first in shares])
    eliminate(((top, count), (top, end, 1), False))
    return values


def substitute(
    analysis: Analysis, values: np.ndarray, rhs: Tensor, *sweeps: Callable[..., None]
) -> Tensor:
    """Run triangular sweeps on a copy of rhs [size, b], in elimination order and on the host."""
    b = values.shape[-1]
    check_vector(rhs, len(analysis.order), b)
    x = host_array(rhs).take(analysis.order, axis=0)
    for sweep in sweeps:
        sweep(static_size(b), analysis.panels, analysis.eliminated_panels, values, x)
    return device_tensor(x.take(analysis.rank, axis=0), rhs.device).to(rhs.dtype)
