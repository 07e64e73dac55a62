"""The geodesic cost on Sim(3) and SL(4).

With J = Jr^-1(r) and A = Ad(X_v^-1 X_u), the Jacobians are J_v = J and J_u = -J A. `dof` is a
`static_size`; a branch on its length is resolved before typing, so only one group is compiled.
"""

import numpy as np

from deepcord.compiled import kernel
from deepcord.groups.kernels import Array, Indices, sim3, sl4
from deepcord.groups.matrix_functions import COTH_DENOMINATOR, COTH_NUMERATOR

Static = tuple[int, ...]

_COTH_SERIES = (1.0, 1 / 3, -1 / 45, 2 / 945, -1 / 4725, 2 / 93555, -1382 / 638512875)
# While |X^6|^2 is below this, the first term left out of the series is about 1e-14.
_SERIES_LIMIT = 5e-7


@kernel
def _error(
    dof: Static, poses: Array, u: int, v: int, measurements: Array, e: int, out: Array
) -> float:
    """Write the error twist, and return its squared norm."""
    if len(dof) == 7:
        sim3.error_twist(poses, u, v, measurements, e, out)
    else:
        sl4.error_twist(poses, u, v, measurements, e, out)
    total = 0.0
    for i in range(len(dof)):
        total += out[i] * out[i]
    return total


@kernel
def _polynomial(dof: Static, c: tuple[float, ...], work: Array, out: Array) -> None:
    """out = sum of c[k] Y^k up to k = 6, from Y, Y^2 and Y^3 in work[:3]. Overwrites work[3]."""
    n = len(dof)
    for i in range(n):
        for j in range(n):
            work[3, i, j] = c[4] * work[0, i, j] + c[5] * work[1, i, j] + c[6] * work[2, i, j]
        work[3, i, i] += c[3]
    np.dot(work[2], work[3], out)
    for i in range(n):
        for j in range(n):
            out[i, j] += c[1] * work[0, i, j] + c[2] * work[1, i, j]
        out[i, i] += c[0]


@kernel
def _solve_in_place(dof: Static, a: Array, b: Array) -> None:
    """B = A^-1 B, destroying A. LAPACK's wrapper would allocate, and raise on NaN."""
    n = len(dof)
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(a[i, k]) > abs(a[pivot, k]):
                pivot = i
        scale = 1 / a[pivot, k]
        for j in range(n):
            a[pivot, j], a[k, j] = a[k, j], scale * a[pivot, j]
            b[pivot, j], b[k, j] = b[k, j], scale * b[pivot, j]
        for i in range(n):
            factor = a[i, k]
            if i != k:
                for j in range(n):
                    a[i, j] -= factor * a[k, j]
                    b[i, j] -= factor * b[k, j]


@kernel
def inverse_right_jacobian(dof: Static, half_ad: Array, work: Array, out: Array) -> None:
    """out = X + X coth X, for X = `half_ad`."""
    n = len(dof)
    np.dot(half_ad, half_ad, work[0])
    np.dot(work[0], work[0], work[1])
    np.dot(work[1], work[0], work[2])
    size = 0.0
    for i in range(n):
        for j in range(n):
            size += work[2, i, j] * work[2, i, j]
    if size < _SERIES_LIMIT:
        _polynomial(dof, _COTH_SERIES, work, out)
    else:
        _polynomial(dof, COTH_NUMERATOR, work, out)
        _polynomial(dof, COTH_DENOMINATOR, work, work[4])
        _solve_in_place(dof, work[4], out)
    for i in range(n):
        for j in range(n):
            out[i, j] += half_ad[i, j]


@kernel
def costs(
    dof: Static, poses: Array, edges: Indices, measurements: Array, weights: Array, out: Array
) -> None:
    error = np.empty(len(dof))
    for e in range(len(edges)):
        out[e] = weights[e, 0] * _error(
            dof, poses, edges[e, 0], edges[e, 1], measurements, e, error
        )


@kernel
def linearize(
    dof: Static,
    bracket_indices: Indices,
    bracket_values: Array,
    poses: Array,
    edges: Indices,
    measurements: Array,
    weights: Array,
    rows: Indices,
    slots: Indices,
    out: Array,
    gradient: Array,
    blocks: Array,
) -> None:
    """The brackets list the non-zero entries (k, i, j) of ad(k-th unit twist)[i, j]."""
    n = len(dof)
    error, work = np.empty(n), np.empty((9, n, n))
    half_ad, adjoint, along_u, along_v, block = work[5], work[6], work[7], work[8], work[0]
    for e in range(len(edges)):
        first, second, omega = edges[e, 0], edges[e, 1], weights[e, 0]
        out[e] = omega * _error(dof, poses, first, second, measurements, e, error)
        for i in range(n):
            for j in range(n):
                half_ad[i, j] = 0.0
        for entry in range(len(bracket_values)):
            k, i, j = (
                bracket_indices[0, entry],
                bracket_indices[1, entry],
                bracket_indices[2, entry],
            )
            half_ad[i, j] += 0.5 * bracket_values[entry] * error[k]
        inverse_right_jacobian(dof, half_ad, work, along_v)

        u, v, slot = rows[e, 0], rows[e, 1], slots[e]
        if u >= 0:
            if len(dof) == 7:
                sim3.relative_adjoint(poses, second, poses, first, adjoint)
            else:
                sl4.relative_adjoint(poses, second, poses, first, adjoint)
            # `along_u` holds -J_u, and the signs below make up for it.
            np.dot(along_v, adjoint, along_u)
            _add_gradient(dof, -omega, along_u, error, gradient, u)
            _add_block(dof, omega, along_u, along_u, block, blocks, u)
        if v >= 0:
            _add_gradient(dof, omega, along_v, error, gradient, v)
            _add_block(dof, omega, along_v, along_v, block, blocks, v)
        if slot >= 0 and u > v:
            _add_block(dof, -omega, along_u, along_v, block, blocks, slot)
        elif slot >= 0:
            _add_block(dof, -omega, along_v, along_u, block, blocks, slot)


@kernel
def _add_gradient(dof: Static, scale: float, a: Array, r: Array, gradient: Array, k: int) -> None:
    """gradient[k] += scale A^T r."""
    for j in range(len(dof)):
        total = 0.0
        for i in range(len(dof)):
            total += a[i, j] * r[i]
        gradient[k, j] += scale * total


@kernel
def _add_block(
    dof: Static, scale: float, a: Array, b: Array, scratch: Array, blocks: Array, k: int
) -> None:
    """blocks[k] += scale A^T B."""
    np.dot(a.T, b, scratch)
    for i in range(len(dof)):
        for j in range(len(dof)):
            blocks[k, i, j] += scale * scratch[i, j]
