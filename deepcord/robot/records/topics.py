"""The statements that make up a robot's summary, and their bytes.

A record has a label and a body. A newer record with the same label replaces the older, and one with
an empty body withdraws it. Nothing is known by its position.
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from deepcord.costs.kinds import KINDS, POSE, POSITION
from deepcord.groups import Group
from deepcord.io.keys import INDEX_BITS
from deepcord.network.wire.fields import Writer
from deepcord.robot.arrays import Array
from deepcord.robot.keys import WORLD

LARGEST_VALUE = 1e12
MOST_STEPS = 255
# Values are multiples of 2 to the minus this.
FINEST = 60
POSE_KIND, POSITION_KIND = KINDS.index(POSE), KINDS.index(POSITION)
# Added to the id in a binding, for the second teammate's pose of one closure.
SECOND_END = 2**32

# In standard deviations.
MEASUREMENT_PRECISION = 1 / 256
_CODES_AN_OCTAVE, _CODE_OF_ONE = 512, 2**15
_COARSEST, _MANTISSA_BITS = 8, 52
_JITTER, _LEAST_ENTRY = 1e-9, 2e-4
_LONGEST_NUMBER, _LONGEST_FIELDS = 8, 36


class Topic(IntEnum):
    """What a record says. A segment is a run of the author's poses, whose first is its frame."""

    POSE = 0
    """The pose `second` is `number` steps after the frame `first`, and about at `values` in it."""
    STEP = 1
    """`matrix` is the mean covariance of a step in the segment of the frame `first`."""
    DEVIATION = 2
    """`matrix` is the covariance of that segment's poses about the geodesic between its ends."""
    CONDENSED = 3
    """One factor that stands for all of the author's between two frames, or onto a landmark."""
    SHARED = 4
    """The author's measurement `number`, which touches a teammate's pose."""
    REJECTED = 5
    """The author holds that measurement to be an outlier."""
    WANTED = 6
    """The author needs the teammate's pose `second`."""
    OFFSET = 7
    """The link from the public pose `first` to the next, `second`, has the offset `values`."""
    CONTACT = 8
    """The author hears the owner of `second`."""
    READY = 9
    """The author's summary is up to date, and it would refine. `number` makes the record new."""
    FINGERPRINT = 10
    """`number` is a checksum of the author's odometry up to its pose `second`."""
    BINDING = 11
    """The closure with the id `first` needs a path with the fingerprint `number` at `second`."""
    VERDICT = 12
    """The author's graph is finished, and the session `number` has brought it to rest."""
    OBJECTION = 13
    """The author lacks the result of the session `number`, of which a teammate has the verdict."""
    ENDING = 14
    """The author has stopped, with the status `number`."""
    RETRACTED = 15
    """The author's shared measurement `number` never counts again, and nor does any copy of it."""
    COLLECTING = 16
    """The author asks for everyone's trail."""


SUMMARY = frozenset({*range(Topic.CONTACT), Topic.RETRACTED})
"""The topics that a solve reads."""


class Record(NamedTuple):
    topic: Topic
    first: int = WORLD
    second: int = WORLD
    number: int = 0
    kind: int = POSE_KIND
    values: Sequence[float] = ()
    matrix: Array | None = None


# The fields of each topic's label, and of its body.
FIELDS = {
    Topic.POSE: (["second"], ["first", "number", "values"]),
    Topic.STEP: (["first"], ["matrix"]),
    Topic.DEVIATION: (["first"], ["matrix"]),
    Topic.CONDENSED: (["first", "second"], ["kind", "values", "matrix"]),
    Topic.SHARED: (["number"], ["first", "second", "kind", "values", "matrix"]),
    Topic.REJECTED: (["number"], ["kind"]),
    Topic.WANTED: (["second"], ["kind"]),
    Topic.OFFSET: (["second"], ["first", "values"]),
    Topic.CONTACT: (["second"], ["kind"]),
    Topic.READY: ([], ["number"]),
    Topic.FINGERPRINT: (["second"], ["number"]),
    Topic.BINDING: (["first"], ["second", "number"]),
    Topic.VERDICT: ([], ["number"]),
    Topic.OBJECTION: (["number"], ["kind"]),
    Topic.ENDING: ([], ["number"]),
    Topic.RETRACTED: (["number"], ["kind"]),
    Topic.COLLECTING: ([], ["kind"]),
}


class RecordCodec:
    """Writes the records of one group, which `decoding` reads.

    Attributes:
        shapes: [kinds, 2] each kind's count of values and size of matrix. 0 if the group lacks it.
    """

    def __init__(self, group: Group) -> None:
        self.group, self.shapes = group, np.zeros((len(KINDS), 2), np.int64)
        for index, kind in enumerate(KINDS):
            if kind.fits(group):
                count = kind.values(group, group.identity(1)).shape[1]
                self.shapes[index] = count, kind.rows(group)
        matrix = 2 * group.dof + group.dof * (group.dof + 1)
        self.longest = _LONGEST_FIELDS + _LONGEST_NUMBER * group.packed_size + matrix

    def label(self, author: int, record: Record) -> bytes:
        return bytes([record.topic]) + self._written(author, record, FIELDS[record.topic][0], 1.0)

    def body(self, author: int, record: Record, precision: float = 1.0) -> bytes:
        """The `values` are rounded to multiples of `precision`, or of something finer."""
        return self._written(author, record, FIELDS[record.topic][1], precision)

    def _written(self, author: int, record: Record, fields: list[str], precision: float) -> bytes:
        writer = Writer()
        for field in fields:
            value = getattr(record, field)
            if field == "values":
                _write_values(writer, value, precision)
            elif field == "matrix":
                size = self.shapes[record.kind, 1]
                writer.data += _matrix_bytes(value[:size, :size])
            elif field in ("number", "kind"):
                writer.counts(value)
            else:
                owner, index = divmod(value, 2**INDEX_BITS)
                writer.counts(2 * index + (owner != author))
                writer.data += owner.to_bytes(2) * (owner != author)
        return bytes(writer.data)


def rounded(matrices: Array) -> Array:
    """[m, k, k] positive semidefinite matrices as a reader gets them, to about three digits."""
    codes, roots = _coded(matrices)
    scaled = scale_of(codes)[..., None] * roots
    return scaled @ scaled.mT


def least_deviation(information: Array) -> float:
    """Halved, since a quaternion moves by half the angle."""
    return float(information.diagonal().max(initial=1e-30)) ** -0.5 / 2


def measurement_precision(information: Array) -> float:
    """The step to which a measurement's values are rounded, at most."""
    return min(MEASUREMENT_PRECISION * least_deviation(information), 2**-_COARSEST)


def scale_of(code: Any) -> Any:
    """For one code, in a kernel, or for an array of them."""
    return (code > 0) * np.exp2((code - _CODE_OF_ONE) / _CODES_AN_OCTAVE)


def _write_values(writer: Writer, values: Sequence[float], precision: float) -> None:
    finest = _MANTISSA_BITS - math.frexp(max(map(abs, values)))[1]
    bits = min(max(1 - math.frexp(precision)[1], _COARSEST), finest, FINEST)
    whole = [round(math.ldexp(value, bits)) for value in values]
    writer.counts(bits, *[2 * abs(number) - (number < 0) for number in whole])


def _coded(matrices: Array) -> tuple[Array, Array]:
    """The logarithms of the scales, and the Cholesky root of what is left, which keeps the rank."""
    scales = np.sqrt(np.maximum(matrices.diagonal(0, -2, -1), 0.0))
    octaves = np.log2(np.maximum(scales, 1e-30))
    codes = (np.rint(octaves * _CODES_AN_OCTAVE) + _CODE_OF_ONE).clip(0.0, 2.0**16 - 1)
    units = np.where(codes > 0, scales, np.inf)
    identity = np.eye(matrices.shape[-1], dtype=bool)
    scaled = matrices / units[..., None, :] / units[..., None]
    correlations = np.where(identity, 1 + _JITTER, scaled)
    try:
        roots = np.linalg.cholesky(correlations)
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(correlations)[..., :1, None]
        roots = np.linalg.cholesky(correlations + (_JITTER - least.clip(max=0)) * identity)
    roots = np.where(np.abs(roots) < _LEAST_ENTRY, 0.0, roots).clip(-1.0, 1.0)
    return codes, roots.astype(np.float16).astype(np.float64)


def _matrix_bytes(matrix: Array) -> bytes:
    codes, root = _coded(matrix)
    full = bool((root != np.eye(len(root))).any())
    entries = root[_lower(len(root))].astype("<f2").tobytes()
    return bytes([full]) + codes.astype("<u2").tobytes() + entries * full


@cache
def _lower(size: int) -> tuple[np.ndarray, ...]:
    return np.tril_indices(size)
