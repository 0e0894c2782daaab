"""Each design has the property that it is there to show."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dgps.texas import Texas
from sdsim import registry
from sdsim.design.shocks import Shock
from sdsim.errors import InputError


def design(name="minimum-wage", **fields):
    return registry.load("designs", name)(**fields)


def failing(chosen):
    return {name for name, holds, _ in chosen.truth().assumptions if not holds}


ON_EVERYONE = {"Transferability on everyone"}
ON_BOTH = ON_EVERYONE | {"Transferability on the matched group"}


@pytest.mark.parametrize(
    ("name", "fields", "expected"),
    [
        ("minimum-wage", {"bump": 0.01}, ON_BOTH),
        ("minimum-wage", {"shift": 0.01}, ON_BOTH),
        ("minimum-wage", {"hidden": 0.01}, ON_EVERYONE),
        ("minimum-wage", {"coefficients": [[1, 0.3], [2, 0.6], [0.5, 0.15], [1, 0.3]]}, set()),
        ("minimum-wage", {"coefficients": [[1, 0.3], [1, 0.5], [1, 0.3], [1, 0.3]]}, ON_BOTH),
        ("minimum-wage", {"errors": "skewed"}, set()),
        ("minimum-wage", {"sampling": "survey"}, {"Rows are a random sample"}),
        ("duplicate-sources", {"gap": 0.001}, set()),
        ("duplicate-sources", {"gap": 0}, {"H is invertible"}),
        ("short-support", {}, {"The sources' data cover the new policy"}),
        ("short-support", {"highest_policy": 12}, set()),
        ("outside-simplex", {}, ON_BOTH),
        ("aggregate-covariates", {}, set()),
        ("normal-errors", {}, set()),
        ("one-source", {}, set()),
        ("single-period", {}, set()),
        ("spillover", {}, set()),
        ("weights-by-education", {}, set()),
    ],
)
def test_which_assumptions_fail(name, fields, expected):
    chosen = design(name, **fields)
    assert failing(chosen) == expected
    assert chosen.estimands()["null_holds"] == (expected != ON_BOTH)


@pytest.mark.parametrize("count", [1, 2, 4, 5, 10, 20, 30])
def test_any_number_of_sources_is_identified_as_well_as_the_reference(count):
    chosen = design(weights=[1 / count] * count)
    assert failing(chosen) == set()
    assert len(chosen.true_weights()) == count
    assert np.linalg.eigvalsh(chosen.truth().H)[0] > np.linalg.eigvalsh(design().truth().H)[0]


def test_a_hidden_violation_changes_only_the_unmatched_group():
    plain, hidden = design().population(), design(hidden=0.5).population()
    change = hidden.curves[0] - plain.curves[0]
    assert np.all(change[plain.matched] == 0)
    assert np.all(change[~plain.matched] < 0)
    assert design(hidden=0.5).truth().pseudo_truth == pytest.approx(0.429427, abs=1e-6)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"drift": 0}, [0.625, 0.375, 0]),
        ({"drift": 2, "n": 400}, [0.5625, 0.3375, 0.1]),
        ({"drift": 1, "n": [100, 9, 9, 9], "weights": [0, 1, 0]}, [0.1, 0.8, 0.1]),
        ({"sticks": [0.5, 0.6]}, [0.5, 0.3, 0.2]),
        ({"sticks": [0, 0.5, 1]}, [0, 0.5, 0.5, 0]),
        ({"sticks": [1, 0.3]}, [1, 0, 0]),
    ],
)
def test_drift_and_sticks_set_the_weights(fields, expected):
    assert list(design(**fields).true_weights().values()) == pytest.approx(expected, abs=1e-15)


def test_duplicates_leave_the_prediction_in_an_interval():
    truth = design("duplicate-sources", gap=0).truth()
    ends = [truth.a + truth.b @ weights for weights in ([0.5, 0, 0.5], [0.5, 0.5, 0])]
    assert truth.identified_set == pytest.approx(ends)
    assert ends[0] < truth.theta - 0.001 < ends[1]
    assert truth.true_weights == {"A": 0.5, "B": 0.3, "C": 0.2}
    alike = design("duplicate-sources", gap=0, tail_gap=0).truth()
    assert alike.identified_set == pytest.approx((alike.theta, alike.theta))


def test_weights_outside_the_simplex_transfer():
    truth = design("outside-simplex").truth()
    assert truth.true_weights == pytest.approx({"A": -0.5, "B": 0.3, "C": 1.2})
    assert np.linalg.solve(truth.H, truth.h) == pytest.approx([-0.5, 0.3, 1.2])
    assert truth.a + truth.b @ [-0.5, 0.3, 1.2] == pytest.approx(truth.theta)
    assert truth.theta - truth.pseudo_truth > 0.03


def test_weights_differ_by_education():
    chosen = design("weights-by-education", college_weights=[0, 0.4, 0.6])
    expected = {"A | 0": 0.7, "B | 0": 0.2, "C | 0": 0.1, "A | 1": 0, "B | 1": 0.4, "C | 1": 0.6}
    assert chosen.true_weights() == pytest.approx(expected)
    assert chosen.true_weights()["A | 1"] == 0
    # Within a level the college coefficient cancels, which leaves the reference's matched group.
    assert chosen.truth().matched_share == pytest.approx(0.6461, abs=5e-5)


def test_one_source_has_both_terms_of_the_decomposition():
    estimands = design("one-source").estimands()
    assert estimands["true_composition"].values["A"] > 0.1
    assert estimands["true_structure"].values["A"] == pytest.approx(estimands["true_effect"])


def test_the_parametric_designs_target_is_a_probit():
    people = design("normal-errors").population()
    np.testing.assert_allclose(stats.norm.ppf(people.curves[0]), (people.index[0, 0] + 1.75) / 0.5)


def test_aggregate_covariates_ask_for_pairs_across_periods():
    across = {"kind": "minimum-wage", "pairs": "across-periods"}
    found = [Texas(specification=column).index_model() for column in (1, 2, 3, 4)]
    assert found == ["minimum-wage", across, "minimum-wage", across]


@pytest.mark.parametrize(
    ("shape", "law"),
    [("normal", stats.norm()), ("skewed", stats.gamma(4)), ("heavy-tailed", stats.t(3))],
)
def test_errors_of_every_shape_have_the_stated_mean_and_sd(shape, law):
    z = np.linspace(-4, 4, 17)
    expected = law.sf(law.mean() + law.std() * z)
    np.testing.assert_allclose(Shock(2, 0.5, shape).survival(2 + 0.5 * z), expected)


@pytest.mark.parametrize("specification", [3, 4])
def test_texas_is_calibrated_to_the_papers_table(specification):
    texas = Texas(specification=specification, transferable=False, n=4000)
    sample = texas.sample(np.random.default_rng(4))
    table = {"CA": (0.248, 8.74, 17.45), "LA": (0.275, 7.40, 17.41), "WA": (0.326, 8.81, 17.36)}
    for rows in sample.sources:
        columns = (rows.outcome, rows.wage[rows.outcome == 1], rows.x[:, 0])
        for values, mean in zip(columns, table.get(rows.region, ()), strict=False):
            assert abs(values.mean() - mean) < 4 * stats.sem(values)


def test_texas_has_the_historical_minimum_wages(shared_data):
    wages = pd.read_csv(shared_data / "minimum_wages_2002_2014.csv", index_col="state")
    found = {region.name: list(region.policy) for region in Texas(specification=3).regions()}
    assert found == wages.T.to_dict("list")


@pytest.mark.parametrize(
    ("name", "fields", "message"),
    [
        ("minimum-wage", {"weights": [0.5, 0.6]}, "must sum to 1.*1.1"),
        ("minimum-wage", {"weights": [1.2, -0.2]}, "weights.0.*less than or equal to 1"),
        ("minimum-wage", {"weights": []}, "at least 1"),
        ("minimum-wage", {"weights": [1, 0], "sticks": [0.5]}, "only one"),
        ("minimum-wage", {"wieghts": [1]}, "Did you mean 'weights'"),
        ("minimum-wage", {"n": 0}, "^[^\n]*whole number from 2[^\n]*$"),
        ("minimum-wage", {"n": [], "drift": 1}, "whole number from 2"),
        ("minimum-wage", {"n": [100, 200]}, "one each for T, A, B, C"),
        ("minimum-wage", {"drift": 30}, "off the simplex"),
        ("minimum-wage", {"drift": 1, "weights": [1]}, "two sources"),
        ("minimum-wage", {"coefficients": [1]}, "one each for skill, male"),
        ("minimum-wage", {"coefficients": [[1, 0], [1, 0]]}, "each of the 4 regions"),
        ("minimum-wage", {"coefficients": "high"}, "list of numbers"),
        ("minimum-wage", {"source_policy": [6, -1]}, "must be positive"),
        ("minimum-wage", {"target_policy": []}, "needs a policy path"),
        ("minimum-wage", {"source_errors": [[1, 1]]}, "each of the 3 sources"),
        ("duplicate-sources", {"weights": [1]}, "two sources"),
        ("weights-by-education", {"college_weights": [1]}, "each of the 3 sources"),
        ("weights-by-education", {"college_weights": [1, 1, 1]}, "sum to 3"),
        ("texas", {"specification": 5}, "1, 2, 3 or 4"),
    ],
)
def test_bad_fields_are_refused_with_their_cause(name, fields, message):
    with pytest.raises(InputError, match=message):
        design(name, **fields)
