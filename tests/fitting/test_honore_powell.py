from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdsim.data.sample import Rows
from sdsim.errors import InputError
from sdsim.fitting.indices.honore_powell import HonorePowell
from sdsim.fitting.indices.pair_solver import ends_of
from sdsim.fitting.indices.pair_sums import newton_steps
from tests.twins import pipeline as twin

NAMES = ("first", "second")


def check_and_fit(rows):
    HonorePowell().check(rows, NAMES)
    return HonorePowell().fit(rows, NAMES)


def wages(seed, size=150, discrete=False, noise=0.5):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.uniform(size=size), rng.integers(0, 2, size)])
    if discrete:
        x = np.round(x * 2) / 2
    period, policy = rng.integers(0, 3, size), rng.choice([7.0, 9.0], size)
    product = np.exp(x @ [1, 0.3] + rng.normal(1.8, noise, size))
    employed = product >= policy
    wage = np.where(employed, np.maximum(0.85 * product, policy), np.nan)
    return Rows("R", x, policy, period, employed.astype(float), wage)


@given(
    seed=st.integers(0, 2**32),
    size=st.integers(2, 60),
    discrete=st.booleans(),
    offset=st.sampled_from([0, 1e4]),
    stretch=st.sampled_from([1, 300]),
    is_sorted=st.booleans(),
)
def test_sweeps_equal_the_sums_over_pairs(seed, size, discrete, offset, stretch, is_sorted):
    rng = np.random.default_rng(seed)
    x, policy_term, y, group, _ = twin.pair_problem(wages(seed, size, discrete))
    x, gamma, counts = x * stretch + offset, rng.normal(size=2), rng.poisson(1, size).astype(float)
    ends = ends_of(np.arange(size), x.T, -policy_term, y, group)
    if is_sorted:
        ends = ends.sorted_at(gamma)
    _, gradient, found = newton_steps(ends, counts[None], gamma, is_sorted, 1, 0.0)
    seen = (y > 0) & (counts > 0)
    same = group[seen, None] == group[seen]
    differences = (x[seen, None] - x[seen])[same]
    if not same.any() or np.linalg.matrix_rank(differences, 1e-7) < 2:
        assert np.isnan(gradient).all()
        return

    _, expected, hessian = twin.pair_loss(gamma, x, policy_term, y, group, counts)
    rounding = 1e-13 * (size * (offset + stretch)) ** 2
    np.testing.assert_allclose(2 * gradient, expected, atol=rounding)
    np.testing.assert_allclose(2 * found, hessian, atol=rounding)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("pairs", ["within-periods", "across-periods"])
@pytest.mark.parametrize("noise", [0.05, 1.0])
def test_fit_and_refits_minimise_the_loss_on_copied_rows(discrete, pairs, noise):
    rows, within = wages(1, discrete=discrete, noise=noise), pairs == "within-periods"
    fitted = HonorePowell(pairs=pairs).fit(rows, NAMES)
    np.testing.assert_allclose(fitted.coefficients, twin.honore_powell(rows, within), atol=1e-7)

    counts = np.random.default_rng(2).multinomial(150, np.full(150, 1 / 150), size=6)
    for draw, gamma in zip(counts, fitted.refit(counts.astype(float)), strict=True):
        copied = rows.take(np.repeat(np.arange(150), draw))
        np.testing.assert_allclose(gamma, twin.honore_powell(copied, within), atol=2e-5)


def test_units_and_origins_of_the_covariates_do_not_matter():
    rows = wages(3)
    moved = replace(rows, x=rows.x * [1e6, 1e-4] + [1e9, 5], weight=np.full(150, 1e-7))
    expected = HonorePowell().fit(rows, NAMES).coefficients
    found = HonorePowell().fit(moved, NAMES).coefficients
    np.testing.assert_allclose(found * [1e6, 1e-4], expected, rtol=1e-8)


def test_employed_rows_with_no_wage_leave_and_low_wages_are_censored():
    rows = wages(4)
    employed = np.flatnonzero(rows.outcome)
    wage = rows.wage.copy()
    wage[employed[:10]], wage[employed[10:20]] = np.nan, 1.0
    changed = replace(rows, wage=wage)
    assert HonorePowell().rows_left_out(changed).sum() == 10
    found = HonorePowell().fit(changed, NAMES).coefficients
    np.testing.assert_allclose(found, twin.honore_powell(changed), atol=1e-7)


def test_a_draw_that_loses_a_rare_dummy_fails():
    rows = wages(5)
    rare = np.flatnonzero(rows.wage > rows.policy)[:2]
    rows = replace(rows, x=np.column_stack([rows.x[:, 0], np.isin(np.arange(150), rare)]))
    counts = np.ones((2, 150))
    counts[1, rare] = 0
    draws = HonorePowell().fit(rows, NAMES).refit(counts)
    assert np.isfinite(draws).all(axis=1).tolist() == [True, False]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda rows: 2 * rows.x[:, 0] + 1, "'first', 'second' are collinear"),
        (lambda rows: np.full(150, 0.1), "'second' does not vary"),
        (lambda rows: rows.period * 0.1, "'second' is constant within each period.*across-periods"),
        (
            lambda rows: 1 - rows.outcome,
            "too few uncensored rows to estimate the effect of 'second'",
        ),
    ],
)
def test_a_covariate_that_cannot_be_estimated_is_named(second, message):
    rows = wages(6)
    with pytest.raises(InputError, match=message):
        check_and_fit(replace(rows, x=np.column_stack([rows.x[:, 0], second(rows)])))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wage": np.full(150, 1.0)}, "Region 'R' has too few uncensored rows: 0"),
        ({"wage": np.full(150, np.nan), "outcome": np.ones(150)}, "too few uncensored rows: 0"),
        ({"wage": None}, "needs wages"),
        ({"policy": np.zeros(150)}, "must be positive, but a policy is 0"),
    ],
)
def test_unusable_wages_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        check_and_fit(replace(wages(6), **change))
