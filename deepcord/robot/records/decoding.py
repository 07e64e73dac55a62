"""Reads a run of records into columns. A large team sends too many to read them one by one."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from deepcord.compiled import kernel
from deepcord.io.keys import INDEX_BITS
from deepcord.network.wire.fields import Fault, require
from deepcord.robot.arrays import Array, Indices, Keys
from deepcord.robot.records.logs import Entry
from deepcord.robot.records.topics import (
    FIELDS,
    FINEST,
    LARGEST_VALUE,
    MOST_STEPS,
    POSE_KIND,
    POSITION_KIND,
    RecordCodec,
    Topic,
    scale_of,
)

WITHDRAWN = -1

Bytes = NDArray[np.uint8]

# The whole numbers come first, in the order of their columns.
_NAMES = ("first", "second", "number", "kind", "values", "matrix")
_FIRST, _SECOND, _NUMBER, _KIND, _VALUES, _MATRIX, _END = range(len(_NAMES) + 1)
_TOPIC = _KIND + 1
_LAYOUTS = np.array(
    [
        [([*map(_NAMES.index, part)] + [_END] * _END)[:_END] for part in FIELDS[topic]]
        for topic in Topic
    ]
)
# A kernel returns the place after what it has read, or one of these.
_MALFORMED, _NON_FINITE = -1, -2
_MOST_COUNT, _MOST_KEY, _MOST_CODE = 2**32 - 1, 2 ** (INDEX_BITS + 1) - 1, 2**54
_scale_of = kernel(scale_of)


class DecodedRecords(NamedTuple):
    """`values` and `matrices` are padded with zeros, to [size, size] and [dof, dof]."""

    firsts: Keys
    seconds: Keys
    numbers: Indices
    kinds: Indices
    topics: Indices
    values: Array
    matrices: Array


def decoded(codec: RecordCodec, author: int, entries: list[Entry]) -> DecodedRecords:
    """Raises `PacketError` for what the author could not have said."""
    count, group = len(entries), codec.group
    parts = [part for entry in entries for part in entry[1:]]
    whole = np.zeros((count, _TOPIC + 1), np.int64)
    values, matrices = np.zeros((count, group.size**2)), np.zeros((count, group.dof, group.dof))
    data, sizes = np.frombuffer(b"".join(parts), np.uint8), np.array([*map(len, parts)], np.int64)
    status = _read_all(data, sizes, author, _LAYOUTS, codec.shapes, whole, values, matrices)
    require(status >= 0, Fault.NON_FINITE if status == _NON_FINITE else Fault.MALFORMED)
    (firsts, seconds), square = whole.T[:_NUMBER].view(np.uint64), (count, group.size, group.size)
    numbers, kinds, topics = whole.T[_NUMBER:]
    return DecodedRecords(firsts, seconds, numbers, kinds, topics, values.reshape(square), matrices)


@kernel
def _count(data: Bytes, at: int, most: int) -> tuple[int, int]:
    """The next place and a number. Only its shortest form is taken, so that labels are unique."""
    value = 0
    for place in range(at, min(len(data), at + 8) if at >= 0 else at):
        value |= (data[place] & 0x7F) << 7 * (place - at)
        if data[place] <= 0x7F and value <= most and (data[place] > 0 or place == at):
            return place + 1, value
        if data[place] <= 0x7F:
            break
    return _MALFORMED, 0


@kernel
def _key(data: Bytes, at: int, author: int) -> tuple[int, int]:
    at, code = _count(data, at, _MOST_KEY)
    if not code & 1:
        return at, author << INDEX_BITS | code >> 1
    owner = 256 * data[at] + data[at + 1] if at + 2 <= len(data) else author
    if owner == author:
        return _MALFORMED, 0
    return at + 2, owner << INDEX_BITS | code >> 1


@kernel
def _values(data: Bytes, at: int, out: Array) -> int:
    at, bits = _count(data, at, FINEST)
    for place in range(len(out)):
        at, code = _count(data, at, _MOST_CODE)
        out[place] = math.ldexp(float(~(code >> 1) if code & 1 else code >> 1), -bits)
    return _NON_FINITE if at >= 0 and np.abs(out).max() > LARGEST_VALUE else at


@kernel
def _word(data: Bytes, at: int) -> int:
    return data[at] + 256 * data[at + 1]


@kernel
def _half(word: int) -> float:
    """The float16 with these bits. Infinity and NaN come out above 1."""
    exponent, fraction = word >> 10 & 31, word & 1023
    size = math.ldexp(float(fraction + 1024 * (exponent > 0)), max(exponent, 1) - 25)
    return -size if word >> 15 else size


@kernel
def _matrix(data: Bytes, at: int, out: Array) -> int:
    size, root = len(out), np.eye(len(out))
    scales, full = _count(data, at, 1)
    at = scales + 2 * size
    if scales < 0 or at + full * size * (size + 1) > len(data):
        return _MALFORMED
    for row in range(size):
        for column in range(full * (row + 1)):
            root[row, column], at = _half(_word(data, at)), at + 2
        if np.abs(root[row]).max() > 1:
            return _NON_FINITE
        root[row] *= _scale_of(_word(data, scales + 2 * row))
        for column in range(row + 1):
            out[row, column] = out[column, row] = (root[row] * root[column]).sum()
    return at


@kernel
def _is_plausible(author: int, whole: Indices) -> bool:
    first, second, number, kind, topic = whole
    ours = first >> INDEX_BITS & 0xFFFF == author, second >> INDEX_BITS & 0xFFFF == author
    apart = first != second and second >> 56 != 0
    if topic == Topic.POSE.value:
        return ours[0] and ours[1] and number <= MOST_STEPS and apart == (number > 0)
    if topic == Topic.CONDENSED.value:
        return apart and (ours[0] or ours[1] or not first) and kind in (POSE_KIND, POSITION_KIND)
    if topic == Topic.SHARED.value:
        return apart and not (ours[0] and ours[1]) and first >> 56 != 0
    if topic == Topic.FINGERPRINT.value:
        return bool(ours[1])
    if topic == Topic.BINDING.value:
        return ours[0] and not ours[1]
    return ours[0] or topic not in (Topic.STEP.value, Topic.DEVIATION.value, Topic.OFFSET.value)


@kernel
def _read_part(
    data: Bytes,
    at: int,
    author: int,
    layout: Indices,
    shapes: Indices,
    whole: Indices,
    values: Array,
    matrix: Array,
) -> int:
    """A label or a body, which must end with its last field."""
    for field in layout:
        count, size = shapes[whole[_KIND]]
        if at < 0 or not size:
            return min(at, _MALFORMED)
        if field <= _SECOND:
            at, whole[field] = _key(data, at, author)
        elif field <= _KIND:
            at, whole[field] = _count(data, at, len(shapes) - 1 if field == _KIND else _MOST_COUNT)
        elif field == _VALUES:
            at = _values(data, at, values[:count])
        elif field == _MATRIX:
            at = _matrix(data, at, matrix[:size, :size])
    return at if at == len(data) else _MALFORMED


@kernel
def _read_all(
    data: Bytes,
    sizes: Indices,
    author: int,
    layouts: Indices,
    shapes: Indices,
    whole: Indices,
    values: Array,
    matrices: Array,
) -> int:
    """`sizes` are those of each label and body in turn."""
    start = 0
    for row in range(len(whole)):
        middle = start + sizes[2 * row]
        label, body = data[start:middle], data[middle : middle + sizes[2 * row + 1]]
        at, topic = _count(label, 0, len(layouts) - 1)
        whole[row, _KIND], whole[row, _TOPIC] = POSE_KIND, topic if len(body) else WITHDRAWN
        out = whole[row], values[row], matrices[row]
        at = _read_part(label, at, author, layouts[topic, 0], shapes, *out)
        if at >= 0 and len(body):
            at = _read_part(body, 0, author, layouts[topic, 1], shapes, *out)
            at = at if at < 0 or _is_plausible(author, whole[row]) else _MALFORMED
        if at < 0:
            return at
        start = middle + len(body)
    return start
