"""The chordal cost on SE(2), in closed form. `chordal_3d` gives the derivation."""

from deepcord.compiled import kernel
from deepcord.groups.kernels import Array, Indices
from deepcord.groups.kernels.se2 import between


@kernel
def costs(poses: Array, edges: Indices, measurements: Array, weights: Array, out: Array) -> None:
    for e in range(len(edges)):
        c, s, x, y = between(poses, edges[e, 0], poses, edges[e, 1])
        ec, es = measurements[e, 0, 0] - c, measurements[e, 1, 0] - s
        ex, ey = measurements[e, 0, 2] - x, measurements[e, 1, 2] - y
        out[e] = 2 * weights[e, 0] * (ec * ec + es * es) + weights[e, 1] * (ex * ex + ey * ey)


@kernel
def linearize(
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
    for e in range(len(edges)):
        c, s, x, y = between(poses, edges[e, 0], poses, edges[e, 1])
        cz, sz = measurements[e, 0, 0], measurements[e, 1, 0]
        xz, yz = measurements[e, 0, 2], measurements[e, 1, 2]
        stiffness, tau = 2 * weights[e, 0], weights[e, 1]
        ec, es, ex, ey = cz - c, sz - s, xz - x, yz - y
        out[e] = stiffness * (ec * ec + es * es) + tau * (ex * ex + ey * ey)
        torque = stiffness * (cz * s - sz * c)

        u, v, slot = rows[e, 0], rows[e, 1], slots[e]
        if u >= 0:
            gradient[u, 0] += tau * ex
            gradient[u, 1] += tau * ey
            gradient[u, 2] += tau * (xz * ey - yz * ex) - torque
            blocks[u, 0, 0] += tau
            blocks[u, 1, 1] += tau
            blocks[u, 2, 2] += stiffness + tau * (xz * xz + yz * yz)
            blocks[u, 0, 2] -= tau * yz
            blocks[u, 2, 0] -= tau * yz
            blocks[u, 1, 2] += tau * xz
            blocks[u, 2, 1] += tau * xz
        if v >= 0:
            gradient[v, 0] -= tau * (c * ex + s * ey)
            gradient[v, 1] -= tau * (c * ey - s * ex)
            gradient[v, 2] += torque
            blocks[v, 0, 0] += tau
            blocks[v, 1, 1] += tau
            blocks[v, 2, 2] += stiffness
        if slot >= 0:
            blocks[slot, 0, 0] -= tau * c
            blocks[slot, 1, 1] -= tau * c
            blocks[slot, 2, 2] -= stiffness * (c * cz + s * sz)
            lever_x, lever_y = tau * (yz * c - xz * s), -tau * (yz * s + xz * c)
            if u > v:
                blocks[slot, 0, 1] += tau * s
                blocks[slot, 1, 0] -= tau * s
                blocks[slot, 2, 0] += lever_x
                blocks[slot, 2, 1] += lever_y
            else:
                blocks[slot, 1, 0] += tau * s
                blocks[slot, 0, 1] -= tau * s
                blocks[slot, 0, 2] += lever_x
                blocks[slot, 1, 2] += lever_y
