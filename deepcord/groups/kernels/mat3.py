"""3-vectors and 3x3 matrices held as tuples."""

from deepcord.compiled import kernel
from deepcord.groups.kernels import Array

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def apply(m: Matrix, v: Vector) -> Vector:
    """M v."""
    return dot(m[0], v), dot(m[1], v), dot(m[2], v)


@kernel
def transpose(m: Matrix) -> Matrix:
    a, b, c = m
    return (a[0], b[0], c[0]), (a[1], b[1], c[1]), (a[2], b[2], c[2])


@kernel
def product(a: Matrix, b: Matrix) -> Matrix:
    columns = transpose(b)
    return apply(columns, a[0]), apply(columns, a[1]), apply(columns, a[2])


@kernel
def skew(v: Vector) -> Matrix:
    return (0.0, -v[2], v[1]), (v[2], 0.0, -v[0]), (-v[1], v[0], 0.0)


@kernel
def quadratic(w: Vector, a: float, b: float, c: float) -> Matrix:
    """a I + b W + c W^2, where W = skew(w)."""
    x, y, z = w
    return (
        (a - c * (y * y + z * z), c * x * y - b * z, c * x * z + b * y),
        (c * x * y + b * z, a - c * (x * x + z * z), c * y * z - b * x),
        (c * x * z - b * y, c * y * z + b * x, a - c * (x * x + y * y)),
    )


@kernel
def load(matrices: Array, k: int) -> tuple[Matrix, Vector]:
    """The linear part and the translation of `matrices[k]`, which is 4x4."""
    linear = (
        (matrices[k, 0, 0], matrices[k, 0, 1], matrices[k, 0, 2]),
        (matrices[k, 1, 0], matrices[k, 1, 1], matrices[k, 1, 2]),
        (matrices[k, 2, 0], matrices[k, 2, 1], matrices[k, 2, 2]),
    )
    return linear, (matrices[k, 0, 3], matrices[k, 1, 3], matrices[k, 2, 3])


@kernel
def add_block(out: Array, k: int, row: int, column: int, scale: float, m: Matrix) -> None:
    """Add scale M to the 3x3 block of `out[k]` that starts at (row, column)."""
    for i in range(3):
        x, y, z = m[i]
        out[k, row + i, column] += scale * x
        out[k, row + i, column + 1] += scale * y
        out[k, row + i, column + 2] += scale * z
