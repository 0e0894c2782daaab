import re

import pytest

import sdsim
from sdsim import analysis

SMALL = {"n": 150, "weights": [0.6, 0.4]}


def test_the_report_has_the_checks_and_five_figures_and_changes_no_number(fit_of, tmp_path):
    def renamed(table):
        return table.replace({"region": {"T": "<b>$T$"}})

    options = {"target": "<b>$T$", "bootstrap": 40}
    fit = fit_of(SMALL, renamed, **options, report=tmp_path / "new" / "fit.html")
    page = (tmp_path / "new" / "fit.html").read_text(encoding="utf-8")
    captions = re.findall(r'<img src="data:image/svg\+xml;base64,[^"]+" alt="([^:]+)', page)
    assert captions == ["Curves", "Overlap", "Weights", "Policy curve", "Sensitivity"]
    assert f"{fit.theta:.4f}" in page and "Index: passed" in page and "<b>" not in page
    assert fit.to_dict() == fit_of(SMALL, renamed, **options).to_dict()


def test_a_rivals_report_has_its_numbers(fit_of, tmp_path):
    fit = fit_of(SMALL, estimator="linear", bootstrap=..., report=tmp_path / "fit.html")
    assert f"{fit.upper:.4f}" in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_the_sensitivity_figure_draws_the_fits_numbers(fit_of):
    fit = fit_of(SMALL, bootstrap=0)
    strength, _, bandwidth = analysis.plot_sensitivity(fit).axes
    for axes, name in ((strength, "policy_strength"), (bandwidth, "bandwidth")):
        assert list(axes.lines[0].get_ydata()) == [
            at["effect"] for at in fit.sensitivity[name].values()
        ]


def test_the_latex_table(fit_of, tmp_path):
    fit = fit_of(SMALL, bootstrap=40, latex=tmp_path / "fit.tex")
    table = fit.to_latex()
    assert table == (tmp_path / "fit.tex").read_text(encoding="utf-8")
    ends = (f"$-${-value:.4f}" for value in (fit.effect, fit.effect_lower, fit.effect_upper))
    assert rf"Effect & {' & '.join(ends)} \\" in table
    assert r"95\% lower" in table and "Weight, A" in table and "Index test" in table


def test_an_output_never_replaces_the_data(tmp_path):
    data = tmp_path / "data.csv"
    data.write_text("kept", encoding="utf-8")
    question = {"target": "T", "sources": "A", "covariates": "x", "new_policy": 1}
    for name, path, message in (("report", data, "in use"), ("latex", tmp_path, "a folder")):
        with pytest.raises(sdsim.InputError, match=message):
            sdsim.estimate(data, **question, **{name: path})
    assert data.read_text(encoding="utf-8") == "kept"
