from dataclasses import replace

import numpy as np
import pytest

from dgps.minimum_wage import MinimumWage
from sdsim import registry
from sdsim.errors import InputError
from sdsim.estimators import on_pipeline
from sdsim.estimators.base import Context
from sdsim.estimators.synthetic import Synthetic
from sdsim.estimators.transfer import BestSource, EqualWeights, Naive, Pooled, TrueWeights
from tests.twins.intervals import fixed_weight_interval

DESIGN = MinimumWage(n=200)


def drawn(design, seed=1):
    return design.sample(np.random.default_rng(seed)), Context(np.random.SeedSequence(seed), design)


@pytest.mark.parametrize(
    ("estimator", "fields", "holds"),
    [
        (BestSource, {"weights": (0, 0, 1)}, True),
        (EqualWeights, {"weights": (1 / 3, 1 / 3, 1 / 3)}, True),
        (Pooled, {"weights": (1 / 3, 1 / 3, 1 / 3), "sampling": "panel"}, True),
        (Pooled, {"weights": (1 / 3, 1 / 3, 1 / 3), "sampling": "survey"}, True),
        (TrueWeights, {}, True),
        (BestSource, {"weights": (0.5, 0, 0.5)}, False),
        (EqualWeights, {"weights": (1, 0, 0)}, False),
        (Pooled, {"weights": (1, 0, 0)}, False),
    ],
)
def test_each_recovers_the_truth_just_where_its_assumption_holds(estimator, fields, holds):
    design = MinimumWage(n=4000, **fields)
    found = estimator(bootstrap=50).estimate(*drawn(design))
    assert found["se"] < 0.015
    assert (abs(found["estimate"] - design.estimands()["truth"]) < 3 * found["se"]) == holds


def test_naive_is_the_synthetic_prediction_without_the_weights_error():
    sample, context = drawn(DESIGN)
    naive, full = (kind().estimate(sample, context) for kind in (Naive, Synthetic))
    for name in ("estimate", "se", "effect", "weight"):
        assert naive[name] == full[name]
    assert full["lower"] < naive["lower"] < naive["upper"] < full["upper"]
    weights = list(naive["weight"].values.values())
    plain = fixed_weight_interval(Naive().fitted(sample, context).moments, weights, 0.05)
    assert (naive["lower"], naive["upper"]) == pytest.approx((plain.lower, plain.upper))


def test_the_best_sources_interval_allows_for_a_close_choice():
    def half_widths(weights):
        design = MinimumWage(weights=weights, source_errors=((1.55, 0.2), (2.15, 0.2)))
        found = BestSource().estimate(*drawn(design))
        return (found["upper"] - found["lower"]) / 2 / found["se"], found["weight"].values

    assert half_widths((0, 1)) == (pytest.approx(2.004654), {"A": 0, "B": 1})
    assert half_widths((0.5, 0.5))[0] > 4


def test_rivals_share_one_fit_and_pooling_disturbs_none(monkeypatch):
    rivals = [kind(bootstrap=20) for kind in (Pooled, Naive, EqualWeights, BestSource, TrueWeights)]
    apart = [rival.estimate(*drawn(DESIGN)) for rival in rivals]
    fits, fit_sample = [], on_pipeline.fit_sample
    monkeypatch.setattr(on_pipeline, "fit_sample", lambda *a: fits.append(a) or fit_sample(*a))
    sample, context = drawn(DESIGN)
    assert [rival.estimate(sample, context) for rival in rivals] == apart
    assert [len(fit[0].sources) for fit in fits] == [1, 3]


def test_with_one_source_all_agree():
    sample, context = drawn(DESIGN)
    sample = replace(sample, sources=sample.sources[:1])
    found = [kind().estimate(sample, context) for kind in (Pooled, Naive, EqualWeights, BestSource)]
    assert len({(each["estimate"], each["lower"], each["upper"]) for each in found}) == 1


def test_true_weights_by_level():
    design = registry.load("designs", "weights-by-education")(n=3000)
    with pytest.raises(InputError, match="Set by ="):
        TrueWeights().check(design)
    found = TrueWeights(by=design.weights_by, bootstrap=50).estimate(*drawn(design))
    assert found["weight"].values == design.true_weights()
    assert abs(found["estimate"] - design.estimands()["truth"]) < 3 * found["se"]


def test_refusals():
    sample, context = drawn(DESIGN)
    with pytest.raises(InputError, match="cannot run on a table"):
        TrueWeights(bootstrap=0).estimate(sample, replace(context, design=None))
    with pytest.raises(InputError, match="too few for an interval"):
        Naive(bootstrap=1).estimate(sample, context)
    with pytest.raises(InputError, match="below alpha"):
        BestSource(alpha=0.001)
