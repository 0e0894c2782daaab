"""Nothing that users' code returns or says is lost, or taken for something else."""

import pickle
import warnings

import numpy as np
import pytest
import xarray as xr

import sdsim
from sdsim import analysis
from sdsim.analysis.report import run_table
from sdsim.experiment.store.export import long_table
from sdsim.experiment.store.folder import open_results
from tests.experiment.helpers import assert_same, faulty, plain_loop, toy_study
from tests.experiment.toys import Mean, Normal, Returns


def test_a_missing_or_wrong_extra_output_keeps_the_estimate(run):
    extras = "'se': None, 'upper': __import__('pandas').NA, 'solver': 'bfgs', 'status': 0"
    vector = "'part': sdsim.Labelled('side', {'a': None, 'b': 2})"
    study = toy_study(estimators={"a": Returns(what=f"{{'estimate': 1, {extras}, {vector}}}")})
    results = run(study, replications=1).isel(n=0, estimator=0, replication=0)
    assert (results["status"], results["estimate"], results["part"][1]) == ("ok", 1, 2)
    assert np.isnan([results["se"], results["upper"], results["part"][0]]).all()
    first, second = results["warnings"].item().splitlines()
    assert "'solver' must be a number" in first and "cannot be called 'status'" in second


class Wary(Mean):
    def estimate(self, sample, context):
        for _ in range(2 * (sample[0] > 1)):
            warnings.warn(f"a large\nvalue, {sample[0]}", stacklevel=1)
            np.log(-sample[0])
        return super().estimate(sample, context)


class Noisy(Normal):
    def sample(self, rng):
        warnings.warn("few rows", RuntimeWarning, stacklevel=1)
        return super().sample(rng)

    def estimands(self):
        warnings.warn("a rough integral", stacklevel=1)
        return super().estimands()


def test_warnings_are_kept_with_their_records_and_counted(run, tmp_path, no_figures):
    study = toy_study(estimators={"wary": Wary(), "mean": Mean()})
    results, struck = run(study, report=True), faulty(study)
    assert ((results["warnings"] != "").values == np.stack([struck, 0 * struck], 1)).all()
    assert (results["status"] == "ok").all()
    table = " ".join(run_table(results).split())
    assert f"Fits that gave a warning: {struck.sum()}." in table
    assert f"{struck.sum()} x wary, UserWarning: a large value, 1." in table
    assert f"{struck.sum()} x wary, RuntimeWarning: invalid value" in table
    assert "a large value" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert (long_table(results)["warnings"] != "").sum() == struck.sum()
    assert_same(xr.load_dataset(tmp_path / "out" / "results.nc"), results)


def test_a_designs_warnings_are_kept_and_an_output_may_have_their_name(run, capsys):
    counts = Returns(what="{'estimate': 1, 'warnings': 3}")
    results = run(toy_study(dgp=Noisy(), estimators={"a": counts}, replications=2))
    assert capsys.readouterr().err.count("a rough integral") == 1
    assert (results["warnings"] == 3).all()
    assert "4 x a, Drawing the sample: RuntimeWarning: few rows" in run_table(results)


class Moving(Normal):
    def sample(self, rng):
        centre = 10 * rng.normal()
        return np.append(centre + rng.normal(size=self.n), centre)

    def sample_estimands(self, sample):
        return {"truth": sample[-1], "observed": sample[0]}

    def estimands(self):
        return {}


def test_a_design_can_give_an_estimand_for_each_sample(run):
    known = "{'estimate': sample[:-1].mean(), 'se': (len(sample) - 1) ** -0.5}"
    estimators = {"mean": Returns(what=known), "fails": Returns(what="1 / 0")}
    study = toy_study(dgp=Moving(), sweep={}, estimators=estimators, replications=50)
    results = run(study)
    samples = np.array([study.draw(number)[0] for number in range(50)])
    assert (results["truth"] == samples[:, -1]).all() and (
        results["observed"] == samples[:, 0]
    ).all()
    errors = samples[:, :-1].mean(axis=1) - samples[:, -1]
    summary = sdsim.performance(results).sel(estimator="mean")
    expected = {
        "bias": errors.mean(),
        "empirical_se": errors.std(ddof=1),
        "coverage": np.mean(abs(errors) < 1.959964 * 10**-0.5),
        "truth": samples[:, -1].mean(),
    }
    assert {name: summary[name].item() for name in expected} == pytest.approx(expected)


def test_an_estimators_own_truth_holds_for_it_alone(run, tmp_path):
    own = Returns(what="{'estimate': sample[0] + 1, 'truth': sample[0], 'se': 1}")
    results = run(toy_study(estimators={"own": own, "mean": Mean()}), report=True)
    summary, alone = sdsim.performance(results), sdsim.performance(run(toy_study(), "alone"))
    assert summary["bias"].sel(estimator="own").values == pytest.approx([1, 1])
    for name in ("bias", "coverage", "empirical_se", "truth"):
        assert summary[name].sel(estimator="mean").values == pytest.approx(
            alone[name].values.ravel()
        )
    assert "could not be drawn" not in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_designs_estimand_is_not_taken_for_an_estimators_output(run):
    class Bounded(Normal):
        def estimands(self):
            return {"truth": 0, "se": 99, "lower": -9, "upper": 9, "p_value": 1}

    study = toy_study(dgp=Bounded())
    results, plain = run(study), sdsim.performance(run(toy_study(), "plain"))
    assert (results["dgp_se"] == 99).all()
    assert (results["se"].sel(estimator="mean") == plain_loop(study, "se")).all()
    for name in ("length", "rejection"):
        assert sdsim.performance(results)[name].equals(plain[name])


def test_a_test_that_is_never_available_does_not_become_a_wald_test(run):
    lacking = Returns(what="{'estimate': 9, 'se': 1, 'p_value': None}")
    wald = Returns(what="{'estimate': 9, 'se': 1}")
    results = run(toy_study(sweep={}, estimators={"lacking": lacking, "wald": wald}))
    np.testing.assert_equal(sdsim.performance(results)["rejection"].values, [np.nan, 1])


def test_a_label_selects_as_it_is_printed_and_as_it_was_given(run, tmp_path):
    means = np.append(np.arange(0, 0.4, 0.1), 1 / 3)
    results = run(toy_study(sweep={"mean": means}, paired={"noise.sd": [3 * 0.1]}, replications=3))
    stored = xr.load_dataset(tmp_path / "out" / "results.nc")
    assert "| 0.3 " in analysis.table(results) and results["noise.sd"] == 0.3
    for each in (results, sdsim.performance(results), open_results(tmp_path / "out"), stored):
        assert each["truth"].sel(mean=0.3) == means[3] and each["truth"].sel(mean=1 / 3) == 1 / 3
    for each in (results, sdsim.performance(results)):
        assert each["truth"].sel(mean=means[3]) == means[3]
        assert (each["truth"].sel(mean=means) == means).all()
    assert (results["estimate"] == stored["estimate"].sel(mean=[0.1, 0.3])).sum() == 6
    assert len(pickle.loads(pickle.dumps(results)).sel(mean=slice(0.1, 0.3))["mean"]) == 3
    for null in (0.3, means[3]):
        assert analysis.size_adjusted_power(results, {"mean": null})["rejection"].notnull().all()
    close = run(toy_study(sweep={"mean": [0.3, means[3]]}, replications=1), "close")
    assert close["mean"].values.tolist() == [0.3, means[3]]
