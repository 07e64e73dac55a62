"""Tables of doubles as bits, without loss, and the shorter the more coarsely they were rounded.

Rows of zeros are skipped. A column whose entries are all small multiples of one power of two holds
those multiples, or their differences down the column, in an exponential Golomb code. Any other
column holds its doubles as they are.
"""

import math

import numpy as np
from numpy.typing import NDArray

from deepcord.compiled import kernel

Array = NDArray[np.float64]
Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]

_ZEROS, _MULTIPLES, _DIFFERENCES, _DOUBLES = 0, 1, 2, 3
_MOST_BITS, _MOST_EXPONENT, _MANTISSA_BITS, _EXPONENT_BIAS = 44, 900, 52, 1023


@kernel
def _length(value: int) -> int:
    """The number of bits in 0 <= value < 2^53."""
    return math.frexp(float(value))[1]


@kernel
def _folded(value: int) -> int:
    """0, -1, 1, -2, ... become 0, 1, 2, 3, ..."""
    return (value << 1) ^ (value >> 63)


@kernel
def _unfolded(value: int) -> int:
    return (value >> 1) ^ -(value & 1)


@kernel
def _put(out: Bytes, at: int, value: int, bits: int) -> int:
    while bits > 0:
        taken = min(8 - at % 8, bits)
        out[at // 8] |= (value & ((1 << taken) - 1)) << at % 8
        value, at, bits = value >> taken, at + taken, bits - taken
    return at


@kernel
def _get(data: Bytes, at: int, bits: int) -> tuple[int, int]:
    """The value and the next position. Past the end there are zeros."""
    value, done = 0, 0
    while done < bits and at + done < 8 * len(data):
        place = at + done
        taken = min(8 - place % 8, bits - done)
        value |= ((int(data[place // 8]) >> place % 8) & ((1 << taken) - 1)) << done
        done += taken
    return value, at + bits


@kernel
def _put_golomb(out: Bytes, at: int, value: int, order: int) -> int:
    raised = value + (1 << order)
    bits = _length(raised) - 1
    return _put(out, at + bits - order, raised << 1 | 1, bits + 1)


@kernel
def _get_golomb(data: Bytes, at: int, order: int) -> tuple[int, int]:
    """A code that is too long moves the position past the end."""
    for bits in range(order, _MOST_BITS + 4):
        ends, at = _get(data, at, 1)
        if ends:
            value, at = _get(data, at, bits)
            return value + (1 << bits) - (1 << order), at
    return 0, 8 * len(data) + 1


@kernel
def _exponents(patterns: Integers, rows: Integers, column: int) -> tuple[int, int]:
    """Of the lowest and the highest bit that is set in a column, from its doubles' bit patterns."""
    low, high = 2**20, -(2**20)
    for row in rows:
        pattern = patterns[row, column]
        if pattern << 1:
            top = (pattern >> _MANTISSA_BITS & 0x7FF) - _EXPONENT_BIAS
            mantissa = pattern | 1 << _MANTISSA_BITS
            low = min(low, top - _MANTISSA_BITS - 1 + _length(mantissa & -mantissa))
            high = max(high, top)
    return low, high


@kernel
def _put_multiples(out: Bytes, at: int, multiples: Integers) -> int:
    plain, differenced, before = 0, 0, 0
    for value in multiples:
        plain += _length(_folded(value))
        differenced += _length(_folded(value - before))
        before = value
    order = min(plain, differenced) // len(multiples)
    at = _put(out, at, _DIFFERENCES if differenced < plain else _MULTIPLES, 2)
    at, before = _put_golomb(out, at, order, 2), 0
    for value in multiples:
        at = _put_golomb(out, at, _folded(value - before), order)
        before = value if differenced < plain else 0
    return at


@kernel
def pack_table(values: Array) -> Bytes:
    """The code of contiguous [rows, columns] values. The reader must know that shape."""
    out = np.zeros(16 * (len(values) + 1) * (values.shape[1] + 1), np.uint8)
    patterns, rows, count = values.view(np.int64), np.empty(len(values), np.int64), 0
    for index in range(len(values)):
        for entry in values[index]:
            if entry != 0:
                rows[count], count = index, count + 1
                break
    rows, multiples = rows[:count], np.empty(count, np.int64)
    at = _put_golomb(out, 0, len(values) - count, 0)
    for index in range(count if count < len(values) else 0):
        at = _put_golomb(out, at, rows[index] - (rows[index - 1] + 1 if index else 0), 0)
    exponent = 0
    for column in range(values.shape[1] if count else 0):
        low, high = _exponents(patterns, rows, column)
        if high < low:
            at = _put(out, at, _ZEROS, 2)
        elif high - low >= _MOST_BITS or max(high, -low) > _MOST_EXPONENT:
            at = _put(out, at, _DOUBLES, 2)
            for row in rows:
                at = _put(out, at, patterns[row, column], 64)
        else:
            scale = math.ldexp(1.0, -low)
            for index in range(count):
                multiples[index] = int(values[rows[index], column] * scale)
            at = _put_golomb(out, _put_multiples(out, at, multiples), _folded(low - exponent), 1)
            exponent = low
    return out[: (at + 7) // 8]


@kernel
def unpack_table(data: Bytes, values: Array) -> int:
    """Fill the zeros of `values` from the start of `data`. Returns the bytes used, or -1."""
    patterns = values.view(np.int64)
    skipped, at = _get_golomb(data, 0, 0)
    if skipped > len(values):
        return -1
    rows, exponent = np.arange(len(values) - skipped), 0
    for index in range(len(rows) if skipped else 0):
        gap, at = _get_golomb(data, at, 0)
        rows[index] = gap + (rows[index - 1] + 1 if index else 0)
        if rows[index] >= len(values):
            return -1
    for column in range(values.shape[1] if len(rows) else 0):
        mode, at = _get(data, at, 2)
        if mode == _DOUBLES:
            for row in rows:
                patterns[row, column], at = _get(data, at, 64)
        elif mode != _ZEROS:
            order, at = _get_golomb(data, at, 2)
            multiple = 0
            for row in rows:
                code, at = _get_golomb(data, at, order)
                multiple = _unfolded(code) + (multiple if mode == _DIFFERENCES else 0)
                values[row, column] = multiple
            code, at = _get_golomb(data, at, 1)
            exponent += _unfolded(code)
            if abs(exponent) > _MOST_EXPONENT:
                return -1
            for row in rows:
                values[row, column] *= math.ldexp(1.0, exponent)
    return (at + 7) // 8 if at <= 8 * len(data) else -1
