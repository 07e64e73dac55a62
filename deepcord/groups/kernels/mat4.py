"""4x4 matrices held as tuples of rows. `exp` and `log` follow `groups.matrix_functions`."""

import math

from deepcord.compiled import kernel
from deepcord.groups.kernels import Array
from deepcord.groups.matrix_functions import (
    EXP_DEGREE,
    LOG_RADIUS,
    LOG_TERMS,
    MAX_ROOTS,
    ROOT_CHECK_TOLERANCE,
    ROOT_ITERATIONS,
    ROOT_STEP_TOLERANCE,
)

Row = tuple[float, float, float, float]
Matrix = tuple[Row, Row, Row, Row]

IDENTITY = ((1.0, 0.0, 0.0, 0.0), (0.0, 1.0, 0.0, 0.0), (0.0, 0.0, 1.0, 0.0), (0.0, 0.0, 0.0, 1.0))
_EXP_RADIUS = 0.05
_MAX_SQUARINGS = 60


@kernel
def load(matrices: Array, k: int) -> Matrix:
    return (
        (matrices[k, 0, 0], matrices[k, 0, 1], matrices[k, 0, 2], matrices[k, 0, 3]),
        (matrices[k, 1, 0], matrices[k, 1, 1], matrices[k, 1, 2], matrices[k, 1, 3]),
        (matrices[k, 2, 0], matrices[k, 2, 1], matrices[k, 2, 2], matrices[k, 2, 3]),
        (matrices[k, 3, 0], matrices[k, 3, 1], matrices[k, 3, 2], matrices[k, 3, 3]),
    )


@kernel
def _mix_rows(s: float, a: Row, t: float, b: Row) -> Row:
    return s * a[0] + t * b[0], s * a[1] + t * b[1], s * a[2] + t * b[2], s * a[3] + t * b[3]


@kernel
def mix(s: float, a: Matrix, t: float, b: Matrix) -> Matrix:
    """s A + t B."""
    return (
        _mix_rows(s, a[0], t, b[0]),
        _mix_rows(s, a[1], t, b[1]),
        _mix_rows(s, a[2], t, b[2]),
        _mix_rows(s, a[3], t, b[3]),
    )


@kernel
def scaled(s: float, a: Matrix) -> Matrix:
    return mix(s, a, 0.0, IDENTITY)


@kernel
def _row_times(a: Row, b: Matrix) -> Row:
    return _mix_rows(1.0, _mix_rows(a[0], b[0], a[1], b[1]), 1.0, _mix_rows(a[2], b[2], a[3], b[3]))


@kernel
def product(a: Matrix, b: Matrix) -> Matrix:
    return _row_times(a[0], b), _row_times(a[1], b), _row_times(a[2], b), _row_times(a[3], b)


@kernel
def norm(a: Matrix) -> float:
    total = 0.0
    for i in range(4):
        x, y, z, w = a[i]
        total += x * x + y * y + z * z + w * w
    return math.sqrt(total)


@kernel
def solve(a: Matrix, b: Matrix) -> Matrix:
    """A^-1 B by Gauss-Jordan elimination. Cofactors would cancel badly far from the origin."""
    a0, a1, a2, a3 = a
    b0, b1, b2, b3 = b
    for k in range(4):
        # The pivot is brought to the front, and then retires to the back.
        if k < 3 and abs(a1[k]) > abs(a0[k]):
            a0, a1, b0, b1 = a1, a0, b1, b0
        if k < 2 and abs(a2[k]) > abs(a0[k]):
            a0, a2, b0, b2 = a2, a0, b2, b0
        if k < 1 and abs(a3[k]) > abs(a0[k]):
            a0, a3, b0, b3 = a3, a0, b3, b0
        p = 1.0 / a0[k]
        f1, f2, f3 = -p * a1[k], -p * a2[k], -p * a3[k]
        a0, a1, a2, a3 = _eliminate((a0, a1, a2, a3), p, f1, f2, f3)
        b0, b1, b2, b3 = _eliminate((b0, b1, b2, b3), p, f1, f2, f3)
    return b0, b1, b2, b3


@kernel
def _eliminate(m: Matrix, p: float, f1: float, f2: float, f3: float) -> Matrix:
    pivot = m[0]
    return (
        _mix_rows(1.0, m[1], f1, pivot),
        _mix_rows(1.0, m[2], f2, pivot),
        _mix_rows(1.0, m[3], f3, pivot),
        (p * pivot[0], p * pivot[1], p * pivot[2], p * pivot[3]),
    )


@kernel
def exp(a: Matrix) -> Matrix:
    size, squarings = norm(a), 0
    while size > _EXP_RADIUS and squarings < _MAX_SQUARINGS:
        size, squarings = size / 2, squarings + 1
    small = scaled(0.5**squarings, a)
    excess = small
    for degree in range(EXP_DEGREE, 1, -1):
        excess = mix(1.0, small, 1.0 / degree, product(small, excess))
    for _ in range(squarings):
        excess = mix(2.0, excess, 1.0, product(excess, excess))
    return mix(1.0, excess, 1.0, IDENTITY)


@kernel
def _square_root(a: Matrix) -> Matrix:
    root, inverse_root = a, IDENTITY
    for _ in range(ROOT_ITERATIONS):
        previous = root
        root = mix(0.5, root, 0.5, solve(inverse_root, IDENTITY))
        if not norm(mix(1.0, root, -1.0, previous)) > ROOT_STEP_TOLERANCE * norm(root):
            if norm(mix(1.0, product(root, root), -1.0, a)) <= ROOT_CHECK_TOLERANCE * norm(a):
                return root
            break
        inverse_root = mix(0.5, inverse_root, 0.5, solve(previous, IDENTITY))
    return scaled(math.nan, a)


@kernel
def _in_length_unit(m: Matrix, unit: float) -> Matrix:
    a, b, c, d = m
    return (
        (a[0], a[1], a[2], a[3] / unit),
        (b[0], b[1], b[2], b[3] / unit),
        (c[0], c[1], c[2], c[3] / unit),
        (d[0] * unit, d[1] * unit, d[2] * unit, d[3]),
    )


@kernel
def log(a: Matrix) -> Matrix:
    """The real principal logarithm, or NaN."""
    column = math.sqrt(a[0][3] * a[0][3] + a[1][3] * a[1][3] + a[2][3] * a[2][3])
    row = math.sqrt(a[3][0] * a[3][0] + a[3][1] * a[3][1] + a[3][2] * a[3][2])
    unit = max(1.0, min(8 * column, math.sqrt(column / row))) if column > 0 else 1.0
    reduced = _in_length_unit(a, unit)
    multiplier = 2.0
    for _ in range(MAX_ROOTS):
        if not norm(mix(1.0, reduced, -1.0, IDENTITY)) > LOG_RADIUS:
            break
        reduced = _square_root(reduced)
        multiplier *= 2
    excess = mix(1.0, reduced, -1.0, IDENTITY)
    if not norm(excess) <= LOG_RADIUS:
        return scaled(math.nan, a)

    power = solve(mix(1.0, reduced, 1.0, IDENTITY), excess)
    square, series = product(power, power), power
    ratio, tail = norm(square), 1.0
    for term in range(1, LOG_TERMS + 1):
        tail *= ratio
        if tail < 1e-16:
            break
        power = product(power, square)
        series = mix(1.0, series, 1.0 / (2 * term + 1), power)
    return _in_length_unit(scaled(multiplier, series), 1.0 / unit)
