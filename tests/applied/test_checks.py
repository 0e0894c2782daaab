import pytest

import sdsim
from dgps.minimum_wage import MinimumWage


def statuses(fit):
    return {name: check["status"] for name, check in fit.checks.items()}


def warned(fit, *words):
    return any(all(word in text for word in words) for text in fit.warnings)


def test_where_the_model_holds_every_check_passes_and_the_jargon_is_hidden(fit_of):
    fit = fit_of()
    names = ["index", "transferability", "support", "identified weights", "bandwidth"]
    assert statuses(fit) == dict.fromkeys(names, "passed") and not fit.warnings
    assert fit.policy_strength == 1 and fit.policy_strength_lower is None
    assert fit.source_share == pytest.approx(1 - fit.matched_share)
    text = " ".join(str(fit).split())
    assert f"for {fit.source_share:.1%} of the population" in text
    assert f"by {fit.matched_error:.3g}" in text
    assert not any(words in text for words in ("S_k0", "pi_k", "moved for", "Condition number"))


def test_a_weak_policy_fails_the_index_test_and_the_remedy_works(fit_of):
    fit = fit_of({"policy_strength": 0.5})
    truth = MinimumWage(policy_strength=0.5).truth().theta
    assert warned(fit, "fail the index test", "`policy_strength`") and fit.upper < truth
    assert str(fit).count("fail the index test") == 1 and "Index: FAILED" in str(fit)
    mended = fit_of({"policy_strength": 0.5}, policy_strength="estimate")
    assert mended.lower < truth < mended.upper and statuses(mended)["index"] == "passed"
    assert "reject the model's strength of 1" in mended.checks["index"]["finding"]
    assert f"{mended.policy_strength_upper:.2f}]" in str(mended)


def test_a_rival_on_the_same_index_is_tested_too(fit_of):
    fit = fit_of({"policy_strength": 0.5}, estimator="equal-weights")
    assert statuses(fit) == {"index": "failed"} and fit.p_value_index < 0.001


@pytest.mark.parametrize(
    ("path", "reason"), [([12, 12], "No region's policy varies"), ([12, 12.01], "vary too little")]
)
def test_without_changes_of_policy_the_index_cannot_be_tested(fit_of, path, reason):
    fit = fit_of({"target_policy": [7, 7], "source_policy": path})
    assert statuses(fit)["index"] == "not tested" and warned(fit, reason, "cannot be tested")
    assert (fit.p_value_index is None) == (path[0] == path[1])


def test_without_draws_nothing_is_said_to_pass_that_needs_them(fit_of):
    found = statuses(fit_of(bootstrap=0))
    assert found["index"] == found["transferability"] == "not tested"
    assert found["identified weights"] != "passed"


@pytest.mark.parametrize("tests", [["residual"], []])
def test_a_target_below_every_source_is_said_to_be(fit_of, tests):
    fit = fit_of({"weights": [1, 0, 0], "shift": -0.2}, tests=tests)
    assert statuses(fit)["transferability"] == "failed" and warned(fit, "below every source's")


def test_weight_on_sources_that_never_went_further_than_the_target_is_reported(fit_of):
    fit = fit_of({"source_policy": [6, 7.25], "new_policy": 7.5})
    assert warned(fit, "100% of the weight", "no nearer to 7.5")


def test_dropping_missing_wages_is_warned_of_and_reweighting_is_noted(fit_of):
    fields = {"blank_wages": 0.5}
    assert warned(fit_of(fields, bootstrap=0, missing_wages="drop"), "were dropped in T (")
    fit = fit_of(fields, bootstrap=0)
    assert not warned(fit, "wage") and "stand in for them" in " ".join(str(fit).split())
    silent = {"blank_wages": 0.1, "blank_wage_slopes": [0, 6]}
    assert warned(fit_of(silent, bootstrap=0), "hardly ever report")


def test_a_rival_is_warned_only_of_what_it_uses(fit_of):
    def rival(**options):
        return fit_of({"blank_wages": 0.5, "n": 200}, bootstrap=..., **options).warnings

    (few,) = rival(estimator="linear", cluster_by="period")
    assert "3 in T." in few and not rival(estimator="fixed-effects", cluster_by="period")
    assert rival(estimator="tobit", missing_wages="drop")
    assert not rival(estimator="tobit", joint=True, missing_wages="drop")


def test_a_code_for_a_missing_wage_is_one_of_the_fits_warnings(fit_of):
    def coded(table):
        return table.assign(wage=table.wage.mask(table.index % 10 < 3, 999.99))

    assert warned(fit_of(change=coded, bootstrap=0), "999.99")


def test_a_tobit_is_tested_on_the_index_that_it_assumes(fit_of):
    fit = fit_of({"policy_strength": 0, "n": 200}, estimator="tobit", bootstrap=...)
    assert fit.effect_upper < 0 and warned(fit, "fail the index test", "`cluster_by` to period")


@pytest.mark.parametrize("strength", ["estimate", 0])
def test_a_test_that_could_not_fail_has_not_passed(fit_of, strength):
    fields = {"target_policy": [7.25] * 2, "source_policy": [7.25, 7.3], "new_policy": 8, "n": 150}
    fit = fit_of(fields, policy_strength=strength, bootstrap=40, weight_limits=False)
    assert statuses(fit)["index"] == "not tested" and "Index test" not in fit.to_latex()


@pytest.mark.parametrize(
    ("values", "shown"), [((0, 1, 2, 99), "99"), (("a", "b", "c", "Refused"), "Refused")]
)
def test_a_category_that_says_no_answer_is_warned_of_before_the_checks(fit_of, values, shown):
    def with_levels(table):
        return table.assign(school=[values[at % 4] for at in range(len(table))])

    options = {"covariates": ["skill", "school"], "categorical": "school", "bootstrap": 0}
    text = str(fit_of({"n": 150}, with_levels, **options))
    assert text.index(shown, text.index("Warning")) < text.index("Index:")


def test_a_users_outputs_may_have_any_names(fit_of):
    names = ("level", "source_share", "support", "H", "policy_strength", "sensitivity")

    class Wordy(sdsim.Estimator):
        def estimate(self, sample, context):
            return {"estimate": 1.0, "se": 0.1} | dict.fromkeys(names, 3.2)

    fit = fit_of({"n": 20}, estimator=Wordy, bootstrap=..., details=True, sensitivity=True)
    assert "95% interval" in str(fit) and {fit.to_dict()[name] for name in names} == {3.2}


class Own(sdsim.Estimator):
    se: float | None = 0.1
    alpha: float = 0.05

    def estimate(self, sample, context):
        return {"estimate": 1.0, "se": self.se}


@pytest.mark.parametrize(
    ("alpha", "z", "level"), [(0.05, 1.959964, "95%"), (0.5, 0.67449, "50%"), (3, 1.959964, "95%")]
)
def test_a_users_standard_error_gives_normal_limits_at_the_level_shown(fit_of, alpha, z, level):
    fit = fit_of(estimator=Own(alpha=alpha), bootstrap=...)
    assert (fit.lower, fit.upper) == pytest.approx((1 - 0.1 * z, 1 + 0.1 * z))
    assert f"{level} interval" in str(fit)


def test_a_standard_error_of_none_loses_no_estimate(fit_of):
    fit = fit_of(estimator=Own(se=None), bootstrap=...)
    assert (fit.theta, fit.lower, fit.se) == (1, None, None) and "interval" not in str(fit)
