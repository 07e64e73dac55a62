"""Compiled SL(4)."""

import math

import numpy as np

from deepcord.compiled import kernel
from deepcord.groups.kernels import Array, mat4
from deepcord.groups.kernels.mat4 import IDENTITY, Matrix

_R2, _R6, _R12 = 2**-0.5, 6**-0.5, 12**-0.5
_UNIT_TWISTS = np.eye(15)


@kernel
def _hat(twists: Array, k: int) -> Matrix:
    t = twists[k]
    p, q, r = _R2 * t[12], _R6 * t[13], _R12 * t[14]
    return (
        (p + q + r, _R2 * (t[6] + t[0]), _R2 * (t[7] + t[1]), _R2 * (t[8] + t[2])),
        (_R2 * (t[6] - t[0]), q + r - p, _R2 * (t[9] + t[3]), _R2 * (t[10] + t[4])),
        (_R2 * (t[7] - t[1]), _R2 * (t[9] - t[3]), r - 2 * q, _R2 * (t[11] + t[5])),
        (_R2 * (t[8] - t[2]), _R2 * (t[10] - t[4]), _R2 * (t[11] - t[5]), -3 * r),
    )


@kernel
def _vee(m: Matrix) -> tuple[float, ...]:
    a, b, c, d = m
    return (
        _R2 * (a[1] - b[0]), _R2 * (a[2] - c[0]), _R2 * (a[3] - d[0]),
        _R2 * (b[2] - c[1]), _R2 * (b[3] - d[1]), _R2 * (c[3] - d[2]),
        _R2 * (a[1] + b[0]), _R2 * (a[2] + c[0]), _R2 * (a[3] + d[0]),
        _R2 * (b[2] + c[1]), _R2 * (b[3] + d[1]), _R2 * (c[3] + d[2]),
        _R2 * (a[0] - b[1]), _R6 * (a[0] + b[1] - 2 * c[2]), _R12 * (a[0] + b[1] + c[2] - 3 * d[3]),
    )  # fmt: skip


@kernel
def error_twist(poses: Array, u: int, v: int, measurements: Array, e: int, out: Array) -> None:
    """out = log(+-Z_e^-1 X_u^-1 X_v), with the sign that `SL4.error_twist` takes."""
    relative = mat4.solve(mat4.load(poses, u), mat4.load(poses, v))
    error = mat4.solve(mat4.load(measurements, e), relative)
    sign = -1.0 if error[0][0] + error[1][1] + error[2][2] + error[3][3] < 0 else 1.0
    for attempt in (sign, -sign):
        twist = _vee(mat4.log(mat4.scaled(attempt, error)))
        for k in range(15):
            out[k] = twist[k]
        if not math.isnan(twist[0]):
            break


@kernel
def relative_adjoint(first: Array, i: int, second: Array, j: int, out: Array) -> None:
    """out = Ad(first[i]^-1 second[j])."""
    relative = mat4.solve(mat4.load(first, i), mat4.load(second, j))
    inverse = mat4.solve(relative, IDENTITY)
    for column in range(15):
        twist = _vee(mat4.product(mat4.product(relative, _hat(_UNIT_TWISTS, column)), inverse))
        for row in range(15):
            out[row, column] = twist[row]


@kernel
def retract(elements: Array, twists: Array, out: Array) -> None:
    for k in range(len(out)):
        moved = mat4.product(mat4.load(elements, k), mat4.exp(_hat(twists, k)))
        for i in range(4):
            out[k, i, 0], out[k, i, 1], out[k, i, 2], out[k, i, 3] = moved[i]


@kernel
def difference(bases: Array, elements: Array, out: Array) -> None:
    for k in range(len(out)):
        twist = _vee(mat4.log(mat4.solve(mat4.load(bases, k), mat4.load(elements, k))))
        for axis in range(15):
            out[k, axis] = twist[axis]


@kernel
def transport(elements: Array, frames: Array, out: Array) -> None:
    for k in range(len(out)):
        relative_adjoint(elements, k, frames, k, out[k])
