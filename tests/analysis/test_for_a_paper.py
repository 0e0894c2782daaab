"""Tables and figures that go into a paper as they are."""

import io
import re
import shutil
import subprocess

import pandas as pd
import pytest
from matplotlib.text import Text

import sdsim
from dgps.minimum_wage import MinimumWage
from sdsim import analysis
from sdsim.analysis import table
from tests.analysis import made_up

FOUR = ["bias", "rmse", "coverage", "length"]
LABELS = {"exact": "Ours", "n": "$n$", "bump": r"$\delta$", "rmse": "Root MSE"}


@pytest.fixture(scope="module")
def results():
    results = made_up.results(100).isel(n=[0, 1], weights=0, bump=[0, 1], drop=True)
    results["status"][0, 0, 1, :3] = "error"
    return results


@pytest.fixture(scope="module")
def summary(results):
    return sdsim.performance(results)


def cells(markdown):
    lines = [line for line in markdown.splitlines() if line.startswith("|") and "--" not in line]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def test_estimators_go_across_with_each_number_in_its_place(summary):
    options = {"panels": "bump", "labels": LABELS, "digits": 4, "errors": "none"}
    header, *body = cells(table(summary, ["bias", "rmse"], columns="estimator", **options))
    assert header == ["$n$", "", "Ours", "narrow"]
    assert [body[0][0], body[5][0]] == [
        r"**Panel A: $\delta$ = 0**",
        r"**Panel B: $\delta$ = 0.1**",
    ]
    expected = summary["rmse"].sel(n=1000, bump=0.1).values
    assert body[-1] == ["1000", "Root MSE", *(f"{value:.4f}" for value in expected)]


def test_one_heading_spans_another_and_a_field_may_go_across(summary):
    both = table(summary, ["bias", "rmse"], "latex", columns=["estimator", "measure"])
    assert r"\multicolumn{2}{c}{exact} & \multicolumn{2}{c}{narrow}" in both
    assert r"\cmidrule(lr){3-4}\cmidrule(lr){5-6}" in both
    header, lone, first, *_ = cells(table(summary, "coverage", columns="n", errors="none"))
    assert (header, lone[0]) == (["bump", "estimator", "n: 250", "n: 1000"], "**Coverage**")
    assert list(map(float, first[2:])) == pytest.approx(summary["coverage"][:, 0, 0].values)


def test_errors_go_beside_below_or_in_the_note(summary):
    one = summary.sel(n=250, bump=0, estimator="exact")
    value, error = f"{one['rmse']:.3f}", f"{one['rmse_mcse']:.3f}"

    def shown(errors, digits=3):
        return table(one, "rmse", caption="One", digits={"rmse": digits}, errors=errors)

    assert cells(shown("beside"))[1:] == [["exact", f"{value} ({error})"]]
    assert cells(shown("below"))[1:] == [["exact", value], ["", f"({error})"]]
    assert cells(shown("note"))[1:] == cells(shown("none"))[1:] == [["exact", value]]
    assert f"at most {error} for RMSE" in " ".join(shown("note").split())
    assert "Monte Carlo" not in shown("none")
    assert cells(shown("beside", 1))[1][1] == f"{one['rmse']:.1f} ({error})"


def test_the_note_accounts_for_every_fit_and_level(summary):
    summary = summary.assign(nominal=summary["nominal"] - [0, 0.05])
    text = table(summary, "coverage", "latex", notes=["Costs $5 or $10,", "and $x_1$."])
    assert r"Costs \$5 or \$10, and $x_1$. Each entry is from 97 to 100 replications." in text
    assert "Failed fits are left out: 3 for narrow." in text
    assert r"95\% for exact; 90\% for narrow" in text
    assert text.startswith(r"\begin{tabular}") and text.endswith("\\end{tabular}\n")


def test_the_note_counts_only_the_fits_that_have_the_test():
    results = made_up.one_cell(estimate=[0.0] * 3, p_value_effect=[0.5, 0.01, None], truth=0.0)
    results["p_value_effect"] = results["p_value_effect"].astype(float)
    assert "from 2 to 3 replications" in table(results, "rejection_effect", caption="Power")
    assert "replications for test of no effect" in table(results, "rejection_effect_n")


def test_a_dollar_in_the_data_is_no_mathematics(summary):
    assert r"\$x\$" in table(summary.assign_coords(estimator=["$x$", "y"]), "bias", "latex")


def test_wide_csv_holds_the_same_numbers(summary):
    text = table(summary, "rmse", "csv", columns="estimator", labels={"exact": "Ours"}, digits=6)
    frame = pd.read_csv(io.StringIO(text)).set_index(["n", "bump", "measure"])
    for name in ("rmse", "rmse_mcse", "failures"):
        expected = summary[name].sel(n=250, bump=0).values
        assert frame.loc[(250, 0, name), ["Ours", "narrow"]].values == pytest.approx(
            expected, abs=1e-6
        )


def test_a_measure_with_a_dimension_of_its_own_and_a_label_for_a_value():
    results = made_up.results(5).isel(n=0, bump=0, weights=[2])
    text = table(results, "weight_bias", columns="estimator", labels={"[1, 0, 0]": "vertex"})
    assert [row[:2] for row in cells(text)[1:]] == [
        ["vertex", f"bias of the weights ({source})"] for source in "ABC"
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "estimators"}, "Did you mean 'estimator'"),
        ({"columns": "n", "panels": "n"}, "named twice"),
        ({"columns": []}, "one name or two"),
        ({"panels": "bmp"}, "`panels`.*Did you mean 'bump'"),
        ({"labels": {"exakt": "Ours"}}, "Did you mean 'exact'"),
        ({"labels": ["Ours"]}, "maps names to text"),
        ({"digits": 2.5}, "whole number"),
        ({"digits": -1}, "between 0 and"),
        ({"digits": {"rsme": 2}}, "Did you mean 'rmse'"),
        ({"errors": "under"}, "beside, below"),
        ({"reference": "tab:a"}, "needs a `caption`"),
        ({"reference": "a}b", "caption": "A"}, "is a key"),
        ({"notes": 3}, "take text"),
        ({"caption": "A", "format": "csv"}, "CSV has no caption"),
        ({"measures": {"mine": len}}, "sdsim.performance"),
        ({"measures": []}, "no measure to show"),
    ],
)
def test_mistakes_in_a_table_are_named(summary, options, message):
    with pytest.raises(sdsim.InputError, match=message):
        table(summary, **options)


def test_a_table_too_long_for_a_page_is_warned_of():
    with pytest.warns(UserWarning, match="may not fit one page"):
        table(made_up.results(3), FOUR, "latex", columns="estimator", caption="Long")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="TeX is not installed")
@pytest.mark.parametrize("points", [10, 11, 12])
def test_tables_compile_and_fit_the_page(summary, tmp_path, points):
    if subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True, check=False).returncode:
        pytest.skip("booktabs is not installed")
    summary = summary.assign_coords(estimator=["exact", "fixed-effects"])
    paper = {
        "labels": LABELS | {"rmse": "RMSE", "length": "length", "coverage": "cover"},
        "caption": r"Bias & 95% coverage of $\hat\theta$",
        "notes": "A_b.",
    }
    layouts = [
        {},
        {"columns": "estimator", "panels": "bump", "reference": "tab:a", **paper},
        {"columns": ["estimator", "measure"], "panels": "bump", "errors": "note", **paper},
        {"columns": "n", "panels": "measure", "errors": "beside", **paper},
    ]
    body = "\n\n\\noindent\n".join(table(summary, FOUR, "latex", **each) for each in layouts)
    (tmp_path / "t.tex").write_text(
        rf"\documentclass[{points}pt]{{article}}\usepackage{{booktabs}}\begin{{document}}"
        rf"\noindent {body}\end{{document}}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "-draftmode", "t.tex"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    log = (tmp_path / "t.log").read_text(encoding="latin-1")
    assert ran.returncode == 0, log
    assert not re.findall("Overfull.*|Float too large.*", log)


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


@pytest.mark.parametrize("name", ["coverage", "power", "accuracy", "nested_loop", "zip"])
def test_figures_take_labels_and_a_size(results, name):
    figure = getattr(analysis, f"plot_{name}")(results.sel(n=[250]), labels=LABELS, size=(4, 3))
    assert figure.get_size_inches().tolist() == [4, 3]
    assert "Ours" in words(figure) and r"$\delta$" in words(figure)
    assert "exact" not in words(figure) and "bump" not in words(figure)


def test_a_narrow_figure_keeps_its_key_and_has_no_type_3_font(summary):
    labels = LABELS | {"exact": "Our new estimator", "narrow": "The estimator of the paper"}
    figure = analysis.plot_accuracy(summary.sel(bump=0), "n", "rmse", labels=labels, size=(2.5, 2))
    figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/Type3" not in pdf.getvalue() and b"/FontFile2" in pdf.getvalue()
    figure.draw_without_rendering()
    assert figure.legends[0].get_window_extent().width <= figure.bbox.width
    assert figure.axes[0].get_ylabel() == "Root MSE"


def test_a_designs_figure_takes_new_words_for_its_texts():
    figure = analysis.plot_overlap(MinimumWage(), labels={"A": "Ohio"}, size=(5, 3))
    figure.draw_without_rendering()
    assert "Ohio" in words(figure) and figure.get_figwidth() == 5
    with pytest.raises(sdsim.InputError, match="Did you mean 'Mean outcome'"):
        analysis.plot_curves(MinimumWage(), labels={"Mean outcom": "Employment"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 5}, "a width and a height in inches"),
        ({"size": (800, 600)}, "from 1 to 60"),
        ({"labels": {"n": r"$\mymacro$"}}, "cannot set the mathematics"),
    ],
)
def test_mistakes_in_a_figure_are_named(summary, options, message):
    with pytest.raises(sdsim.InputError, match=message):
        analysis.plot_accuracy(summary, "n", **options)
