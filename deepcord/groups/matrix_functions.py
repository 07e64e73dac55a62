"""Batched functions of small real matrices."""

from math import factorial

import torch
from torch import Tensor

from deepcord.groups.constant import identity_like

EXP_DEGREE = 8
_EXP_SQUARINGS = 8

# Square roots bring a matrix this close to the identity before the logarithm's series is summed.
LOG_RADIUS = 0.4
LOG_TERMS = 12
MAX_ROOTS = 40
# An eigenvalue at angle d from the negative axis needs about log2(1 / d) + 5 iterations.
ROOT_ITERATIONS = 40
ROOT_STEP_TOLERANCE = 1e-8
ROOT_CHECK_TOLERANCE = 1e-6


def _pade_of_x_coth_x(degree: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Numerator and denominator in powers of x^2: the even and odd halves of e^2x's approximant."""
    n = 2 * degree + 1
    terms = [
        2**k * factorial(2 * n - k) * factorial(n)
        / (factorial(2 * n) * factorial(k) * factorial(n - k))
        for k in range(n + 1)
    ]  # fmt: skip
    return tuple(terms[0::2]), tuple(terms[1::2])


COTH_NUMERATOR, COTH_DENOMINATOR = _pade_of_x_coth_x(6)


def _flat(matrices: Tensor) -> Tensor:
    return matrices.reshape(-1, *matrices.shape[-2:])


def _norm(matrices: Tensor) -> Tensor:
    return matrices.norm(dim=(-2, -1))


def inverse(matrices: Tensor) -> Tensor:
    """The inverse, which is not finite where a matrix is singular. Never raises."""
    result: Tensor = torch.linalg.inv_ex(matrices).inverse
    return result


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """A^-1 B for square A and B, not finite where A is singular. Never raises."""
    result: Tensor = torch.linalg.solve_ex(*torch.broadcast_tensors(matrices, right)).result
    return result


def exp(matrices: Tensor) -> Tensor:
    """The exponential, exact to rounding while the eigenvalues are below 12 in magnitude.

    The number of squarings is fixed, so the host never waits for the device. Squaring
    exp(A) - I rather than exp(A) means that needless squarings lose no precision.
    """
    scaled = _flat(matrices) / 2**_EXP_SQUARINGS
    excess = scaled
    for degree in range(EXP_DEGREE, 1, -1):
        excess = torch.baddbmm(scaled, scaled, excess, alpha=1 / degree)
    for _ in range(_EXP_SQUARINGS):
        excess = torch.baddbmm(excess, excess, excess, beta=2)
    return (excess + identity_like(excess)).reshape(matrices.shape)


def x_coth_x(matrices: Tensor) -> Tensor:
    """X coth X, by a Padé approximant that is good to about 1e-12 for eigenvalues below 5."""
    flat = _flat(matrices)
    square = flat @ flat
    fourth = square @ square
    sixth = fourth @ square
    identity = identity_like(flat)

    def polynomial(c: tuple[float, ...]) -> Tensor:
        low = (c[0] * identity).add(square, alpha=c[1]).add(fourth, alpha=c[2])
        high = (c[3] * identity).add(square, alpha=c[4]).add(fourth, alpha=c[5])
        return torch.baddbmm(low, sixth, high.add(sixth, alpha=c[6]))

    return solve(polynomial(COTH_DENOMINATOR), polynomial(COTH_NUMERATOR)).reshape(matrices.shape)


def _square_root(matrices: Tensor) -> Tensor:
    """Principal roots of [k, n, n] by the Denman-Beavers iteration; NaN where there is none."""
    roots = torch.full_like(matrices, torch.nan)
    active = torch.arange(len(matrices), device=matrices.device)
    root, inverse_root = matrices, identity_like(matrices).expand_as(matrices)
    tolerance = max(ROOT_STEP_TOLERANCE, torch.finfo(matrices.dtype).eps ** 0.5 / 2)
    for _ in range(ROOT_ITERATIONS):
        previous = root
        root, inverse_root = (root + inverse(inverse_root)) / 2, (inverse_root + inverse(root)) / 2
        moving = _norm(root - previous) > tolerance * _norm(root)
        roots[active[~moving]] = root[~moving]
        active, root, inverse_root = active[moving], root[moving], inverse_root[moving]
        if not len(active):
            break
    allowed = tolerance * (ROOT_CHECK_TOLERANCE / ROOT_STEP_TOLERANCE) * _norm(matrices)
    return roots.masked_fill(
        ~(_norm(roots @ roots - matrices) <= allowed)[:, None, None], torch.nan
    )


def _balance(matrices: Tensor) -> Tensor:
    """Factors [k, n, n] of a change of length unit that stops translations dominating the norm."""
    column, row = matrices[:, :-1, -1].norm(dim=-1), matrices[:, -1, :-1].norm(dim=-1)
    unit = torch.fmin(8 * column, (column / row).sqrt()).clamp(min=1)
    factors = torch.ones_like(matrices)
    factors[:, :-1, -1] = 1 / unit[:, None]
    factors[:, -1, :-1] = unit[:, None]
    return factors


@torch.no_grad()
def log(matrices: Tensor) -> Tensor:
    """The real principal logarithm, or NaN, by inverse scaling and squaring. Has no gradient."""
    factors = _balance(_flat(matrices))
    reduced = _flat(matrices) * factors
    identity = identity_like(reduced)
    multiplier = torch.full_like(reduced[:, :1, :1], 2)
    for _ in range(MAX_ROOTS):
        far = _norm(reduced - identity) > LOG_RADIUS
        if not far.any():
            break
        reduced[far] = _square_root(reduced[far])
        multiplier[far] *= 2
    multiplier[~(_norm(reduced - identity) <= LOG_RADIUS)] = torch.nan

    # log(X) = 2 atanh(C), where C = (X + I)^-1 (X - I).
    cayley = solve(reduced + identity, reduced - identity)
    square = cayley @ cayley
    series = cayley / (2 * LOG_TERMS + 1)
    for term in reversed(range(LOG_TERMS)):
        series = torch.baddbmm(cayley, square, series, beta=1 / (2 * term + 1))
    return (multiplier * series / factors).reshape(matrices.shape)
