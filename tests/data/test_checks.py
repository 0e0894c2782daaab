from dataclasses import replace

import numpy as np
import pytest

from dgps.minimum_wage import MinimumWage
from sdsim.data.checks import check_sample
from sdsim.errors import InputError

SAMPLE = MinimumWage(n=10).sample(np.random.default_rng(0))
ROWS = np.arange(30)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcome": np.zeros(29)}, r"`outcome` has the shape \(29,\)"),
        ({"policy": np.full(30, np.nan)}, "not finite"),
        ({"x": SAMPLE.target.x + np.array([0, 9e307])}, "'male' has the value 9e.307"),
        ({"outcome": np.full(30, -1e200)}, "'outcome' has the value"),
        ({"weight": ROWS * 1.0}, "must be positive"),
        ({"unit": ROWS - 1}, "coded 0, 1"),
        ({"unit": ROWS + 0.5}, "coded 0, 1"),
        ({"unit": ROWS + 2**32}, "coded 0, 1"),
    ],
)
def test_rows_that_the_kernels_cannot_take_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        check_sample(replace(SAMPLE, target=replace(SAMPLE.target, **changes)))
