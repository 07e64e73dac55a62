"""Compiled SE(3)."""

from deepcord.compiled import kernel
from deepcord.groups.kernels import Array, mat3
from deepcord.groups.kernels.mat3 import Matrix, Vector
from deepcord.groups.kernels.rotations import rodrigues_coefficients, rotation_vector


@kernel
def between(first: Array, i: int, second: Array, j: int) -> tuple[Matrix, Vector]:
    """The rotation and translation of first[i]^-1 second[j]."""
    rotation, origin = mat3.load(first, i)
    other, position = mat3.load(second, j)
    back = mat3.transpose(rotation)
    return mat3.product(back, other), mat3.apply(back, mat3.minus(position, origin))


@kernel
def compose(elements: Array, k: int, linear: Matrix, shift: Vector, out: Array) -> None:
    """out[k] = elements[k] [[linear, shift], [0, 1]], for any affine matrices."""
    columns = mat3.transpose(linear)
    for i in range(3):
        row = elements[k, i, 0], elements[k, i, 1], elements[k, i, 2]
        out[k, i, 0], out[k, i, 1], out[k, i, 2] = mat3.apply(columns, row)
        out[k, i, 3] = elements[k, i, 3] + mat3.dot(row, shift)
        out[k, 3, i] = 0.0
    out[k, 3, 3] = 1.0


@kernel
def retract(elements: Array, twists: Array, out: Array) -> None:
    for k in range(len(out)):
        w = twists[k, 0], twists[k, 1], twists[k, 2]
        v = twists[k, 3], twists[k, 4], twists[k, 5]
        first, second, third = rodrigues_coefficients(mat3.dot(w, w))
        shift = mat3.apply(mat3.quadratic(w, 1.0, second, third), v)
        compose(elements, k, mat3.quadratic(w, 1.0, first, second), shift, out)


@kernel
def difference(bases: Array, elements: Array, out: Array) -> None:
    for k in range(len(out)):
        rotation, position = between(bases, k, elements, k)
        w = rotation_vector(rotation, 1.0)
        sinc, second, third = rodrigues_coefficients(mat3.dot(w, w) / 4)
        inverse = mat3.quadratic(w, 1.0, -0.5, (second - third) / (4 * sinc))
        out[k, 0], out[k, 1], out[k, 2] = w
        out[k, 3], out[k, 4], out[k, 5] = mat3.apply(inverse, position)


@kernel
def transport(elements: Array, frames: Array, out: Array) -> None:
    for k in range(len(out)):
        rotation, position = between(elements, k, frames, k)
        lever = mat3.product(mat3.skew(position), rotation)
        for i in range(3):
            out[k, i, 0], out[k, i, 1], out[k, i, 2] = rotation[i]
            out[k, i, 3], out[k, i, 4], out[k, i, 5] = 0.0, 0.0, 0.0
            out[k, 3 + i, 0], out[k, 3 + i, 1], out[k, 3 + i, 2] = lever[i]
            out[k, 3 + i, 3], out[k, 3 + i, 4], out[k, 3 + i, 5] = rotation[i]
