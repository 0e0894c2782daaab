import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sdsim
from sdsim.applied import checks
from sdsim.estimators.parametric import Linear
from sdsim.estimators.synthetic import Synthetic

COLUMNS = {"region": "state", "period": "year", "policy": "min_wage", "outcome": "employed"}
QUESTION = {"target": "T", "sources": ["A", "B", "C"], "covariates": ["skill", "male"]}


@pytest.fixture(scope="module")
def estimate(fixtures):
    frame = pd.read_csv(fixtures / "reference_sample.csv")

    def run(change=lambda frame: frame, **options):
        return sdsim.estimate(change(frame), **COLUMNS | QUESTION | {"new_policy": 12} | options)

    return run


@pytest.mark.parametrize(("case", "folder"), [(0, "fixtures"), (1, "shared_data")])
def test_matches_the_pair_by_pair_implementation(case, folder, fixtures, request):
    options = json.loads((fixtures / "expected_estimates.json").read_text())[case]
    expected, file = options.pop("expected"), options.pop("file")
    fit = sdsim.estimate(
        request.getfixturevalue(folder) / file, **COLUMNS, **options, missing_wages="drop"
    )
    for region, gamma in expected["gamma"].items():
        assert fit.gamma[region] == pytest.approx(gamma, abs=1e-6)
    assert fit.theta == pytest.approx(expected["theta"], abs=1e-5)
    assert fit.weights == pytest.approx(expected["weights"], abs=1e-3)
    assert [w == 0 for w in fit.weights.values()] == [w == 0 for w in expected["weights"].values()]
    assert fit.matched_share == pytest.approx(expected["matched_share"], abs=1e-12)
    np.testing.assert_allclose(fit.H, expected["H"], atol=1e-7)
    np.testing.assert_allclose(fit.h, expected["h"], atol=1e-7)
    assert fit.lower < fit.theta < fit.upper


def test_the_seed_decides_the_bootstrap_and_threads_do_not(estimate):
    first = estimate(threads=1).to_dict()
    assert estimate(threads=3).to_dict() == first
    other = estimate(seed=1)
    assert other.theta == first["theta"] and other.lower != first["lower"]


def test_one_source_gets_all_the_weight(estimate):
    fit = estimate(sources=["B"])
    assert fit.weights == {"B": 1}
    assert fit.theta == pytest.approx(fit.a + fit.b[0])
    assert fit.upper - fit.lower == pytest.approx(2 * 2.004654 * fit.se)


def test_the_summary_shows_prediction_effect_weights_and_diagnostics(estimate):
    fit = estimate(
        policies=[9, 1e4], thresholds=[0], decomposition=True, tests=["published"], details=True
    )
    text = str(fit)
    for value in (fit.theta, fit.lower, fit.baseline, fit.effect, fit.weights["A"], fit.curve["9"]):
        assert f"{value:.4f}" in text
    for words in ("Observed baseline", "Matched share", "Condition number", "S_k0", "0 of 200"):
        assert words in text
    assert fit.curve["10000"] is None and "no interval at the policy 10000" in text
    assert fit.cdf["0"] == pytest.approx(1 - fit.theta)
    assert "&lt;=" in fit._repr_html_()


@pytest.mark.parametrize(
    ("options", "cautions"),
    [
        ({}, True),
        ({"robust": True}, False),
        ({"weight_limits": False}, False),
        ({"bootstrap": 0}, False),
        ({"sources": ["B"]}, False),
        ({"estimator": "naive"}, False),
    ],
)
def test_the_summary_cautions_about_the_weights_limits_where_it_shows_them(
    estimate, options, cautions
):
    assert ("weights can be too narrow" in str(estimate(**options))) == cautions


@pytest.mark.parametrize(
    "options", [{"bootstrap": 0}, {"by": "male", "new_policy": 10}, {"estimator": "tobit"}]
)
def test_every_kind_of_fit_is_strict_json_and_prints(estimate, options):
    fit = estimate(**options)
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False)) == fit.to_dict()
    assert f"{fit.theta:.4f}" in str(fit)


def test_a_source_that_lacks_support_is_reported(estimate):
    fit = estimate(lambda frame: frame[(frame.state != "A") | (frame.year < 3)])
    reach = fit.support["A"]
    assert reach["outside_observed"] > 0.2 > 0.02 > reach["outside_own"]
    assert fit.moved_share >= reach["outside_observed"] - 1e-12
    assert any("outside a source's data" in text and "A (" in text for text in fit.warnings)


def copy_of_a(frame):
    return pd.concat([frame[frame.state != "B"], frame[frame.state == "A"].assign(state="B")])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwith": 1}, "no option 'bandwith'. Did you mean 'bandwidth'"),
        ({"estimator": "tobbit"}, "Did you mean 'tobit'"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"new_policy": 0}, "must be positive"),
        ({"new_policy": 500}, "matched group is empty"),
        ({"bootstrap": 2}, "Set bootstrap to at least"),
    ],
)
def test_mistakes_are_explained(estimate, options, message):
    with pytest.raises(sdsim.InputError, match=message):
        estimate(**options)


def test_a_source_given_twice_is_flagged_and_robust_inference_applies(estimate):
    assert any("`robust`" in text for text in estimate(copy_of_a).warnings)
    fit = estimate(copy_of_a, robust=True)
    assert fit.nearly_singular and fit.lower < fit.theta < fit.upper


def test_too_few_units_are_refused_or_noted(estimate):
    with pytest.raises(sdsim.InputError, match="column 'state' has one value in region 'T'"):
        estimate(unit="state", estimator="equal-weights")
    fit = estimate(lambda frame: frame.assign(town=frame.index % 12), unit="town", bootstrap=0)
    assert any("few units (12 in T, 12 in A" in note for note in fit.notes)


@pytest.mark.parametrize("outputs", [0.5, {"mean": 0.5}, {"estimate": None}])
def test_a_users_estimator_must_give_an_estimate(estimate, outputs):
    class Own(sdsim.Estimator):
        def estimate(self, sample, context):
            return outputs

    with pytest.raises(sdsim.InputError, match="a number under 'estimate'"):
        estimate(estimator=Own())


def test_an_estimator_may_be_a_class_if_it_is_complete(estimate):
    assert estimate(estimator=Linear).theta == estimate(estimator="linear").theta
    with pytest.raises(sdsim.InputError, match=r"needs the method estimate\(\)"):
        estimate(estimator=sdsim.Estimator)


def test_a_list_may_be_one_value_or_text_as_on_the_command_line(estimate):
    options = estimate(bootstrap=0, policies="9, 10", thresholds=0, tests="placebo").options
    assert [options[key] for key in ("policies", "thresholds", "tests")] == [
        [9, 10],
        [0],
        ["placebo"],
    ]


def test_a_users_estimator_may_hand_ours_a_changed_sample(estimate):
    class Change(sdsim.Estimator):
        def estimate(self, sample, context):
            fewer = replace(sample, sources=sample.sources[:1])
            found = [Synthetic(bootstrap=0).estimate(each, context) for each in (sample, fewer)]
            return {"estimate": found[0]["estimate"], "fewer": found[1]["estimate"]}

    fit = estimate(estimator=Change)
    assert fit.theta == estimate(bootstrap=0).theta != fit.fewer
    assert fit.fewer == pytest.approx(estimate(bootstrap=0, sources="A").theta, rel=1e-9)


def test_a_subclass_gives_its_own_outputs_and_keeps_its_parents_checks(estimate):
    class Shifted(Synthetic):
        def estimate(self, sample, context):
            return {"estimate": super().estimate(sample, context)["estimate"] + 1}

    fit, plain = estimate(estimator=Shifted, bootstrap=0, details=True), estimate(bootstrap=0)
    assert fit.theta == plain.theta + 1 and f"{fit.theta:.4f}" in str(fit)
    assert fit.gamma == plain.gamma and fit.checks["support"] == plain.checks["support"]


def test_a_fit_survives_a_pickle(estimate):
    fit = estimate(bootstrap=0)
    again = pickle.loads(pickle.dumps(fit))
    assert again.to_dict() == fit.to_dict() and str(again) == str(fit)


def test_a_new_check_needs_only_its_place_in_the_list(estimate, monkeypatch, tmp_path):
    added = [
        lambda fit: checks.Check("rows", "failed", f"{len(fit.sample.target)} rows.", "Add some."),
        lambda fit: "Only a warning.",
        lambda fit: None,
    ]
    monkeypatch.setattr(checks, "CHECKS", added)
    fit = estimate(estimator="linear", report=tmp_path / "fit.html")
    finding = f"{fit.rows['T']} rows."
    assert fit.checks == {"rows": {"status": "failed", "finding": finding, "advice": "Add some."}}
    assert fit.warnings == [f"{finding} Add some.", "Only a warning."]
    for text in (str(fit), (tmp_path / "fit.html").read_text(encoding="utf-8")):
        assert "Rows: FAILED" in text and "Only a warning." in text
