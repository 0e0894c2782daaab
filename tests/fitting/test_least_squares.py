from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from dgps.income_subsidy import IncomeSubsidy
from sdsim.data.sample import Rows
from sdsim.errors import EstimationError, InputError
from sdsim.fitting.indices.choice import ChoiceIndex
from sdsim.fitting.indices.descent import gather
from sdsim.fitting.indices.series_link import power_series, profiled_loss
from sdsim.fitting.indices.single import ScaledCoefficientIndex, SingleIndex, SubsidyIndex
from tests.twins import series_link as twin

NAMES = ("female", "income", "age")
TRUTH = np.array([0.4, 1.0, -0.5, -0.8])
CHOICE = ChoiceIndex(wage="income", home=["female"], rivals=[["age", "female"]], degree=3)


def make_rows(size=600, link=np.tanh, seed=0, income=None):
    rng = np.random.default_rng(seed)
    income = rng.uniform(0.5, 2.5, size) if income is None else income(rng, size)
    x = np.column_stack([rng.integers(0, 2, size), income, rng.normal(size=size)])
    policy = rng.choice([0.1, 0.4, 0.8], size)
    index = np.column_stack([x, policy]) @ TRUTH
    outcome = link(index - np.median(index)) + rng.normal(0, 0.2, size)
    return Rows("A", x, policy, np.zeros(size, int), outcome)


def choice_rows():
    rows = make_rows()
    home, rival = np.log((1 - rows.policy) * rows.x[:, 1]), rows.x[:, 2]
    noise = np.random.default_rng(1).normal(0, 0.1, len(rows))
    return replace(rows, outcome=np.tanh(home + 0.3 * rows.x[:, 0]) / (1 + np.exp(rival)) + noise)


def counts(draws, size):
    return np.random.default_rng(3).multinomial(size, np.full(size, 1 / size), draws).astype(float)


@given(
    st.integers(0, 2**32),
    st.lists(st.integers(1, 3), min_size=1, max_size=3),
    st.integers(1, 5),
    st.booleans(),
    st.sampled_from([0, 1e4]),
)
def test_loss_and_gradient_equal_the_twin(seed, sizes, degree, ties, offset):
    rng, starts = np.random.default_rng(seed), np.cumsum([0, *sizes])
    features = rng.normal(size=(starts[-1], 300))
    features = (np.round(features) if ties else features) + offset
    gamma, weights = rng.uniform(0.3, 1, starts[-1]), rng.poisson(1, 300).astype(float)
    outcome = np.sin(features[0]) + rng.normal(size=300)

    def plain(gamma):
        indices = np.add.reduceat(gamma[:, None] * (features - offset), starts[:-1])
        return twin.loss(indices, outcome, weights, degree)

    gradient, series = np.empty(len(gamma)), power_series(len(sizes), degree)
    loss = profiled_loss(gamma, gather(features, outcome, weights), starts, series, gradient)
    assert loss == pytest.approx(plain(gamma), rel=1e-8)
    slopes = [(plain(gamma + h) - plain(gamma - h)) / 2e-6 for h in 1e-6 * np.eye(len(gamma))]
    np.testing.assert_allclose(gradient, slopes, atol=1e-5, rtol=1e-4)


def test_the_fit_minimises_the_twins_loss():
    rows = make_rows()
    features = np.column_stack([rows.x, rows.policy])

    def plain(free):
        return twin.loss((features @ np.insert(free, 1, 1))[None], rows.outcome, rows.weights, 4)

    best = minimize(plain, np.delete(TRUTH, 1), tol=1e-9).x
    fitted = SingleIndex(degree=4).fit(rows, NAMES)
    assert fitted.names == (*NAMES, "policy")
    assert fitted.coefficients == pytest.approx(np.insert(best, 1, 1), abs=1e-5)


@pytest.mark.parametrize(
    ("model", "rows", "anchors"),
    [(SingleIndex(degree=5), make_rows(), [1, 1, 1, 1]), (CHOICE, choice_rows(), [0, 0, 2, 2])],
)
def test_a_refit_is_a_fresh_fit_on_copied_rows(model, rows, anchors):
    fitted, weights = model.fit(rows, NAMES), counts(8, len(rows))
    draws = fitted.refit(weights)
    for gamma, weight in zip(draws, weights, strict=True):
        copies = rows.take(np.repeat(np.arange(len(rows)), weight.astype(int)))
        assert gamma / gamma[anchors] == pytest.approx(
            model.fit(copies, NAMES).coefficients, abs=2e-5
        )
    np.testing.assert_array_equal(fitted.refit(weights[3:4])[0], draws[3])


def test_survey_weights_count_as_copies_on_any_scale():
    rows, weight = make_rows(), np.random.default_rng(4).integers(1, 4, 600)
    copied = SingleIndex().fit(rows.take(np.repeat(np.arange(600), weight)), NAMES)
    weighted = SingleIndex().fit(replace(rows, weight=1234.5 * weight), NAMES)
    assert weighted.coefficients == pytest.approx(copied.coefficients, abs=1e-6)


@pytest.mark.parametrize("income", [None, lambda rng, size: rng.lognormal(0, 0.8, size)])
@pytest.mark.parametrize(
    "link", [np.tanh, np.negative, lambda t: np.exp(-(t**2))], ids=["rising", "falling", "hump"]
)
def test_the_coefficients_are_recovered(link, income):
    rows = make_rows(8000, link, income=income)
    fitted = SingleIndex().fit(rows, NAMES)
    draws = fitted.refit(counts(50, len(rows)))
    se = (draws / draws[:, [1]]).std(axis=0)
    assert se.max() < 0.03
    assert np.all(np.abs(fitted.coefficients - TRUTH) <= 4 * se)


def test_units_and_offsets_do_not_matter():
    rows, units = make_rows(), np.array([1e-5, 1e6, 1])
    moved = replace(rows, x=(rows.x + 1e5) * units, outcome=1e9 * rows.outcome + 1e12)
    gamma = SingleIndex().fit(moved, NAMES).coefficients * np.append(units, 1)
    assert gamma / gamma[1] == pytest.approx(SingleIndex().fit(rows, NAMES).coefficients, abs=1e-5)


def test_draws_keep_the_scale_and_sign_when_the_unit_coefficient_is_noise():
    rows = make_rows()
    rows = replace(rows, x=np.column_stack([np.random.default_rng(5).random(600), rows.x]))
    fitted = SingleIndex().fit(rows, ("noise", *NAMES))
    assert fitted.coefficients[0] == 1
    sample = fitted.values(fitted.coefficients[None], rows.x, rows.policy)[0, 0]
    for draw in fitted.values(fitted.refit(counts(40, 600)), rows.x, rows.policy)[:, 0]:
        assert draw.std() == pytest.approx(sample.std())
        assert np.corrcoef(draw, sample)[0, 1] > 0.99


def test_a_draw_that_loses_a_covariate_fails_alone():
    rows = make_rows()
    weights = np.array([np.ones(600), rows.x[:, 0], np.zeros(600)])
    fitted = SingleIndex().fit(rows, NAMES)
    draws = fitted.refit(weights)
    assert draws[0] == pytest.approx(fitted.coefficients, abs=1e-6)
    assert np.isnan(draws[1:]).all()


def test_one_feature_needs_no_search():
    rows = make_rows()
    fitted = SubsidyIndex(covariate="income").fit(replace(rows, x=rows.x[:, [1]]), ("income",))
    assert fitted.coefficients.tolist() == [1]
    assert fitted.refit(counts(2, 600)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (SingleIndex(policy="log"), {"log policy": np.log([0.5, 0.5, 0.5])}),
        (SubsidyIndex(covariate="a"), {"a": [1.5, 2.5, 3.5]}),
        (SubsidyIndex(covariate="a", eligible="b", below=2.2), {"a": [1, 2.5, 3], "b": [0, 1, 1]}),
        (ScaledCoefficientIndex(covariate="a"), {"a": [0.5, 1, 1.5], "b": [0, 1, 1]}),
        (ChoiceIndex(wage="a", rivals=[["b"]]), {"log net a": np.log([0.5, 1, 1.5])}),
        (ChoiceIndex(home=["a"], rivals=[["b"]]), {"log(1 - tax)": np.log([0.5, 0.5, 0.5])}),
    ],
)
def test_how_the_policy_enters(model, expected):
    x = {"a": np.array([1.0, 2, 3]), "b": np.array([0.0, 1, 1])}
    features = model.features(x, np.full(3, 0.5))[0]
    for name, values in expected.items():
        assert features[name] == pytest.approx(values)


def test_a_feature_of_two_indices_is_named_in_each():
    fitted = CHOICE.fit(choice_rows(), NAMES)
    assert fitted.names == ("log net income", "female (index 1)", "age", "female (index 2)")


ROWS = make_rows()


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (SingleIndex(), {"policy": np.ones(600)}, "'policy' never varies.*A's index"),
        (SingleIndex(), {"policy": 1 + 2 * ROWS.x[:, 2]}, "'policy' is collinear with.*'age'"),
        (SingleIndex(), {"outcome": np.ones(600)}, "outcome does not vary in A"),
        (ScaledCoefficientIndex(covariate="age"), {"policy": np.zeros(600)}, "'age' never varies"),
        (
            SubsidyIndex(covariate="income", degree=6),
            {"x": (ROWS.x > [0, 1, 0]) * 1.0, "policy": np.zeros(600)},
            "only 8 distinct values",
        ),
        (ChoiceIndex(home=["age"], rivals=[["age"]]), {}, "no feature of its own"),
    ],
)
def test_data_that_cannot_identify_the_index(model, changes, message):
    with pytest.raises(EstimationError, match=message):
        model.fit(replace(ROWS, **changes), NAMES)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (SubsidyIndex(covariate="incme"), "'incme', which is not a covariate.*mean 'income'"),
        (SubsidyIndex(covariate="income", eligible="age"), "zeros and ones"),
        (ChoiceIndex(wage="age", rivals=[["income"]]), "'log net age' is not finite"),
    ],
)
def test_mistakes_are_found_before_any_fit(model, message):
    with pytest.raises(InputError, match=message):
        model.check(ROWS, NAMES)


def test_a_new_policy_outside_the_domain_is_refused():
    fitted = SingleIndex(policy="log").fit(ROWS, NAMES)
    with pytest.raises(InputError, match=r"'log policy' is not finite.*policy 0"):
        fitted.values(fitted.coefficients[None], ROWS.x, np.zeros(600))


def test_a_dummy_does_not_pull_its_groups_apart():
    """The lowest loss has a coefficient beyond ±2 in several of these samples."""
    design, model = IncomeSubsidy(), SubsidyIndex(covariate="income", eligible="children")
    samples = [design.sample(np.random.default_rng(seed)) for seed in range(20)]
    found = [model.fit(sample.target, sample.covariates).coefficients[1] for sample in samples]
    assert np.abs(np.array(found) - 0.3).max() < 0.3
