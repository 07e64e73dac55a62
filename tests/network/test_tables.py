import numpy as np
import pytest

from deepcord.network.rounding import rounded, sizes_of
from deepcord.network.wire.tables import pack_table, unpack_table


def tables(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(1, 40), random.integers(1, 8)
    plain = random.normal(size=shape) * 10.0 ** random.integers(-20, 20, shape[1])
    coarse = rounded(plain, sizes_of(plain) * 2.0 ** -random.integers(0, 50, shape[1]))
    yield from (plain, coarse, coarse.cumsum(0), coarse * (random.random((shape[0], 1)) < 0.3))
    yield random.choice([0, 5e-324, 1e-308, -1.7e308, 1, -(2.0**43), 2.0**44 - 1], shape)
    yield random.choice([0, 1, -(2.0**44) + 1, 2.0**44 - 1], shape)


@pytest.mark.parametrize("seed", range(20))
def test_any_table_comes_back_exactly(seed):
    for table in tables(seed):
        data, again = pack_table(table), np.zeros_like(table)
        assert unpack_table(np.append(data, np.uint8(255)), again) == len(data)
        np.testing.assert_array_equal(again, table)
        assert unpack_table(data[:-1], again) == -1


def test_size_follows_the_precision_and_rows_at_rest_take_none():
    values = np.random.default_rng(0).normal(size=(1000, 6))
    for bits in (2, 8, 20):
        size = len(pack_table(rounded(values, np.full(6, 2.0**-bits))))
        # A unit normal has the entropy of 2.05 bits.
        assert bits + 2.05 < 8 * size / values.size < bits + 2.8
    assert len(pack_table(0 * values)) <= 3


def test_random_bytes_are_read_within_bounds():
    random, used = np.random.default_rng(0), set()
    for _ in range(3000):
        data, guarded = random.integers(256, size=60, dtype=np.uint8), np.zeros((7, 3))
        used.add(unpack_table(data, guarded[1:-1]))
        assert not guarded[[0, -1]].any()
    assert min(used) == -1 and 1 < max(used) <= 60
