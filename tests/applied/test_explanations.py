"""What fits and calibrations say about a table of numbered sites, with no wages or periods."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import sdsim
from sdsim.applied.calibration.calibrate import calibration
from sdsim.applied.calibration.mimicry import Likeness, binned_curve, discrepancies
from sdsim.applied.checks import robust_remedy
from sdsim.cli.main import app
from sdsim.document import to_text

QUESTION = {
    "target": 1,
    "sources": "2,3",
    "covariates": "age,income",
    "new_policy": 2.5,
    "index": "single-index",
    "bootstrap": 40,
}


def words(text):
    return " ".join(str(text).split())


@pytest.fixture(scope="module")
def table():
    """The policy's effect is far from linear, so the index test fails."""
    rng, n = np.random.default_rng(0), 1200
    age, income, policy = rng.normal(size=n), rng.normal(size=n), rng.integers(3, size=n)
    outcome = age + income + policy / 2 + (policy == 1) + rng.normal(0, 0.5, n)
    columns = {"age": age, "income": income, "policy": policy, "outcome": outcome}
    return pd.DataFrame(columns | {"region": np.arange(n) % 3 + 1, "plan": np.arange(n) % 4})


@pytest.fixture(scope="module")
def fit(table):
    return sdsim.estimate(table, **QUESTION, where="plan > 0", details=True, threads=1)


@pytest.fixture(scope="module")
def calibrated(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    return folder, calibration(table, folder, "synthetic", 0, 1, QUESTION | {"where": "plan > 0"})


def test_a_condition_keeps_the_rows_that_pandas_would(table, fit, calibrated):
    plain = sdsim.estimate(table.query("plan > 0"), **QUESTION, threads=1)
    assert (fit.theta, fit.lower, fit.rows) == (plain.theta, plain.lower, plain.rows)
    assert fit.rows_left_out == {"a value that `where` excludes": 300}
    assert sum(map(len, calibrated[1].design.data.contents.parts)) == 900


@pytest.mark.parametrize(
    ("where", "message"),
    [("plan > 9", "no row with plan > 9"), ("region > 1", r"filtered by `where`.*no region '1'")],
)
def test_a_condition_that_leaves_too_little_is_named(table, where, message):
    with pytest.raises(sdsim.InputError, match=message):
        sdsim.estimate(table, **QUESTION, where=where)


def test_a_fit_reads_as_english_and_speaks_of_no_periods(fit):
    text = words(fit)
    assert text.startswith("Region 1 under the new policy") and "region 1's own curve" in text
    assert fit.checks["index"]["status"] == "failed" and "too few periods" not in text
    assert "includes the sampling noise" in text


def test_the_details_have_coefficients_legends_and_a_line_for_each_region(fit):
    assert f"2 1 {fit.gamma['2']['income']:.4g} {fit.gamma['2']['policy']:.4g}" in words(fit)
    assert "arbitrary scale" in words(fit) and "units of the region's own index" in words(fit)
    assert "Region =" not in str(fit)


def test_the_comparisons_for_the_breakdown_are_each_named(fit_of):
    fit = fit_of({"n": 400}, bootstrap=60)
    finding, found = fit.checks["transferability"]["finding"], fit.sensitivity
    assert f"{abs(found['edge_gap']):.3g} on the matched people nearest" in finding
    assert (
        f"others is wrong by at most {max(map(abs, found['source_gaps'].values())):.3g}" in finding
    )
    assert "weight_rule" not in str(fit) and "weight_rule" in robust_remedy("span")


def test_a_calibration_says_which_cells_it_lacks_and_compares_no_arbitrary_scale(calibrated):
    folder, found = calibrated
    assert "No cell of the study mimics this failure" in found.warnings[0]
    assert "two cells" in found.about_study and "not check the size" in found.about_study
    assert "spread" not in to_text(found.mimicry[:1])
    assert "calibrated to region 1" in (folder / "study.toml").read_text(encoding="utf-8")


def test_only_the_discrepancies_that_matter_are_named():
    close, far, loose = (Likeness({}, *each) for each in [(1, 1.9, 1), (1, 2.1, 1), (0.8, 1, 1)])
    assert discrepancies({"1": close, "2": close}).startswith("No discrepancy")
    text = discrepancies({"1": far, "2": far, "3": loose, "4": close})
    assert "target's distance" in text and "table's in region 2," in text
    assert "determined in region 3." in text and "4" not in text


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_persons_repeated_rows_make_the_curve_no_more_precise(table):
    people, options = table.assign(person=table.index), QUESTION | {"bootstrap": 0}
    once, twice = (
        binned_curve(sdsim.calibrate(pd.concat([people] * copies), **options, unit="person"), 1)
        for copies in (1, 2)
    )
    assert twice.error == pytest.approx(once.error, rel=0.05)


def test_a_calibrated_design_is_described_from_its_study_file(calibrated):
    folder, found = calibrated
    shown = CliRunner().invoke(app, ["describe", f"{folder}/study.toml", "--set", "weights=own"])
    assert f"truth {found.design.replace(weights='own').truth().theta:.6g}" in words(shown.stdout)
    with pytest.raises(sdsim.InputError, match="Set index to the model"):
        sdsim.Calibrated(data=folder / "table.design.npz", new_policy=2.5)
    (folder / "empty.toml").write_text("seed = 1")
    assert "no [dgp]" in str(
        CliRunner().invoke(app, ["describe", f"{folder}/empty.toml"]).exception
    )
