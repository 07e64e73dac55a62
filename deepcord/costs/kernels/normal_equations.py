"""From any kind's residuals and slopes to the full model's costs, gradient and matrix.

A residual depends on X_u^-1 X_v alone, so with A = Ad(X_v^-1 X_u) its Jacobians are J_v = J and
J_u = -J A. `dof` and `space` are each a `static_size`.
"""

import numpy as np

from deepcord.compiled import kernel
from deepcord.groups.kernels import Array, Indices

Static = tuple[int, ...]


@kernel
def relatives(space: Static, poses: Array, edges: Indices, out: Array) -> None:
    """X_u^-1 X_v, for matrices whose linear part is a multiple of a rotation."""
    d = len(space)
    for e in range(len(edges)):
        u, v, square = edges[e, 0], edges[e, 1], 0.0
        for i in range(d):
            for j in range(d):
                square += poses[u, i, j] * poses[u, i, j]
        unscale = d / square
        for i in range(d):
            for j in range(d + 1):
                total = 0.0
                for k in range(d):
                    total += poses[u, k, i] * (poses[v, k, j] - (poses[u, k, d] if j == d else 0.0))
                out[e, i, j] = unscale * total
            out[e, d, i] = 0.0
        out[e, d, d] = 1.0


@kernel
def multiply(
    dof: Static, a: Array, p: int, b: Array, q: int, out: Array, r: int, transposed: bool = False
) -> None:
    """out[r] = a[p] b[q], or a[p]^T b[q] if `transposed`."""
    for i in range(len(dof)):
        for j in range(len(dof)):
            total = 0.0
            for k in range(len(dof)):
                total += (a[p, k, i] if transposed else a[p, i, k]) * b[q, k, j]
            out[r, i, j] = total


@kernel
def _weighted(dof: Static, information: Array, errors: Array, e: int, force: Array) -> float:
    """Write I r, and return r^T I r, which rounding may take below zero where I is singular."""
    cost = 0.0
    for i in range(len(dof)):
        total = 0.0
        for j in range(len(dof)):
            total += information[e, i, j] * errors[e, j]
        force[i] = total
        cost += total * errors[e, i]
    return 0.0 if cost < 0 else cost


@kernel
def costs(dof: Static, chosen: Indices, information: Array, errors: Array, out: Array) -> None:
    """Write the costs of the factors `chosen` into their rows of `out`, which has all factors."""
    force = np.empty(len(dof))
    for e in range(len(chosen)):
        out[chosen[e]] = _weighted(dof, information, errors, e, force)


@kernel
def accumulate(
    dof: Static,
    chosen: Indices,
    information: Array,
    errors: Array,
    slopes: Array,
    adjoints: Array,
    rows: Indices,
    slots: Indices,
    out: Array,
    gradient: Array,
    blocks: Array,
) -> None:
    """As `costs`, and add to the gradient and the blocks."""
    n = len(dof)
    force, pull, work = np.empty(n), np.empty(n), np.empty((4, n, n))
    for e in range(len(chosen)):
        edge = chosen[e]
        out[edge] = _weighted(dof, information, errors, e, force)
        u, v, slot = rows[edge, 0], rows[edge, 1], slots[edge]
        for j in range(n):
            total = 0.0
            for i in range(n):
                total += slopes[e, i, j] * force[i]
            pull[j] = total
        multiply(dof, information, e, slopes, e, work, 0)
        multiply(dof, slopes, e, work, 0, work, 1, True)
        if v >= 0:
            for i in range(n):
                gradient[v, i] += pull[i]
                for j in range(n):
                    blocks[v, i, j] += work[1, i, j]
        if u < 0:
            continue
        multiply(dof, work, 1, adjoints, e, work, 2)
        multiply(dof, adjoints, e, work, 2, work, 3, True)
        for i in range(n):
            for j in range(n):
                gradient[u, j] -= adjoints[e, i, j] * pull[i]
                blocks[u, i, j] += work[3, i, j]
                if slot >= 0:
                    blocks[slot, i, j] -= work[2, i, j] if v > u else work[2, j, i]
