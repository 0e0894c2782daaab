import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdsim.errors import EstimationError
from sdsim.fitting.weights import simplex_weights, span_weights


@st.composite
def problems(draw):
    """Least squares with duplicate, nearly duplicate and zero curves, ties, and too few points."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    sources, points = draw(st.integers(1, 12)), draw(st.integers(1, 30))
    m = rng.random((sources, points))
    if draw(st.booleans()):
        m = m.round()
    m[-1] = m[0] + draw(st.sampled_from([0, 1e-9, 1e-5, 1])) * m[-1]
    m[rng.integers(sources)] *= draw(st.sampled_from([0, 1, 1]))
    target = rng.dirichlet(np.ones(sources)) @ m
    target += draw(st.sampled_from([0, 0.01, 1])) * rng.standard_normal(points)
    scale = draw(st.sampled_from([1e-12, 1, 1e12]))
    return scale * m @ m.T, scale * m @ target


@given(problems())
def test_the_first_order_conditions_hold_with_exact_zeros(problem):
    H, h = problem
    w = simplex_weights(H, h)
    gradient = H @ w - h
    assert w.min() >= 0 and w.sum() == pytest.approx(1, abs=1e-14)
    assert np.all(gradient[w > 0] <= gradient.min() + 1e-10 * np.abs(H).max())


@given(problems())
def test_cvxpy_finds_no_better_weights(problem):
    H, h = problem
    ours, theirs = (
        w @ H @ w - 2 * w @ h for w in (simplex_weights(H, h), simplex_weights(H, h, "cvxpy"))
    )
    assert ours <= theirs + 1e-12 * np.trace(H)
    assert theirs <= ours + 1e-6 * np.trace(H)


@pytest.mark.parametrize("solver", ["active-set", "cvxpy"])
def test_expected_weights_and_their_zeros(fixtures, solver):
    for case in json.loads((fixtures / "expected_estimates.json").read_text(encoding="utf-8")):
        expected = case["expected"]
        w = simplex_weights(np.array(expected["H"]), np.array(expected["h"]), solver)
        assert w == pytest.approx(list(expected["weights"].values()), abs=1e-5)
        assert list(w == 0) == [value == 0 for value in expected["weights"].values()]


def test_a_perfect_fit_on_a_face_has_exact_zeros():
    m = np.random.default_rng(0).random((200, 5, 12))
    H, truth = m @ m.transpose(0, 2, 1), np.array([0.5, 0, 0.5, 0, 0])
    w = simplex_weights(H, H @ truth)
    assert np.all(w[:, truth == 0] == 0) and np.allclose(w, truth)


def test_a_linear_loss_goes_to_its_best_vertex():
    assert simplex_weights(np.zeros((3, 3)), np.array([1.0, 3.0, 2.0])).tolist() == [0, 1, 0]


def test_moments_that_are_not_finite_are_refused():
    with pytest.raises(EstimationError, match="finite"):
        simplex_weights(np.eye(2), np.array([np.nan, 1.0]))


def test_span_weights_are_the_shortest_least_squares_solution():
    rng = np.random.default_rng(1)
    m, target = rng.random((4, 20)), rng.standard_normal(20)
    m[3] = m[0]
    assert span_weights(m @ m.T, m @ target) == pytest.approx(np.linalg.lstsq(m.T, target)[0])
