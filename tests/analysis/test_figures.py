import io
import subprocess
import sys
from itertools import combinations

import numpy as np
import pytest
from matplotlib.transforms import Bbox
from scipy.stats import binomtest

import sdsim
from dgps.minimum_wage import MinimumWage
from sdsim import analysis
from sdsim.analysis.figures.overviews import CORNERS
from tests.analysis import made_up


@pytest.fixture(scope="module")
def results():
    return made_up.results(100)


@pytest.fixture(scope="module")
def fit(fixtures):
    columns = {"region": "state", "period": "year", "policy": "min_wage", "outcome": "employed"}
    return sdsim.estimate(
        fixtures / "reference_sample.csv",
        target="T",
        sources=["A", "B", "C"],
        covariates=["skill", "male"],
        new_policy=12,
        threads=1,
        **columns,
    )


def test_importing_the_package_imports_no_matplotlib():
    code = "import sys, sdsim.analysis as a; a.table; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_coverage_is_drawn_with_wilson_limits(results):
    part = results.isel(bump=0)
    figure = analysis.plot_coverage(part, "n")
    expected = sdsim.performance(part)["coverage"].isel(weights=2, estimator=1).values
    axes, beside = figure.axes[4:]
    assert axes.get_title("left") == "weights = [1, 0, 0]"
    np.testing.assert_allclose(axes.lines[1].get_xydata(), np.c_[[250, 1000, 4000], expected])
    band = axes.collections[1].get_paths()[0].vertices
    limits = binomtest(round(100 * expected[0]), 100).proportion_ci(method="wilson")
    assert np.unique(band[band[:, 0] == 250, 1]) == pytest.approx(limits)
    assert axes.lines[2].get_ydata()[0] == 0.95
    assert beside.get_ylabel() == "Interval length"
    np.testing.assert_allclose(beside.lines[0].get_ydata(), 3.919928 / part.n**0.5)


def test_a_rate_in_n_has_its_root_n_line(results):
    (axes,) = analysis.plot_accuracy(results.isel(weights=0, bump=0), "n", "rmse").axes
    n, guide = axes.lines[-1].get_data()
    assert axes.get_yscale() == "log" and guide[-1] == axes.lines[0].get_ydata()[-1]
    np.testing.assert_allclose(guide * n**0.5, guide[0] * n[0] ** 0.5)


def test_length_gives_way_where_the_panels_would_be_too_many(results):
    many = results.isel(weights=[0, 1, 2] * 2).assign_coords(weights=list("abcdef"))
    assert len(analysis.plot_coverage(many, "n").axes) == 18


def test_many_estimators_are_named_beside_their_dots(results):
    labels = ["synthetic", "paper", "tobit", "no-change", "logit", "mine"]
    part = results.isel(n=[0, 1], weights=0, bump=0, estimator=[0] * 6)
    part["n"].attrs["long_name"] = "sample size n"
    figure = analysis.plot_accuracy(part.assign_coords(estimator=labels))
    shown = [text.get_text() for text in figure.axes[0].get_yticklabels()]
    assert shown[1:5] == ["sample size n = 1000", "synthetic", "paper's recipe", "Tobit"]
    assert not figure.legends


def test_each_test_has_a_power_curve(results):
    part = results.isel(n=0, weights=0).assign(reject_always=lambda r: r.estimate * 0 + 1)
    figure = analysis.plot_power(part, "bump")
    assert [axes.get_ylabel() for axes in figure.axes] == ["Rejection rate", "Always test rejects"]
    assert list(figure.axes[1].lines[1].get_ydata()) == [1, 1, 1]
    legend = analysis.plot_power(part.isel(estimator=[0]), "bump").legends[0]
    assert [text.get_text() for text in legend.get_texts()] == ["main test", "always test"]
    assert [line.get_marker() for line in legend.get_lines()] == ["x", "+"]


def test_the_simplex_shows_the_lowest_coverage_at_each_weight(results):
    points = analysis.plot_simplex(results).axes[1].collections[0]
    lowest = sdsim.performance(results)["coverage"].sel(estimator="narrow").min(["n", "bump"])
    order = np.argsort(-lowest.values, kind="stable")
    places = list(made_up.WEIGHTS.values()) @ CORNERS
    np.testing.assert_allclose(points.get_offsets(), places[order])
    np.testing.assert_allclose(points.get_array(), lowest[order] - 0.95)


@pytest.mark.parametrize("count", [1, 3, 4])
def test_nothing_overlaps_on_the_simplex(results, count):
    part = results.isel(n=0, bump=0, estimator=[0] * count).assign_coords(
        estimator=list("abcd"[:count]),
        source=["North Carolina East", "Massachusetts", "District of Columbia"],
    )
    figure = analysis.plot_simplex(part)
    figure.draw_without_rendering()
    axes = figure.axes[0]
    points = axes.collections[0]
    side = points.get_sizes()[0] ** 0.5 * figure.dpi / 72
    centres = axes.transData.transform(points.get_offsets())
    boxes = [Bbox([centre - side / 2, centre + side / 2]).shrunk(0.9, 0.9) for centre in centres]
    boxes += [text.get_window_extent() for text in [*axes.texts[:3], axes.title]]
    assert not [(a, b) for a, b in combinations(boxes, 2) if a.overlaps(b)]


def test_an_estimator_keeps_its_look_when_it_is_kept_out_of_a_cell(results):
    part = results.isel(n=0, bump=0).copy(deep=True)
    part["status"][0, 0] = "skipped"
    whole = analysis.plot_coverage(results.isel(n=0, bump=0)).legends[0]
    markers = [line.get_marker() for line in whole.get_lines()]
    assert len(set(markers)) == 2
    for draw in (analysis.plot_coverage, analysis.plot_nested_loop):
        legend = draw(part).legends[0]
        assert [text.get_text() for text in legend.get_texts()] == ["exact", "narrow"]
        assert [line.get_marker() for line in legend.get_lines()] == markers


def test_a_lone_point_has_its_limits(results):
    axes = analysis.plot_coverage(results.isel(n=[0], weights=0, bump=0), "n").axes[0]
    ((_, low), (_, high)), *_ = axes.collections[1].get_segments()
    assert low < axes.lines[0].get_ydata()[0] < high


def test_the_nested_loops_steps_rise_with_a_numeric_field(results):
    below = analysis.plot_nested_loop(results.isel(n=[1, 0, 2], weights=0, bump=0)).axes[1]
    assert below.patches[0].get_data().values.tolist() == [0.2, 0, 0.4]
    assert below.texts[0].get_text() == "n: 250; 1000; 4000"


def test_the_nested_loop_runs_over_all_cells_in_order(results):
    steps = analysis.plot_nested_loop(results, "rmse").axes[0].patches[0].get_data().values
    expected = sdsim.performance(results)["rmse"].sel(estimator="exact").values.ravel()
    np.testing.assert_allclose(steps, expected)


def test_misses_and_empty_intervals_rise_to_the_top_of_the_zip():
    lower, upper = [np.inf, 2, 0, -np.inf], [-np.inf, 3, 2, np.inf]
    results = made_up.one_cell(estimate=[1.0] * 4, lower=lower, upper=upper, truth=1.0)
    axes = analysis.plot_zip(results).axes[0]
    assert axes.collections[0].get_segments()[-1].tolist() == [[1, 62.5], [2, 62.5]]
    assert axes.lines[0].get_xydata().tolist() == [[0, 87.5]]
    assert "2 of 4" in axes.get_title("left")


def test_a_label_is_not_read_as_mathematics(results):
    part = results.isel(n=0, bump=0).assign_coords(estimator=[r"$\nosuch$", "_hidden"])
    figure = analysis.plot_accuracy(part)
    figure.savefig(io.BytesIO(), format="pdf")
    assert len(figure.legends[0].get_texts()) == 2


def test_a_designs_mix_parts_from_its_target_only_where_the_violation_hides():
    design = MinimumWage(hidden=0.8)
    axes = analysis.plot_curves(design).axes[0]
    (index, target), (_, mix) = (line.get_data() for line in axes.lines[-2:])
    matched = index >= design.index_range(0)[0, 0]
    np.testing.assert_allclose(target[matched], mix[matched], atol=1e-9)
    assert abs(target - mix).max() > 0.05
    shade = axes.collections[0].get_paths()[0]
    assert shade.contains_points(np.c_[index, np.full(len(index), 0.5)]).tolist() == list(matched)


def test_the_overlap_gives_the_unmatched_share(fit):
    assert analysis.plot_overlap(MinimumWage()).axes[0].texts[0].get_text() == "35%\noutside"
    shown = analysis.plot_overlap(fit).axes[0].texts[0].get_text()
    assert shown.startswith(f"{1 - fit.matched_share:.0%}")


def test_a_fits_target_curve_stops_at_the_matched_group(fit):
    target, mix = analysis.plot_curves(fit).axes[0].lines[-2:]
    assert target.get_xdata().min() > mix.get_xdata().min() + 0.3


def test_the_drawn_weight_set_spans_the_exact_limits(fit):
    limits, triangle = analysis.plot_weight_set(fit).axes
    outline = np.vstack(
        [triangle.collections[0].get_paths()[0].vertices, *(e.get_xydata() for e in triangle.lines)]
    )
    outline = outline[~np.isnan(outline).any(axis=1)]
    weights = np.c_[outline, np.ones(len(outline))] @ np.linalg.inv(np.c_[CORNERS, np.ones(3)])
    exact = np.array(limits.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(np.c_[weights.min(axis=0), weights.max(axis=0)], exact, atol=0.01)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda r: analysis.plot_zip(r), "54 panels"),
        (lambda r: analysis.plot_coverage(r, "bumps"), "Did you mean 'bump'"),
        (lambda r: analysis.plot_simplex(r.isel(source=[0, 1])), "three sources"),
        (lambda r: analysis.plot_power(r.drop_vars("p_value")), "No estimator"),
        (lambda r: analysis.plot_curves(r), "sdsim.estimate"),
    ],
)
def test_mistakes_are_named(results, draw, message):
    with pytest.raises(sdsim.InputError, match=message):
        draw(results)


def test_a_notebook_shows_a_figure_without_pyplot(results):
    assert analysis.plot_coverage(results)._repr_png_().startswith(b"\x89PNG")
