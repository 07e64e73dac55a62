"""The chordal cost on SE(3), in closed form.

Let (Q, p) = X_u^-1 X_v, Z = (R, t), T = skew(t), M = Q R^T and a = vee(M - M^T). In u's frame the
residuals are R - Q and e = t - p, and with twists ordered (rotation, translation),

    g_u = (tau T e - kappa a, tau e)         H_uu = [[2 kappa I - tau T^2, tau T], [-tau T, tau I]]
    g_v = (kappa Q^T a, -tau Q^T e)          H_vv = [[2 kappa I, 0], [0, tau I]]
    H_uv = [[kappa (M - tr(M) I) Q, -tau T Q], [0, -tau Q]]
"""

from deepcord.compiled import kernel
from deepcord.groups.kernels import Array, Indices, mat3
from deepcord.groups.kernels.mat3 import Matrix
from deepcord.groups.kernels.se3 import between


@kernel
def _squared_distance(a: Matrix, b: Matrix) -> float:
    x, y, z = mat3.minus(a[0], b[0]), mat3.minus(a[1], b[1]), mat3.minus(a[2], b[2])
    return mat3.dot(x, x) + mat3.dot(y, y) + mat3.dot(z, z)


@kernel
def costs(poses: Array, edges: Indices, measurements: Array, weights: Array, out: Array) -> None:
    for e in range(len(edges)):
        q, p = between(poses, edges[e, 0], poses, edges[e, 1])
        r, t = mat3.load(measurements, e)
        error = mat3.minus(t, p)
        out[e] = weights[e, 0] * _squared_distance(r, q) + weights[e, 1] * mat3.dot(error, error)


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
        q, p = between(poses, edges[e, 0], poses, edges[e, 1])
        r, t = mat3.load(measurements, e)
        kappa, tau = weights[e, 0], weights[e, 1]
        error = mat3.minus(t, p)
        out[e] = kappa * _squared_distance(r, q) + tau * mat3.dot(error, error)
        (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = mat3.product(q, mat3.transpose(r))
        axial = zy - yz, xz - zx, yx - xy
        back, cross = mat3.transpose(q), mat3.skew(t)

        u, v, slot = rows[e, 0], rows[e, 1], slots[e]
        if u >= 0:
            moment = mat3.cross(t, error)
            for i in range(3):
                gradient[u, i] += tau * moment[i] - kappa * axial[i]
                gradient[u, 3 + i] += tau * error[i]
                blocks[u, 3 + i, 3 + i] += tau
            mat3.add_block(blocks, u, 0, 0, 1.0, mat3.quadratic(t, 2 * kappa, 0.0, -tau))
            mat3.add_block(blocks, u, 0, 3, tau, cross)
            mat3.add_block(blocks, u, 3, 0, -tau, cross)
        if v >= 0:
            torque, force = mat3.apply(back, axial), mat3.apply(back, error)
            for i in range(3):
                gradient[v, i] += kappa * torque[i]
                gradient[v, 3 + i] -= tau * force[i]
                blocks[v, i, i] += 2 * kappa
                blocks[v, 3 + i, 3 + i] += tau
        if slot >= 0:
            turn = mat3.product(((-yy - zz, xy, xz), (yx, -xx - zz, yz), (zx, zy, -xx - yy)), q)
            lever = mat3.product(cross, q)
            if u > v:
                mat3.add_block(blocks, slot, 0, 0, kappa, turn)
                mat3.add_block(blocks, slot, 0, 3, -tau, lever)
                mat3.add_block(blocks, slot, 3, 3, -tau, q)
            else:
                mat3.add_block(blocks, slot, 0, 0, kappa, mat3.transpose(turn))
                mat3.add_block(blocks, slot, 3, 0, -tau, mat3.transpose(lever))
                mat3.add_block(blocks, slot, 3, 3, -tau, back)
