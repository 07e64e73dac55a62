"""Symmetric block-sparse matrices, and direct and iterative solvers for them.

A matrix usually holds the disjoint union of many robots' blocks. Nothing here lets one connected
component, not even a NaN in it, change the result of another.
"""

from deepcord.linalg.cholesky import Factor, factorize
from deepcord.linalg.conjugate_gradient import Preconditioner, pcg
from deepcord.linalg.contraction import Contraction
from deepcord.linalg.elimination import Elimination, Reduction
from deepcord.linalg.host import device_tensor, host_array
from deepcord.linalg.implicit import solve
from deepcord.linalg.matrix import REGULARIZATION, BlockMatrix
from deepcord.linalg.pattern import BlockPattern
from deepcord.linalg.tridiagonal import TridiagonalPreconditioner

__all__ = [
    "REGULARIZATION",
    "BlockMatrix",
    "BlockPattern",
    "Contraction",
    "Elimination",
    "Factor",
    "Preconditioner",
    "Reduction",
    "TridiagonalPreconditioner",
    "device_tensor",
    "factorize",
    "host_array",
    "pcg",
    "solve",
]
