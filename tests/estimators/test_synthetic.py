"""Each extension recovers its design's truth.

One large sample a case. The tolerance is the estimator's own 99.9% interval, which must also be
short; the `extensions` study measures how often such intervals cover.
"""

from dataclasses import replace

import numpy as np
import pytest

from sdsim import registry
from sdsim.errors import InputError
from sdsim.estimators import on_pipeline
from sdsim.estimators.base import Context
from sdsim.estimators.synthetic import Synthetic
from sdsim.estimators.transfer import Naive

STRICT = {"alpha": 0.001, "kappa": 0.0005, "bootstrap": 100}


def design_of(kind, **fields):
    return registry.load("designs", kind)(**{"n": 4000} | fields)


def run(design, change=lambda sample: sample, **options):
    sample = change(design.sample(np.random.default_rng(0)))
    estimator = Synthetic(**STRICT | options)
    estimator.check(design)
    return estimator.estimate(sample, Context(np.random.SeedSequence(0), design))


def covers(found, design):
    return found["lower"] <= design.truth().theta <= found["upper"]


def assert_series_covers(found, name, truth, longest):
    assert found[name].values.keys() == truth.values.keys()
    for key, value in truth.values.items():
        lower, upper = (found[f"{name}_{end}"].values[key] for end in ("lower", "upper"))
        assert lower <= value <= upper < lower + longest, (name, key)


@pytest.mark.parametrize(
    ("kind", "fields", "options"),
    [
        ("minimum-wage", {}, {}),
        ("minimum-wage", {"errors": "heavy-tailed"}, {"smoother": "local-linear"}),
        ("minimum-wage", {"coefficients": [[1, 0.3], [2, 0.6], [0.5, 0.15], [1, 0.3]]}, {}),
        ("minimum-wage", {"sampling": "panel"}, {}),
        ("minimum-wage", {"sampling": "reference"}, {}),
        ("minimum-wage", {"sampling": "survey"}, {}),
        ("single-period", {"n": 12_000}, {}),
        ("aggregate-covariates", {}, {}),
        ("spillover", {}, {}),
        ("weights-by-education", {"n": 8000}, {"by": "college"}),
        ("texas", {"n": 2000}, {}),
    ],
)
def test_recovers_the_prediction_the_effect_and_the_weights(kind, fields, options):
    design = design_of(kind, **fields)
    found = run(design, **options)
    assert covers(found, design) and found["upper"] - found["lower"] < 0.15
    assert found["effect_lower"] <= design.truth().effect <= found["effect_upper"]
    assert found["weights_covered"] == 1


def test_span_weights_recover_a_truth_that_the_simplex_cannot_reach():
    design = design_of("outside-simplex", n=12_000)
    span, simplex = run(design, weight_rule="span"), run(design)
    assert covers(span, design) and span["weights_covered"] == 1
    assert span["weight_upper"].values["A"] < 0
    assert not covers(simplex, design)


def without_survey_weights(sample):
    target, population, *sources = (
        replace(rows, weight=None) for rows in (sample.target, sample.population, *sample.sources)
    )
    return replace(sample, target=target, population=population, sources=tuple(sources))


@pytest.mark.parametrize(
    ("kind", "fields", "change"),
    [
        ("minimum-wage", {"sampling": "survey"}, without_survey_weights),
        ("spillover", {"n": 12_000}, lambda sample: replace(sample, new_x=None)),
    ],
)
def test_ignoring_the_extension_misses_the_truth(kind, fields, change):
    design = design_of(kind, **fields)
    assert not covers(run(design, change), design)


def test_recovers_a_curve_of_predictions():
    found = run(design_of("minimum-wage"), policies=[7, 9, 11, 13])
    assert_series_covers(found, "curve", found["true_curve"], longest=0.15)


def test_recovers_the_outcomes_distribution():
    design = design_of("income-subsidy")
    thresholds = design.truth().theta + np.array([-0.3, 0, 0.3])
    found = run(design, thresholds=thresholds.tolist())
    assert_series_covers(found, "cdf", found["true_cdf"], longest=0.2)


def test_recovers_the_decompositions_terms():
    design = design_of("one-source")
    found, truth = run(design, decomposition=True), design.estimands()
    for term in ("composition", "structure"):
        assert_series_covers(found, term, truth[f"true_{term}"], longest=0.1)


def test_robust_inference_holds_the_identified_set_of_duplicate_sources():
    design = design_of("duplicate-sources", gap=0)
    found, (low, high) = run(design, robust=True), design.truth().identified_set
    assert found["nearly_singular"] == 1
    assert found["lower"] <= low < high <= found["upper"]


def test_estimators_share_a_fit_without_changing_their_results(monkeypatch):
    design, fits = design_of("minimum-wage", n=100), []
    sample, seed = design.sample(np.random.default_rng(0)), np.random.SeedSequence(0)
    estimators = [Synthetic(), Synthetic(ends="grid"), Naive(), Synthetic(bandwidth="cv")]
    alone = [each.estimate(sample, Context(seed, design)) for each in estimators]

    fit_sample = on_pipeline.fit_sample
    monkeypatch.setattr(on_pipeline, "fit_sample", lambda *a: fits.append(a) or fit_sample(*a))
    context = Context(seed, design)
    assert [each.estimate(sample, context) for each in estimators] == alone
    assert len(fits) == 2


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("income-subsidy", {"index": "minimum-wage"}, "needs wages"),
        ("minimum-wage", {"by": "college"}, "not among the covariates"),
        ("minimum-wage", {"bootstrap": 3}, "cannot give the covariance"),
        ("minimum-wage", {"policies": [0]}, "must be positive"),
        ("tax-migration", {"policies": [1.5]}, "not finite.*policy 1.5"),
        ("income-subsidy", {"by": "children"}, "fitted apart"),
        ("aggregate-covariates", {"index": "minimum-wage"}, "constant within each period"),
    ],
)
def test_an_estimator_that_cannot_apply_is_refused_before_a_run(kind, options, message):
    with pytest.raises(InputError, match=message):
        Synthetic(**options).check(design_of(kind, n=100))


def test_a_design_with_nobody_matched_is_refused_before_a_run():
    with pytest.raises(InputError, match="matched group is empty"):
        Synthetic().check(design_of("minimum-wage", n=100, new_policy=100))
