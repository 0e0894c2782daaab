from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from results.page import LIMITS, Page, extent, number
from sdsim.analysis.figures import style
from sdsim.analysis.figures.charts import with_limits
from sdsim.analysis.figures.looks import METHODS

ESTIMATORS = ("synthetic", "efficient")
ERRORS = {"skewed": "skewed errors", "heavy-tailed": "rare events"}
VIOLATIONS = {"bump": "bump", "shift": "shift", "hidden": "unseen violation"}
SIMPLEX, HARD, TWINS, TEXAS = "Over the simplex", "Hard for the weight set", "Twin sources", "Texas"
COLUMNS = {
    "coverage": "coverage",
    "length": "interval length",
    "rmse": "RMSE",
    "weight_set_coverage": "coverage of the weight set",
    "rejection": "transferability test rejects",
}


def write(page: Page) -> None:
    cells = _paired(page)
    four, simplex, texas = (
        cells.loc[[SIMPLEX, HARD, TWINS, TEXAS]],
        cells.loc[SIMPLEX],
        cells.loc[TEXAS],
    )
    others, null = cells.loc["Other designs"], cells.drop("Violations", level="group")
    theirs, ours = (partial(_one, cells, name) for name in ESTIMATORS)
    lengths, error = _ratios(four, "length"), (0.95 * 0.05 / page.replications) ** 0.5
    (unwarned,) = page.kept("unwarned", lambda: _unwarned(page))["share"]
    bump, down, up = "bump of 0.3", "shift of −0.3", "shift of 0.3"
    unseen, inside = "unseen violation of 0.6", "w = (0.5, 0.3, 0.2), n = {}".format
    page.text(
        """
        # What does the efficient estimator gain, and what does it cost?

        Where transferability holds, `efficient` has a shorter interval that still covers. Its
        weight set covers, and its test is more powerful. But where transferability fails on the
        matched group, `efficient` can cover far less often than `synthetic`. Both estimators see
        the same samples and draws.
        """
    )
    page.terms("synthetic", "efficient", "weight set", "effect", "curve", "reference design", "n")
    page.text(
        f"""
        ## The gain

        The figure has six groups of designs. The first varies the true weights w in the reference
        design. There a *drift* of c moves each zero weight to c/√n. The next three come from our
        studies of [the weight set](../weight-set/README.md), of
        [twin sources](../weak-identification/README.md) and of [Texas](../texas/README.md).

        - **Coverage.** In the first four groups, the 95% interval of `efficient` covers θ in
        {extent(four["efficient", "coverage"])} of samples. It covers the effect in
        {extent(four["efficient", "effect_coverage"], 2)}.
        - **Length.** Over the simplex, the interval is {_mean_ratio(simplex, "length")} times as
        long as that of `synthetic`, as a geometric mean. The RMSE is {_mean_ratio(simplex, "rmse")}
        times as large.
        - **The gain is lost** where nearly everyone in the matched group is employed, as at w = (0,
        0, 1). At worst the interval is {lengths.max():.2f} times as long ({lengths.idxmax()[1]}).
        - **The weight set** covers in at least {four["efficient", "weight_set_coverage"].min():.3f}
        of samples, and is conservative at a vertex. The coverage of the set of `synthetic` falls to
        {four["synthetic", "weight_set_coverage"].min():.2f}.
        - **The test's size** is at most {null["efficient", "rejection"].max():.3f}. Inside the
        simplex it is {ours("rejection", inside(500), 3)} at n = 500, but only
        {ours("rejection", inside(250), 3)} at n = 250. In small samples the bootstrap overstates
        the noise of undersmoothed curves.
        - **The test's power** against a bump is {ours("rejection", bump)}, where `synthetic` has
        {theirs("rejection", bump)}. Against a shift of +0.3 it is {ours("rejection", up)}, where
        `synthetic` has {theirs("rejection", up)}.
        - **Texas** gains little: the ratio of lengths is {extent(_ratios(texas, "length"), 2)}. The
        bias there is {extent(texas["efficient", "bias"] / texas["efficient", "empirical_se"], 2)}
        standard deviations, which is more than
        [the critical value](../../docs/efficient.md#the-critical-value) allows for. The interval
        covers all the same. The test almost never rejects there, so a pass is weak evidence.
        - **Other designs.** We developed `efficient` on most of the designs above, with other
        samples. The last group played no part in that, so it is the fairest check. There the
        interval covers θ in {extent(others["efficient", "coverage"], 2)} of samples. The ratio of
        lengths is {extent(_ratios(others, "length"), 2)}.
        """
    )
    page.figure(
        "gain", _figure(null), "Coverage, length and size where transferability holds", LIMITS
    )
    page.text(
        f"""
        ## The cost

        These [violations](../size-power/README.md) break transferability in the reference design,
        with n = 500. A *bump* moves a share of the target's errors to one spot, and a *shift* adds
        a constant to them. An *unseen* violation changes only the unmatched group.

        - **Under a bump,** `efficient` covers θ in only {ours("coverage", bump)} of samples,
        against {theirs("coverage", bump)} for `synthetic`. In {unwarned:.0%} of samples its
        interval misses while its test passes.
        - **Under a shift of −0.3** `efficient` covers in {ours("coverage", down)} of samples,
        against {theirs("coverage", down)}. But its test almost always rejects there.
        - **The unseen violation** biases both estimators alike. The shorter interval, that of
        `efficient`, then covers in {ours("coverage", unseen)} of samples, against
        {theirs("coverage", unseen)}.
        """
    )
    figure = _figure(cells.loc[["Violations"]])
    page.figure("cost", figure, "Coverage, length and power under violations", LIMITS)
    page.text(
        f"""
        ## Every cell

        Each entry is `synthetic`, then **`efficient`**. A rate near 0.95 or 0.05 has a Monte Carlo
        standard error of {error:.3f}.

        The test of `efficient` has its
        [allowance for smoothing bias](../../docs/efficient.md#bias) in the
        first row, in Texas, and in the tables of size and violations. Its other rates, here and in
        the first figure, leave that out. They are therefore upper bounds.
        """
    )
    for group, rows in cells.groupby(level="group", sort=False):
        page.text(f"### {group}")
        page.frame(_table(rows))


def _paired(page: Page) -> pd.DataFrame:
    """A row for each cell, by group and name. The columns are the estimator and the measure."""
    rows = page.rows[page.rows["usable"] > 0]
    named = pd.MultiIndex.from_tuples(map(_name, rows.to_dict("records")), names=["group", "cell"])
    rows = rows.set_index(named)
    sides = {name: rows[rows["estimator"].str.startswith(name)] for name in ESTIMATORS}
    return pd.concat(sides, axis=1)


def _name(row: dict) -> tuple[str, str]:
    kind, n = row["kind"], f"n = {row['n']:,}"
    if kind == "texas":
        return TEXAS, f"specification {row['specification']:g}"
    if kind == "duplicate-sources":
        return TWINS, f"at a distance of {row['gap']:g}"
    if kind != "minimum-wage":
        return "Other designs", kind.replace("-", " ")
    if row["sampling"] == "survey":
        return "Other designs", "survey weights"
    if row["errors"] in ERRORS:
        return HARD, f"{ERRORS[row['errors']]}, {n}"
    for name, words in VIOLATIONS.items():
        if row[name]:
            return "Violations", f"{words} of {row[name]:g}".replace("-", "−")
    drift = f", drift {row['drift']:g}" if row["drift"] > 0 else ""
    group = "The test's size" if row["n"] == 500 else SIMPLEX
    return group, f"w = {row['weights']}{drift}, {n}"


def _ratios(cells: pd.DataFrame, measure: str) -> pd.Series:
    return cells["efficient", measure] / cells["synthetic", measure]


def _mean_ratio(cells: pd.DataFrame, measure: str) -> str:
    return f"{np.exp(np.log(_ratios(cells, measure)).mean()):.2f}"


def _one(cells: pd.DataFrame, estimator: str, measure: str, cell: str, decimals: int = 2) -> str:
    return number(cells[estimator].droplevel("group").loc[cell, measure], decimals)


def _unwarned(page: Page) -> pd.DataFrame:
    """The share of the bump's samples in which the interval misses and the test does not reject."""
    runs = page.cells(bump=0.3).sel(estimator="efficient")
    missed = (runs["lower"] > runs["truth"]) | (runs["upper"] < runs["truth"])
    return pd.DataFrame({"share": [float((missed & (runs["p_value"] > 0.05)).mean())]}).round(3)


def _table(cells: pd.DataFrame) -> pd.DataFrame:
    def both(measure: str) -> list[str]:
        values = zip(*(cells[name, measure] for name in ESTIMATORS), strict=True)
        return [f"{theirs:.3f}, **{ours:.3f}**" for theirs, ours in values]

    columns = {heading: both(measure) for measure, heading in COLUMNS.items()}
    return pd.DataFrame({"cell": cells.index.get_level_values("cell")} | columns)


def _figure(cells: pd.DataFrame) -> Figure:
    codes, groups = pd.factorize(cells.index.get_level_values("group"))
    places = np.arange(len(cells)) + 1.4 * codes
    figure, every = style.panels(4, 4, height=0.15 * places[-1] + 0.8, sharey=True)
    looks = {name: style.unjoined(METHODS[name]) for name in ESTIMATORS}
    shown = {
        "coverage": ("Coverage\nof θ", 0.95),
        "length": ("Length, relative\nto synthetic", 1),
        "weight_set_coverage": ("Coverage of\nthe weight set", 0.95),
        "rejection": ("Transferability\ntest rejects", 0.05),
    }
    for axes, (measure, (title, mark)) in zip(every, shown.items(), strict=True):
        axes.axvline(mark, color=style.GREY, linewidth=0.8, linestyle="--")
        unit = cells["synthetic", measure] if measure == "length" else 1
        for shift, (name, look) in zip((-0.14, 0.14), looks.items(), strict=True):
            own, at = with_limits(cells[name], measure), places + shift
            axes.hlines(at, own["_low"] / unit, own["_high"] / unit, color=look["color"], lw=0.8)
            axes.plot(own["_value"] / unit, at, **look)
        for place in places[::2]:
            style.stripe(axes, place - 0.5, place + 0.5)
        axes.tick_params(axis="y", length=0)
        axes.locator_params(axis="x", nbins=3)
        axes.set_xlabel(title)
    heads = [places[codes == code][0] - 1 for code in range(len(groups))]
    every[0].set_yticks([*heads, *places], [*groups, *cells.index.get_level_values("cell")])
    for heading in every[0].get_yticklabels()[: len(groups)]:
        heading.set_fontweight("bold")
    every[0].set_ylim(places[-1] + 0.7, -1.6)
    style.legend(figure, looks)
    return figure
