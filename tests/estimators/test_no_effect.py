"""`p_value_effect` is the least α at which the interval for the effect excludes zero."""

import numpy as np
import pytest

from dgps.minimum_wage import MinimumWage
from sdsim import registry
from sdsim.estimators.base import Context
from sdsim.inference import no_effect
from tests.simulating import not_above

pytestmark = pytest.mark.filterwarnings("ignore:There are too few clusters")

FEW = {"bootstrap": 100}
CLUSTERED = {"cluster_by": "period"}
EXACT = [
    ("synthetic", FEW),
    ("synthetic", FEW | {"weight_rule": "span"}),
    ("synthetic", FEW | {"ends": "grid", "grid_points": 500}),
    *((kind, FEW) for kind in ("best-source", "equal-weights", "pooled", "naive", "true-weights")),
    ("naive", FEW | CLUSTERED),
    *((kind, {}) for kind in ("tobit", "probit", "logit", "linear", "polynomial", "fixed-effects")),
    ("tobit", {"policy_strength": "estimate"}),
    ("linear", CLUSTERED),
]
APPROXIMATE = [
    ("efficient", FEW),
    ("synthetic", FEW | {"robust": True}),
    ("synthetic", FEW | CLUSTERED),
    ("naive", FEW | {"policy_strength": "estimate"}),
]
DESIGN = MinimumWage(n=300, new_policy=7.6)


@pytest.fixture(scope="module")
def samples():
    contexts = (Context(np.random.SeedSequence(seed), DESIGN) for seed in range(4))
    return [(DESIGN.sample(np.random.default_rng(i)), each) for i, each in enumerate(contexts)]


def excludes_zero(outputs):
    return not outputs["effect_lower"] <= 0 <= outputs["effect_upper"]


def test_every_estimator_is_tried():
    tried = {kind for kind, _ in EXACT + APPROXIMATE} | {"no-change"}
    assert tried == set(registry.names("estimators"))


@pytest.mark.parametrize(("kind", "options"), EXACT)
def test_the_interval_at_the_p_value_ends_at_zero(samples, kind, options):
    estimator, tried = registry.load("estimators", kind)(**options), 0
    for sample, context in samples:
        outputs = estimator.estimate(sample, context)
        p_value = outputs["p_value_effect"]
        assert (p_value <= 0.05) == excludes_zero(outputs)
        if getattr(estimator, "kappa", 0) + 1e-6 < p_value < 0.999:
            for factor in (1 - 1e-6, 1 + 1e-6):
                other = estimator.replace(alpha=factor * p_value).estimate(sample, context)
                assert excludes_zero(other) == (factor > 1)
                assert other["p_value_effect"] == pytest.approx(p_value)
            tried += 1
    assert tried


@pytest.mark.parametrize(("kind", "options"), APPROXIMATE)
def test_a_searched_interval_agrees_at_its_own_level(samples, kind, options):
    estimator, seen = registry.load("estimators", kind)(**options), set()
    for sample, context in samples[:3]:
        for alpha in (0.01, 0.05, 0.9):
            outputs = estimator.replace(alpha=alpha).estimate(sample, context)
            assert (outputs["p_value_effect"] <= alpha) == excludes_zero(outputs)
            seen.add(excludes_zero(outputs))
    assert seen == {True, False}


def test_no_change_never_rejects_and_no_draws_give_no_test(samples):
    def p_value(kind, **options):
        return registry.load("estimators", kind)(**options).estimate(*samples[0])["p_value_effect"]

    assert p_value("no-change") == 1
    assert np.isnan([p_value(k, bootstrap=0) for k in ("synthetic", "efficient", "naive")]).all()


def test_the_test_has_its_size_where_the_policy_does_not_change():
    design, tobit = MinimumWage(n=200, new_policy=7.25), registry.load("estimators", "tobit")()
    rng = np.random.default_rng(0)
    p_values = np.array(
        [tobit.estimate(design.sample(rng), None)["p_value_effect"] for _ in range(200)]
    )
    assert not_above(p_values <= 0.05, 0.05) and (p_values <= 0.5).any()


def test_intervals_on_both_sides_of_zero_span_it():
    assert no_effect.of_union([0.01, 0.02], [1, 2]) == 0.02
    assert no_effect.of_union([0.01, 0.02], [-1, 2]) == 1


def test_an_empty_interval_rejects_and_one_that_is_cut_off_at_zero_does_not():
    assert no_effect.agreeing(np.nan, np.inf, -np.inf, 0.05) == 0.05
    assert no_effect.agreeing(0.001, 0, 0, 0.05) == 1
    assert 0.05 < no_effect.agreeing(0.05, 0, 1, 0.05) < 0.0500001
