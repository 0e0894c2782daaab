"""What a user has with `synthetic` works with `efficient`, in a design and on a table.

One large sample a case. The tolerance is the estimator's own 99.9% interval, which must also be
short; the `efficiency` study measures how often its intervals cover.
"""

import json
import sys

import numpy as np
import pytest

import sdsim
from sdsim import registry
from sdsim.applied.figures import plot_weight_set
from sdsim.cli.main import main
from sdsim.design import as_frame
from sdsim.errors import InputError
from sdsim.estimators.base import Context
from sdsim.estimators.efficient import Efficient
from sdsim.estimators.synthetic import Synthetic
from sdsim.fitting import index_fits

REMEDIES = {"index_fit": "robust", "smoother": "spline", "matching": "trimmed"}
QUESTION = {"target": "T", "sources": "A,B,C", "covariates": "skill,male", "new_policy": 12}


def design_of(kind="minimum-wage", **fields):
    return registry.load("designs", kind)(**{"n": 2000} | fields)


def run(design, **options):
    estimator = Efficient(**{"alpha": 0.001, "bootstrap": 80} | options)
    sample = design.sample(np.random.default_rng(0))
    return estimator.estimate(sample, Context(np.random.SeedSequence(0), design))


@pytest.fixture(scope="module")
def table():
    return as_frame(design_of(n=200).sample(np.random.default_rng(0)))


def fit_of(table, **options):
    given = QUESTION | {"estimator": "efficient", "bootstrap": 50, "threads": 1} | options
    return sdsim.estimate(table, **given)


@pytest.mark.parametrize(
    ("kind", "fields", "options"),
    [
        ("minimum-wage", {"sampling": "survey"}, {}),
        ("one-source", {}, {}),
        ("weights-by-education", {"n": 4000}, {"by": "college"}),
    ],
)
def test_recovers_the_prediction_the_effect_and_the_weights(kind, fields, options):
    design = design_of(kind, **fields)
    found, truth = run(design, **options), design.truth()
    assert found["lower"] <= truth.theta <= found["upper"] < found["lower"] + 0.15
    assert found["effect_lower"] <= truth.effect <= found["effect_upper"]
    assert found["weights_covered"] == 1 and found["p_value"] > 0.001


@pytest.mark.parametrize(
    ("kind", "name", "options"),
    [
        ("minimum-wage", "curve", {"policies": [7, 9, 13]}),
        ("income-subsidy", "cdf", {"thresholds": [1.5, 2]}),
    ],
)
def test_recovers_a_series(kind, name, options):
    found = run(design_of(kind), **options)
    for key, value in found[f"true_{name}"].values.items():
        lower, upper = (found[f"{name}_{end}"].values[key] for end in ("lower", "upper"))
        assert lower <= value <= upper < lower + 0.2, key


def test_an_estimated_strength_widens_the_limits_at_that_strength():
    design = design_of(n=250)
    found = run(design, alpha=0.05, policy_strength="estimate", tests="residual,index")
    fixed = run(design, alpha=0.05, policy_strength=found["policy_strength"])
    assert found["estimate"] == fixed["estimate"] and 0 < found["p_value_index"] <= 1
    assert found["lower"] < fixed["lower"] < fixed["upper"] < found["upper"]


def test_it_shares_the_wage_equations_of_synthetic(monkeypatch):
    design, fits, fit = design_of(n=100), [], index_fits.fit_wage_index
    monkeypatch.setattr(index_fits, "fit_wage_index", lambda *a: fits.append(a) or fit(*a))
    sample, context = design.sample(np.random.default_rng(0)), Context(np.random.SeedSequence(0))
    papers, ours = (each().estimate(sample, context) for each in (Synthetic, Efficient))
    assert len(fits) == 4 and ours.keys() == papers.keys()


def test_synthetic_with_the_same_options_has_the_same_sums_but_no_curve_errors():
    sample = design_of("income-subsidy", n=100).sample(np.random.default_rng(0))
    context = Context(np.random.SeedSequence(0))
    (papers,), (ours,) = (
        each.fitted(sample, context).moments for each in (Synthetic(**REMEDIES), Efficient())
    )
    assert (papers.binned == ours.binned).all()
    assert papers.curve_errors is None and ours.curve_errors.any()


def test_too_few_draws_are_refused_before_a_run():
    with pytest.raises(InputError, match="Set bootstrap to at least 40"):
        Efficient(bootstrap=5).check(design_of(n=100))


def test_the_sensitivity_is_of_this_estimator(table):
    fit = fit_of(table)
    assert fit.sensitivity["policy_strength"]["1"]["theta"] == pytest.approx(fit.theta)
    validated = fit_of(table, bandwidth="cv")
    assert fit.sensitivity["bandwidth"]["1"]["upper"] == pytest.approx(validated.upper)
    assert all(each["lower"] < each["upper"] for each in fit.sensitivity["without_source"].values())
    bars = plot_weight_set(fit).axes[0].collections[0].get_segments()
    assert [bar[1, 0] for bar in bars] == pytest.approx(list(fit.weight_upper.values()), abs=1e-3)


def test_clusters_work_unless_they_are_too_few(table):
    table = table.assign(village=np.random.default_rng(0).integers(12, size=len(table)))
    fit = fit_of(table, cluster_by="village")
    assert fit.lower < fit.theta < fit.upper
    with pytest.raises(InputError, match="Use more clusters"):
        fit_of(table.assign(village=table["village"] % 4), cluster_by="village")


def test_without_draws_it_gives_the_papers_estimate_and_says_so(table):
    fit = fit_of(table, bootstrap=0)
    assert fit.theta == fit_of(table, bootstrap=0, estimator="synthetic", **REMEDIES).theta
    assert fit.lower is None and any("as `synthetic` does" in text for text in fit.warnings)


def test_the_command_gives_what_python_does(table, tmp_path, monkeypatch, capsys):
    table.to_csv(tmp_path / "table.csv", index=False)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in QUESTION.items()]
    flags += ["--estimator=efficient", "--bootstrap=50", "--json"]
    monkeypatch.setattr(sys, "argv", ["sdsim", "estimate", str(tmp_path / "table.csv"), *flags])
    with pytest.raises(SystemExit):
        main()
    found, fit = json.loads(capsys.readouterr().out), fit_of(table)
    assert found["estimator"] == "efficient"
    assert (found["lower"], found["upper"]) == pytest.approx((fit.lower, fit.upper), abs=1e-5)
