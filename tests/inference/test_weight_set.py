import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdsim import InputError, WeightSet
from sdsim.fitting.weights import simplex_weights
from tests.inference.simulated import weight_problem
from tests.twins import weight_set as twin


@st.composite
def problems(draw, most_sources):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    weights = sparse_weights(rng, draw(st.integers(2, most_sources)))
    return rng, weight_problem(
        rng,
        weights,
        smooth=draw(st.booleans()),
        misfit=draw(st.sampled_from([-1, 0, 10])),
        n=draw(st.sampled_from([50, 2000, 10**6])),
    )


def sparse_weights(rng, sources):
    w = rng.random(sources) * (rng.random(sources) < 0.6)
    w[rng.integers(sources)] = 0.5
    return w / w.sum()


def test_expected_statistics_and_ranges(fixtures):
    for case in json.loads((fixtures / "expected_weight_sets.json").read_text(encoding="utf-8")):
        weight_set = WeightSet(*(case[key] for key in ("H", "h", "V", "n", "level")))
        ends = weight_set.linear_range(case["slope"])
        assert ends == pytest.approx(case["linear_range"], abs=1e-7)
        for point in case["points"]:
            expected = (point["statistic"], point["df"])
            assert weight_set.statistic(point["w"]) == pytest.approx(expected, abs=1e-8)


@given(problems(most_sources=12))
def test_the_statistic_is_its_twins(drawn):
    rng, problem = drawn
    weight_set, w = WeightSet(*problem, 0.95), sparse_weights(rng, len(problem[1]))
    assert weight_set.statistic(w) == pytest.approx(twin.statistic(*problem, w), 1e-6, 1e-6)
    assert weight_set.contains(w) == twin.contains(*problem, 0.95, w)
    assert weight_set.statistic(simplex_weights(*problem[:2]))[0] == pytest.approx(0, abs=1e-6)


@settings(max_examples=20)
@given(problems(most_sources=5))
def test_the_range_is_its_twins(drawn):
    rng, problem = drawn
    slope = rng.random(len(problem[1])).round(1)
    ends = WeightSet(*problem, 0.995).linear_range(slope)
    assert ends == pytest.approx(twin.linear_range(*problem, 0.995, slope), abs=1e-6)


def test_the_range_with_real_badly_conditioned_moments(fixtures):
    rng = np.random.default_rng(0)
    for case in json.loads((fixtures / "expected_estimates.json").read_text(encoding="utf-8")):
        H, h = np.array(case["expected"]["H"]), np.array(case["expected"]["h"])
        problem, slope = (H, h, H + 1e-4 * np.eye(len(h)), 2000), rng.random(len(h))
        ends = WeightSet(*problem, 0.995).linear_range(slope)
        assert ends == pytest.approx(twin.linear_range(*problem, 0.995, slope), abs=1e-6)


@pytest.mark.parametrize("rank", [0, 1, 2, 3])
def test_the_range_with_a_singular_H(rank):
    rng = np.random.default_rng(rank)
    m, slope = rng.random((5, rank)), rng.random(5)
    m[4] = m[0]
    problem = (m @ m.T, m @ m.T @ rng.dirichlet(np.ones(5)), np.eye(5), 20_000)
    ends = WeightSet(*problem, 0.95).linear_range(slope)
    assert ends == pytest.approx(twin.linear_range(*problem, 0.95, slope), abs=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_outcomes_unit_changes_nothing(scale):
    H, h, V, n = weight_problem(np.random.default_rng(1), [0.5, 0.5, 0, 0], smooth=True)
    plain = WeightSet(H, h, V, n, 0.95)
    scaled = WeightSet(scale**2 * H, scale**2 * h, scale**4 * V, n, 0.95)
    assert scaled.statistic([1, 0, 0, 0]) == pytest.approx(plain.statistic([1, 0, 0, 0]))
    assert scaled.linear_range([1, 4, 2, 3]) == pytest.approx(plain.linear_range([1, 4, 2, 3]))


def test_one_source():
    weight_set = WeightSet([[1.0]], [0.3], [[0.0]], 100, 0.95)
    assert weight_set.contains([1]) and weight_set.statistic([1]) == (0, 1)
    assert weight_set.linear_range([0.7]) == (0.7, 0.7)


def test_twenty_sources_give_the_ellipsoids_ends_when_no_bound_is_near():
    rng = np.random.default_rng(2)
    (H, h, V, n), slope = weight_problem(rng, np.ones(20) / 20, n=10**6), rng.random(20)
    L = twin.whitener(V, n)
    inverse = np.linalg.inv(np.vstack([L @ H, np.ones(20)]))
    middle = slope @ inverse @ np.append(L @ h, 1)
    reach = np.sqrt(twin.chi2.ppf(0.95, 19)) * np.linalg.norm(slope @ inverse[:, :-1])
    ends = WeightSet(H, h, V, n, 0.95).linear_range(slope)
    assert ends == pytest.approx((middle - reach, middle + reach))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H": np.eye(3)}, "H must be 2 by 2"),
        ({"H": [[1, 0], [0.5, 1]]}, "H must be symmetric"),
        ({"H": [[1, 2], [2, 1]]}, "H must be positive semidefinite"),
        ({"h": [np.nan, 1]}, "h must be finite"),
        ({"h": []}, "h must be a vector"),
        ({"V": "wide"}, "V must be an array of numbers"),
        ({"V": np.ones((2, 2))}, "singular.*`robust`"),
        ({"V": np.zeros((2, 2))}, "singular"),
        ({"n": 0}, "n must be a positive"),
        ({"level": 95}, "level must lie strictly between"),
    ],
)
def test_bad_moments_are_refused(change, message):
    good = {"H": np.eye(2), "h": [0.5, 0.5], "V": np.eye(2), "n": 100, "level": 0.95}
    with pytest.raises(InputError, match=message):
        WeightSet(**good | change)


@pytest.mark.parametrize("w", [[0.5, 0.6], [1.5, -0.5], [1.0], [np.nan, 1]])
def test_weights_off_the_simplex_are_refused(w):
    with pytest.raises(InputError, match=r"sum to 1|entries|finite"):
        WeightSet(np.eye(2), [0.5, 0.5], np.eye(2), 100, 0.95).contains(w)
