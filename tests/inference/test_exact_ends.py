"""The branch and bound, and its turns with the walk, against the walk and the plain twin."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sdsim
from sdsim import InputError, WeightSet
from sdsim.fitting.weights import simplex_weights
from sdsim.inference import faces, sets
from sdsim.inference.draws import condition_covariance
from sdsim.inference.infer import infer
from sdsim.inference.options import InferenceOptions
from tests.inference.simulated import INDEX, simulate, weight_problem
from tests.twins import weight_set as twin


@contextmanager
def without_the_walk():
    with patch.object(faces, "minimise_over_faces", return_value=faces.TOO_MUCH_WORK):
        yield


def in_short_turns():
    return patch.object(sets, "BUDGETS", tuple(2**turn for turn in range(14)))


@st.composite
def awkward_problems(draw, most_sources):
    """Curves of any rank, perhaps with a copy; the truth at a vertex, on a face or inside."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    sources, n = draw(st.integers(2, most_sources)), draw(st.sampled_from([50, 2000, 10**6]))
    m = rng.random((sources, draw(st.integers(0, sources + 2))))
    if draw(st.booleans()):
        m[-1] = m[0]
    m += draw(st.sampled_from([0, 1e-7, 1e-3])) * rng.random(m.shape)
    weights = rng.random(sources) * (rng.random(sources) < draw(st.sampled_from([0, 0.5, 1])))
    weights[rng.integers(sources)] = 0.5
    errors = draw(st.sampled_from([0, 1, 30])) * rng.standard_normal(m.shape[1]) / np.sqrt(n)
    scores = rng.standard_normal((sources, sources + 2)) * 10 ** rng.uniform(-1, 0, sources + 2)
    h = m @ (weights @ m / weights.sum() + errors)
    return (m @ m.T, h, scores @ scores.T, n), rng.random(sources).round(1)  # Costs may tie.


@settings(max_examples=15)
@given(awkward_problems(most_sources=5))
def test_the_branch_and_bound_gives_the_twins_range(drawn):
    problem, slope = drawn
    with without_the_walk():
        ends = WeightSet(*problem, 0.995).linear_range(slope)
    assert ends == pytest.approx(twin.linear_range(*problem, 0.995, slope), abs=1e-6)


@pytest.mark.parametrize("way", [without_the_walk, in_short_turns])
@settings(max_examples=200)
@given(awkward_problems(most_sources=10))
def test_every_way_gives_the_walks_ends(way, drawn):
    (H, h, V, n), slope = drawn
    held, each = sets.SimplexSet(H, h, V / n, 0.95), np.eye(len(h))
    costs = np.vstack([slope, -slope, each, -each])
    walked = held.minima(costs)
    with way():
        assert held.minima(costs) == pytest.approx(walked, abs=1e-7)


def assert_the_ends_are_those_of_every_face(moments):
    H, h, slope, each = moments.H[0], moments.h[0], moments.b[0], np.eye(moments.h.shape[1])
    covariance = condition_covariance(moments, simplex_weights(H, h))
    costs = np.vstack([slope, -slope, each, -each])
    plain = twin.minima_on_every_face(H, h, covariance, 1, 0.95, costs)
    assert (plain > costs.min(axis=1) + 0.01).sum() >= 3, "vertices would settle the ends"
    with without_the_walk():
        found = sets.SimplexSet(H, h, covariance, 0.95).minima(costs)
    assert found == pytest.approx(plain, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_ten_curves_that_are_alike_get_the_ends_of_every_face(seed):
    rng = np.random.default_rng(seed)
    curves = rng.normal(0.4, 0.05, (10, 1)) + rng.normal(0.2, 0.1, (10, 1)) * INDEX
    assert_the_ends_are_those_of_every_face(simulate(rng, np.ones(10) / 10, curves=curves))


@pytest.fixture(scope="module")
def twenty_states(shared_data):
    return sdsim.estimate(
        shared_data / "cps_2022_2023.csv.gz",
        **{"region": "state", "period": "year", "policy": "min_wage", "outcome": "employed"},
        **{"covariates": "male,hispanic,black,other_race,high_school", "new_policy": 9},
        target="TX",
        sources="AK,AR,AZ,CA,CO,DE,FL,IL,MI,MN,MO,MT,NE,NM,NV,OH,SD,VA,WV,NJ",
        missing_wages="drop",
    )


def test_twenty_real_states_get_the_ends_of_the_first_release(twenty_states):
    """It walked every face that the set meets. The tolerance is that of the index's solver."""
    fit = twenty_states
    upper = [0.32147, 0.20780, 0.16399, 0.15587, 0.13468, 0.29361, 0.40851, 0.22339, 0.38999]
    upper += [0.13828, 0.24182, 0.25719, 0.17415, 0.37188, 0.17927, 1, 0.16539, 0.136, 1, 0.23276]
    assert [fit.lower, fit.upper] == pytest.approx([0.31406, 0.41983], abs=1e-4)
    assert list(fit.weight_upper.values()) == pytest.approx(upper, abs=1e-4)
    assert not any(fit.weight_lower.values())


@pytest.mark.parametrize("first", [0, 10])
def test_ten_real_states_get_the_ends_of_every_face(twenty_states, first):
    (moments,) = twenty_states._evidence.curves.analysis.fitted.moments
    assert_the_ends_are_those_of_every_face(moments.of_sources(range(first, first + 10)))


def test_several_levels_get_the_walks_intervals():
    rng = np.random.default_rng(0)
    levels = [simulate(rng, weights, noise=0.2) for weights in (np.eye(6)[0], np.ones(6) / 6)]

    def ends():
        found = infer(levels, InferenceOptions(), rng)
        return [found.lower, found.upper, *found.weight_lower.flat, *found.weight_upper.flat]

    walked = ends()
    with without_the_walk():
        assert ends() == pytest.approx(walked, abs=1e-8)


def test_thirty_sources_that_are_alike_need_few_programmes(monkeypatch):
    """With H = 0 and V = I the set holds every w, and so meets all 2^30 faces."""
    monkeypatch.setattr(sets, "BUDGETS", (100,))
    weight_set = WeightSet(np.zeros((30, 30)), np.zeros(30), np.eye(30), 100, 0.95)
    assert weight_set.linear_range(np.arange(30)) == pytest.approx((0, 29))


@pytest.mark.parametrize("sources", [14, 70])
def test_the_work_limit_names_the_alternative(monkeypatch, sources):
    monkeypatch.setattr(sets, "BUDGETS", (2, 4))
    problem = weight_problem(np.random.default_rng(3), np.ones(sources) / sources)
    with pytest.raises(InputError, match=r'work limit of 4 faces.*ends = "grid"'):
        WeightSet(*problem, 0.95).linear_range(np.arange(sources))
