"""Tells the leader only what it lacks of a robot's coarse model."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from deepcord.linalg import BlockMatrix, BlockPattern, host_array
from deepcord.network.coarse_model import CoarseMatrix, CoarseModel, ModelUpdate, units
from deepcord.network.messages import Answer
from deepcord.network.rounding import in_place_of, rounded, sizes_of
from deepcord.network.wire.fields import acceptable

# The matrix goes again once it misjudges the curvature along the last step by this share.
_DRIFT = 0.2
# Rounding steps: of the matrix, relative to its diagonal, and of a gradient's change.
_COARSEST_STEP, _FINEST_STEP, _GRADIENT_STEP = 2**-22, 2**-42, 2**-16
# What rounding the matrix may add to the curvature along the last step.
_ROUNDING_SHARE = 2**-8


@dataclass(frozen=True, eq=False)
class _Told:
    """The model that `leader` has of the report `taken`, and the last step that it answered."""

    leader: tuple[int, int]
    taken: int
    model: CoarseModel
    twists: Tensor | None = None
    curvature: float = 0.0


class Reporter:
    """Encodes the reports of one coarse space, whose matrices all have `pattern`.

    Soft modes decide what a matrix is worth, and the team's last step is made of them. So that
    step is the test of the leader's copy, and sets how finely a new one is rounded.
    """

    def __init__(self, pattern: BlockPattern) -> None:
        self._pattern = pattern
        self._confirmed: _Told | None = None
        self._pending: _Told | None = None

    def update(self, model: CoarseModel, taken: int, leader: tuple[int, int]) -> ModelUpdate:
        """`leader` is its number, and the round in which it began."""
        known, self._confirmed = self._confirmed, None
        base = known if known is not None and known.leader == leader else None
        matrix = None
        if base is None or self._has_drifted(model.matrix, base):
            matrix = _rounded(model.matrix, self._step(model.matrix, known))
        exact = in_place_of(model.gradient, acceptable(host_array(model.gradient)))
        exact = exact if base is None else exact - base.model.gradient
        change = host_array(exact)
        gradient = in_place_of(exact, rounded(change, _GRADIENT_STEP * sizes_of(change)))
        update = ModelUpdate(None if base is None else base.taken, matrix, model.pinned, gradient)
        told = update.applied_to(None if base is None else base.model)
        step = () if known is None else (known.twists, known.curvature)
        self._pending = None if told is None else _Told(leader, taken, told, *step)
        return update

    def answered(self, answer: Answer) -> None:
        """Call this only if the report went once, since the leader may have any of its versions."""
        told, self._pending, self._confirmed = self._pending, None, None
        if told is not None and told.taken == answer.taken:
            moved = replace(told, twists=answer.twists, curvature=answer.curvature)
            self._confirmed = told if answer.twists is None else moved

    def _has_drifted(self, matrix: CoarseMatrix, told: _Told) -> bool:
        if told.twists is None:
            return False
        now, then = (
            BlockMatrix(self._pattern, each.blocks).energies(told.twists).sum()
            for each in (matrix, told.model.matrix)
        )
        return bool(abs(now - then) > _DRIFT * max(now, told.curvature))

    def _step(self, matrix: CoarseMatrix, told: _Told | None) -> float:
        if told is None or told.twists is None:
            return _COARSEST_STEP
        on_diagonal = np.square(np.ldexp(host_array(told.twists), matrix.exponents())).sum()
        softness = told.curvature / on_diagonal if on_diagonal > 0 else math.inf
        return min(max(_ROUNDING_SHARE * softness, _FINEST_STEP), _COARSEST_STEP)


def _rounded(matrix: CoarseMatrix, step: float) -> CoarseMatrix:
    """The diagonal is raised by about the norm of the errors, lest a soft mode turn negative."""
    count, dof = len(matrix.clusters), matrix.blocks.shape[-1]
    steps = units(matrix.exponents(), matrix.lower) * 2.0 ** math.floor(math.log2(step))
    multiples = np.rint(acceptable(host_array(matrix.blocks)) / steps)
    own = multiples[:count]
    own[:] = np.tril(own) + np.tril(own, -1).swapaxes(1, 2)
    entries = dof * (1 + np.bincount(matrix.lower.ravel(), minlength=count))
    diagonal = np.einsum("kii->ki", own)
    diagonal += np.ceil(np.sqrt(entries / 3))[:, None] * (diagonal > 0)
    return replace(matrix, blocks=torch.from_numpy(multiples * steps))
