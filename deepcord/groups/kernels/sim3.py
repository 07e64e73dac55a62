"""Compiled Sim(3). The formulas are explained in `groups.sim3`."""

import math

from deepcord.compiled import kernel
from deepcord.groups.kernels import Array, mat3
from deepcord.groups.kernels.mat3 import Matrix, Vector
from deepcord.groups.kernels.rotations import rodrigues_coefficients, rotation_vector
from deepcord.groups.kernels.se3 import compose
from deepcord.groups.rotations import SMALL_ANGLE_SQUARED

Similarity = tuple[Matrix, Vector]


@kernel
def _scale_squared(m: Matrix) -> float:
    return (mat3.dot(m[0], m[0]) + mat3.dot(m[1], m[1]) + mat3.dot(m[2], m[2])) / 3


@kernel
def _between(first: Similarity, second: Similarity) -> Similarity:
    f = 1 / _scale_squared(first[0])
    a, b, c = first[0]
    back = (
        (f * a[0], f * b[0], f * c[0]),
        (f * a[1], f * b[1], f * c[1]),
        (f * a[2], f * b[2], f * c[2]),
    )
    return mat3.product(back, second[0]), mat3.apply(back, mat3.minus(second[1], first[1]))


@kernel
def _translation_coefficients(growth: float, angle_squared: float) -> Vector:
    a = math.expm1(growth) / growth if abs(growth) > 1e-16 else 1.0
    radius_squared = growth * growth + angle_squared
    if radius_squared < SMALL_ANGLE_SQUARED / 100:
        b = 1 / 2 + growth * (1 / 3 + growth * (1 / 8 + growth / 30))
        c = 1 / 6 + growth * (1 / 8 + growth / 20)
        return a, b - angle_squared * (1 / 24 + growth / 30), c - angle_squared / 120
    sinc, versine, _ = rodrigues_coefficients(angle_squared)
    scale = math.exp(growth)
    b = scale * (growth * sinc + angle_squared * versine) - growth * a
    return a, b / radius_squared, (a + scale * (growth * versine - sinc)) / radius_squared


@kernel
def _log(element: Similarity, out: Array) -> None:
    linear, position = element
    scale = math.sqrt(_scale_squared(linear))
    w, growth = rotation_vector(linear, scale), math.log(scale)
    angle_squared = mat3.dot(w, w)
    a, b, c = _translation_coefficients(growth, angle_squared)
    real = a - c * angle_squared
    modulus = real * real + b * b * angle_squared
    inverse = mat3.quadratic(w, 1 / a, -b / modulus, (b * b - real * c) / (a * modulus))
    out[0], out[1], out[2] = w
    out[3], out[4], out[5] = mat3.apply(inverse, position)
    out[6] = growth


@kernel
def error_twist(poses: Array, u: int, v: int, measurements: Array, e: int, out: Array) -> None:
    """out = log(Z_e^-1 X_u^-1 X_v)."""
    relative = _between(mat3.load(poses, u), mat3.load(poses, v))
    _log(_between(mat3.load(measurements, e), relative), out)


@kernel
def relative_adjoint(first: Array, i: int, second: Array, j: int, out: Array) -> None:
    """out = Ad(first[i]^-1 second[j])."""
    linear, position = _between(mat3.load(first, i), mat3.load(second, j))
    unscale = 1 / math.sqrt(_scale_squared(linear))
    lever = mat3.product(mat3.skew(position), linear)
    for row in range(3):
        for column in range(3):
            out[row, column] = unscale * linear[row][column]
            out[row, 3 + column] = 0.0
            out[3 + row, column] = unscale * lever[row][column]
            out[3 + row, 3 + column] = linear[row][column]
        out[3 + row, 6] = -position[row]
        out[row, 6] = out[6, row] = out[6, 3 + row] = 0.0
    out[6, 6] = 1.0


@kernel
def retract(elements: Array, twists: Array, out: Array) -> None:
    for k in range(len(out)):
        w = twists[k, 0], twists[k, 1], twists[k, 2]
        v = twists[k, 3], twists[k, 4], twists[k, 5]
        scale, angle_squared = math.exp(twists[k, 6]), mat3.dot(w, w)
        sinc, versine, _ = rodrigues_coefficients(angle_squared)
        a, b, c = _translation_coefficients(twists[k, 6], angle_squared)
        linear = mat3.quadratic(w, scale, scale * sinc, scale * versine)
        compose(elements, k, linear, mat3.apply(mat3.quadratic(w, a, b, c), v), out)


@kernel
def difference(bases: Array, elements: Array, out: Array) -> None:
    for k in range(len(out)):
        _log(_between(mat3.load(bases, k), mat3.load(elements, k)), out[k])


@kernel
def transport(elements: Array, frames: Array, out: Array) -> None:
    for k in range(len(out)):
        relative_adjoint(elements, k, frames, k, out[k])
