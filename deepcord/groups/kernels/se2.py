"""Compiled SE(2)."""

import math

from deepcord.compiled import kernel
from deepcord.groups.kernels import Array
from deepcord.groups.kernels.rotations import rodrigues_coefficients


@kernel
def between(first: Array, i: int, second: Array, j: int) -> tuple[float, float, float, float]:
    """(cos, sin, x, y) of first[i]^-1 second[j]."""
    c, s = first[i, 0, 0], first[i, 1, 0]
    cj, sj = second[j, 0, 0], second[j, 1, 0]
    x, y = second[j, 0, 2] - first[i, 0, 2], second[j, 1, 2] - first[i, 1, 2]
    return c * cj + s * sj, c * sj - s * cj, c * x + s * y, c * y - s * x


@kernel
def _store(out: Array, k: int, c: float, s: float, x: float, y: float) -> None:
    out[k, 0, 0], out[k, 0, 1], out[k, 0, 2] = c, -s, x
    out[k, 1, 0], out[k, 1, 1], out[k, 1, 2] = s, c, y
    out[k, 2, 0], out[k, 2, 1], out[k, 2, 2] = 0.0, 0.0, 1.0


@kernel
def retract(elements: Array, twists: Array, out: Array) -> None:
    for k in range(len(out)):
        vx, vy, angle = twists[k, 0], twists[k, 1], twists[k, 2]
        sinc, versine, _ = rodrigues_coefficients(angle * angle)
        dc, ds = 1 - versine * angle * angle, sinc * angle
        dx, dy = sinc * vx - versine * angle * vy, sinc * vy + versine * angle * vx
        c, s = elements[k, 0, 0], elements[k, 1, 0]
        x, y = elements[k, 0, 2] + (c * dx - s * dy), elements[k, 1, 2] + (s * dx + c * dy)
        _store(out, k, c * dc - s * ds, s * dc + c * ds, x, y)


@kernel
def difference(bases: Array, elements: Array, out: Array) -> None:
    for k in range(len(out)):
        c, s, x, y = between(bases, k, elements, k)
        angle = math.atan2(s, c)
        sinc, versine, _ = rodrigues_coefficients(angle * angle)
        along, across = sinc / (2 * versine), angle / 2
        out[k, 0], out[k, 1], out[k, 2] = along * x + across * y, along * y - across * x, angle


@kernel
def transport(elements: Array, frames: Array, out: Array) -> None:
    for k in range(len(out)):
        c, s, x, y = between(elements, k, frames, k)
        _store(out, k, c, s, y, -x)
