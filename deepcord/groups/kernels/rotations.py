"""Compiled counterparts of `groups.rotations`."""

import math

from deepcord.compiled import kernel
from deepcord.groups.kernels.mat3 import Matrix, Vector
from deepcord.groups.rotations import SMALL_ANGLE_SQUARED


@kernel
def rodrigues_coefficients(angle_squared: float) -> Vector:
    """sin(t) / t, (1 - cos t) / t^2 and (t - sin t) / t^3."""
    q = angle_squared
    if q < SMALL_ANGLE_SQUARED:
        return (
            1 + q * (q / 120 - 1 / 6),
            1 / 2 + q * (q / 720 - 1 / 24),
            1 / 6 + q * (q / 5040 - 1 / 120),
        )
    half = math.sqrt(q) / 2
    sine, cosine = math.sin(half), math.cos(half)
    sinc = sine * cosine / half
    return sinc, 2 * sine * sine / q, (1 - sinc) / q


@kernel
def rotation_vector(m: Matrix, scale: float) -> Vector:
    """Axis times angle of the rotation M / scale."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = m
    # Each branch is a multiple of the quaternion; the one taken is the largest.
    if xx + yy + zz >= max(xx, max(yy, zz)):
        x, y, z, w = zy - yz, xz - zx, yx - xy, scale + xx + yy + zz
    elif xx >= max(yy, zz):
        x, y, z, w = scale + xx - yy - zz, xy + yx, xz + zx, zy - yz
    elif yy >= zz:
        x, y, z, w = xy + yx, scale - xx + yy - zz, yz + zy, xz - zx
    else:
        x, y, z, w = xz + zx, yz + zy, scale - xx - yy + zz, yx - xy
    length = math.sqrt(x * x + y * y + z * z)
    if length == 0:
        return x, y, z
    factor = (-2 if w < 0 else 2) * math.atan2(length, abs(w)) / length
    return factor * x, factor * y, factor * z
