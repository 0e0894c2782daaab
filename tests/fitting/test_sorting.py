import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdsim.fitting.sorting import bucket_sort, count_below, new_sorter

SHAPES = {
    "smooth": lambda rng, n: rng.normal(size=n),
    "ties": lambda rng, n: rng.integers(0, 4, n).astype(float),
    "constant": lambda rng, n: np.full(n, 3.0),
    "offset": lambda rng, n: 1e12 + rng.normal(size=n),
    "heavy tails": lambda rng, n: rng.standard_cauchy(n) ** 5,
    "one outlier": lambda rng, n: np.append(rng.normal(size=n - 1), 1e200),
    "tiny": lambda rng, n: rng.normal(size=n) * 1e-300,
}


@pytest.mark.parametrize("shape", SHAPES)
@given(size=st.integers(1, 400), seed=st.integers(0, 2**32))
def test_sorts_and_lookups_equal_numpys(shape, size, seed):
    rng = np.random.default_rng(seed)
    values = SHAPES[shape](rng, size)
    chosen = rng.permutation(size)[: rng.integers(1, size + 1)].astype(np.uint32)
    expected, sorter = np.sort(values[chosen]), new_sorter(size)

    ids = chosen.copy()
    density = bucket_sort(values, ids, sorter)
    assert sorted(ids) == sorted(chosen)
    np.testing.assert_array_equal(values[ids], expected)
    np.testing.assert_array_equal(sorter.keys[: len(ids)], expected)

    for value in (*values[:5], *np.nextafter(values[:5], np.inf), -1e250, 1e250):
        found = count_below(sorter.keys, sorter.starts, len(ids), density, value)
        assert found == np.searchsorted(expected, value)
