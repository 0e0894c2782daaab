"""A fit's summary adds up, and weighs each doubt by what it can change."""

import re

import numpy as np
import pytest

from sdsim import analysis

SMALL = {"n": 200, "weights": [0.6, 0.4]}


def words(fit):
    return " ".join(str(fit).split())


def shown(fit, label):
    return float(re.search(rf"{label} (-?[\d.]+)", words(fit))[1])


def test_the_effect_is_the_prediction_less_the_baseline_above_it(fit_of):
    fit = fit_of(SMALL, estimator="efficient")
    assert fit.baseline_used == pytest.approx(fit.theta - fit.effect) != fit.baseline
    difference = shown(fit, "Prediction") - shown(fit, "Adjusted baseline")
    assert difference == pytest.approx(shown(fit, "Effect"), abs=1.5e-4)
    assert shown(fit, "Observed baseline") == round(fit.baseline, 4)
    assert "Adjusted baseline" in fit.to_latex() and "adjusted baseline of" not in words(fit)
    assert "Adjusted" not in words(fit_of(SMALL, bootstrap=0))


def test_a_baseline_far_from_the_observed_one_is_warned_of(fit_of):
    def one_period(table):
        """The target's own rows are the population, and it lies far above every source."""
        table = table[(table.region != "T") | (table.period == 4)]
        return table.assign(
            outcome=table.outcome * ((table.region == "T") | (table.index % 3 == 0))
        )

    fit = fit_of(SMALL | {"new_policy": 8}, one_period, estimator="efficient")
    (text,) = (text for text in fit.warnings if "adjusted baseline" in text)
    assert f"{fit.baseline_used:.4f}" in text and f"{fit.baseline:.4f}" in text


def test_no_limit_of_a_probability_lies_outside_0_and_1(fit_of):
    options = {"weight_rule": "span", "policies": [12], "thresholds": [0.5], "bootstrap": 60}
    fit = fit_of({"n": 40}, **options)
    assert (fit.lower, fit.upper) == (0, 1) and "[0.0000, 1.0000]" in words(fit)
    assert (fit.curve_lower, fit.cdf_upper) == ({"12": 0}, {"0.5": 1})
    assert -1 <= fit.effect_lower < fit.effect_upper <= 1

    def doubled(table):
        return table.assign(outcome=2 * table.outcome)

    other = fit_of({"n": 40}, doubled, **options)
    assert other.lower < 0 and other.upper > 2 and other.cdf_upper == {"0.5": 1}


@pytest.mark.parametrize("estimator", ["synthetic", "efficient"])
def test_weights_that_cannot_matter_fail_no_check(fit_of, estimator):
    def with_twin(table):
        twin = table[table.region == "A"].assign(region="B")
        return table[table.region != "B"].merge(twin, how="outer")

    near, far = (
        fit_of(SMALL | {"new_policy": policy}, with_twin, estimator=estimator, sources="A,B")
        for policy in (7.3, 12)
    )
    assert near.nearly_singular and near.source_share < 0.01
    assert near.checks["identified weights"]["status"] == "not needed"
    assert words(near).index("T's own curve: the sources") < words(near).index("Prediction")
    assert ("also uses them to adjust" in words(near)) == (estimator == "efficient")
    assert "own curve: the sources" not in words(far)


def test_an_error_is_neither_impossible_nor_mere_rounding(fit_of):
    fit = fit_of(
        {"n": 4000, "new_policy": 7.7, "weights": [0.6, 0.4]}, sensitivity=True, bootstrap=40
    )
    assert fit.sensitivity["breakdown"] > 1
    assert "no error of the mix there could" in words(fit) and "to zero none" in words(fit)
    assert analysis.plot_sensitivity(fit).axes[0].get_xlim()[1] <= 1.2
    sizes = map(fit._evidence.size, (3.12e-16, -0.02853, 2e-4))
    assert list(sizes) == ["less than 0.0001", "0.0285", "0.0002"]


def test_the_sensitivity_tables_say_that_the_strength_is_held(fit_of):
    fit = fit_of(SMALL, policy_strength="estimate", sensitivity=True, bootstrap=40)
    held = fit_of(SMALL, policy_strength=fit.policy_strength, bootstrap=40)
    assert f"held at its estimate of {fit.policy_strength:.2f}" in words(fit)
    assert f"that strength, [{held.effect_lower:.4f}, {held.effect_upper:.4f}]" in words(fit)


def test_the_overlap_figure_does_not_depend_on_an_indexs_scale(fit_of):
    def drawn(factor):
        def rescaled(table):
            return table.assign(skill=table.skill * factor)

        fit = fit_of(SMALL, rescaled, index="single-index", bootstrap=0)
        return analysis.plot_overlap(fit).axes[0].get_xlim()

    assert drawn(-1000) == pytest.approx(-np.array(drawn(1))[::-1], rel=1e-3)
