"""The coding of a covariate or of a continuous outcome changes only what it should."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import sdsim
from dgps.coefficient_change import CoefficientChange
from dgps.minimum_wage import MinimumWage
from dgps.random_world import RandomWorld
from dgps.tax_migration import TaxMigration
from sdsim import registry
from sdsim.data.outputs import Labelled
from sdsim.design import as_frame
from sdsim.errors import InputError
from sdsim.estimators.base import Context

WORLD = RandomWorld(
    world=3, n=200, sources=2, covariates=3, other_shapes="skewed", curve_shape="gentle"
).replace(explained=0.5, outcome="normal", matched=0.7, survey="unequal")


def features(x, policy):
    return {"x1": x["x1"], "x2": x["x2"], "x3": x["x3"], "policy": policy}


class OwnIndex(RandomWorld):
    def index_model(self):
        return features


# For each index model: a design, and the covariates whose coding the model leaves free.
MODELS = {
    "minimum-wage": (MinimumWage(n=200, blank_wages=0.2, policy_strength=0.7), ["skill", "male"]),
    "single-index": (WORLD.replace(index_kind="single-index"), ["x1", "x2", "x3"]),
    "subsidy": (WORLD.replace(index_kind="subsidy", outcome="binary"), ["x2", "x3"]),
    "scaled-coefficient": (CoefficientChange(n=200), ["ability", "graduate_parent"]),
    "choice": (TaxMigration(n=120), ["native", "rival_log_net_wage", "rival_language"]),
    "function": (OwnIndex(**dict(WORLD) | {"index_kind": "single-index"}), ["x1", "x2", "x3"]),
}
OPTIONS = [
    *((name, {}) for name in registry.names("estimators") if name != "synthetic"),
    ("synthetic", {"tests": ("residual", "placebo", "published", "index")}),
    ("synthetic", {"smoother": "local-linear", "robust": True}),
    ("synthetic", {"policy_strength": "estimate"}),
    ("tobit", {"joint": True}),
    ("polynomial", {"on_index": True}),
]
# The outputs in the outcome's units: those that move with its origin, and those that do not.
LEVELS = ("estimate", "lower", "upper", "baseline", "identified_lower", "identified_upper")
DIFFERENCES = ("se", "effect", "effect_lower", "effect_upper")
UNITLESS = ("p_value", "reject", "weight", "matched_share", "nearly_singular", "policy_strength")

scales = st.integers(-6, 6).map(lambda power: 1.7 * 10.0**power)
origins = st.floats(-2000, 2000)


def outputs(design, sample):
    """Of every estimator that applies, by estimator, output and label."""
    context, found = Context(np.random.SeedSequence(1), design), {}
    for place, (name, options) in enumerate(OPTIONS):
        kind = registry.load("estimators", name)
        draws = {"bootstrap": 20} if "bootstrap" in kind.model_fields else {}
        try:
            result = kind(**options, **draws).estimate(sample, context)
        except InputError:
            continue
        for output, value in result.items():
            values = value.values if isinstance(value, Labelled) else {"": value}
            found |= {(f"{name} {place}", output, label): values[label] for label in values}
    return found


@cache
def original(model):
    design = MODELS[model][0]
    sample = design.sample(np.random.default_rng(1))
    return design, sample, outputs(design, sample)


def changed(sample, change):
    target, population, *sources = map(change, (sample.target, sample.population, *sample.sources))
    return replace(sample, target=target, population=population, sources=tuple(sources))


def assert_same(found, expected):
    assert found == pytest.approx(expected, rel=1e-4, abs=2e-5, nan_ok=True)


def test_every_estimator_is_tried():
    tried = {label.split()[0] for model in MODELS for label, *_ in original(model)[2]}
    assert tried == set(registry.names("estimators"))


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=2)
@given(st.lists(st.tuples(scales, st.sampled_from([-1, 1]), origins), min_size=3, max_size=3))
@example([(1, -1, -1990)] * 3)
def test_a_covariates_coding_changes_nothing(model, codings):
    design, sample, before = original(model)

    def recoded(rows):
        x = rows.x.copy()
        for name, (scale, sign, origin) in zip(MODELS[model][1], codings, strict=False):
            column = sample.covariates.index(name)
            x[:, column] = scale * sign * (x[:, column] + origin)
        return replace(rows, x=x)

    assert_same(outputs(design, changed(sample, recoded)), before)


@settings(max_examples=2)
@given(scales, origins)
def test_a_subsidised_covariate_may_be_recoded_with_its_subsidy(scale, origin):
    design, sample, before = original("subsidy")

    def recoded(rows):
        x = np.column_stack([scale * (rows.x[:, 0] + origin), rows.x[:, 1:]])
        return replace(rows, x=x, policy=scale * rows.policy)

    moved = replace(changed(sample, recoded), new_policy=scale * sample.new_policy)
    assert_same(outputs(design, moved), before)


@settings(max_examples=3)
@given(scales, st.floats(-300, 300))
@example(1, 300)
def test_an_outcomes_coding_moves_only_what_is_in_its_units(scale, origin):
    design, sample, before = original("single-index")
    moved = changed(sample, lambda rows: replace(rows, outcome=scale * (rows.outcome + origin)))
    restored = {}
    for key, value in outputs(design, moved).items():
        if key[1] in LEVELS + DIFFERENCES:
            restored[key] = value / scale - origin * (key[1] in LEVELS)
        elif key[1].startswith(UNITLESS):
            restored[key] = value
    assert {key[0] for key in restored} == {key[0] for key in before}
    assert_same(restored, {key: before[key] for key in restored})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("model", "column", "scale", "origin"),
    [
        ("minimum-wage", "skill", 1, 1e9),
        ("minimum-wage", "skill", -1e-4, 0),
        ("single-index", "x1", -1, 1e9),
        ("single-index", "outcome", 1, 1e6),
    ],
)
def test_a_calibrated_design_has_the_same_effect(model, column, scale, origin):
    _, sample, _ = original(model)
    table = as_frame(sample)
    question = {"target": "T", "sources": sample.source_names, "covariates": sample.covariates}
    question |= {"new_policy": sample.new_policy, "index": model, "bootstrap": 0}
    before, after = (
        sdsim.calibrate(own, **question, progress=False).truth()
        for own in (table, table.assign(**{column: scale * table[column] + origin}))
    )
    assert after.effect == pytest.approx(before.effect, abs=1e-4)
    assert after.true_weights == pytest.approx(before.true_weights, abs=1e-3)
