from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdsim.fitting.moments import Moments
from sdsim.inference import identification
from sdsim.inference.rules import Simplex


def few_points(rng, sources, points, gap):
    """Moments of curves that are seen at so few points that H is singular, and their weights."""
    m = rng.random((sources, points))
    z = np.vstack([np.ones(points), m.mean(axis=0) + gap * rng.standard_normal(points), m])
    moments = Moments(100, (z @ z.T / points)[None, None], rng.random((1, sources)), np.zeros(1))
    return moments, Simplex().fit(moments.H[0], moments.h[0])


@given(st.integers(0, 2**32), st.integers(1, 6), st.sampled_from([0, 0.1, 1]), st.booleans())
def test_the_identified_moves_are_those_of_the_linear_programmes(seed, points, gap, copied):
    moments, weights = few_points(np.random.default_rng(seed), 8, points, gap)
    if copied:
        copy = moments.of_sources([*range(8), weights.argmax()])
        moments = Moments(100, copy.binned, np.append(moments.b, [[2.0]], axis=1), copy.baseline)
        weights = np.append(weights, 0.0)
    for w in (weights, (weights + 1 / len(weights)) / 2):  # `efficient` gives no minimiser.
        moves = identification.identified_moves(moments, w, Simplex())
        with patch.object(identification, "_is_only_minimiser", return_value=False):
            plain = identification.identified_moves(moments, w, Simplex())
        assert moves == pytest.approx(plain, abs=1e-7)


def test_a_target_outside_the_sources_hull_needs_no_programme():
    moments, weights = few_points(np.random.default_rng(0), 20, 6, gap=1)
    with patch("scipy.optimize.linprog", side_effect=AssertionError):
        assert not identification.identified_moves(moments, weights, Simplex()).any()
