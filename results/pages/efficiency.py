from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from results.page import Page, extent, with_error
from sdsim.analysis.figures import style

ESTIMATORS = ("synthetic", "efficient")
ERRORS = {"skewed": "skewed errors", "heavy-tailed": "rare events"}
VIOLATIONS = ("bump", "shift", "hidden")
FOUR_STUDIES = ["uniform-validity", "weight-set", "weak-identification", "texas"]
COLUMNS = {
    "coverage": "coverage",
    "length": "length",
    "rmse": "RMSE",
    "weight_set_coverage": "weight set",
    "rejection": "test rejects",
}


def write(page: Page) -> None:
    cells = _paired(page)
    four, simplex = cells.loc[FOUR_STUDIES], cells.loc["uniform-validity"]
    others, null = cells.loc["Other designs"], cells.drop("Violations", level="group")
    texas = cells.loc["texas"]
    theirs, ours = (partial(_one, cells, name) for name in ESTIMATORS)
    inside, edge = "(0.5, 0.3, 0.2), n = {}".format, "(0.6, 0.4, 0), n = {}".format
    lengths, error = (
        _ratios(four, "length"),
        (0.95 * 0.05 / page.results.sizes["replication"]) ** 0.5,
    )
    page.text(
        f"""
        # What does the efficient estimator gain, and what does it cost?

        Where transferability holds, [`efficient`](../../docs/inference.md#the-efficient-estimator)
        has a shorter interval that still covers, a weight set that covers, and a more powerful
        test. Where it fails on the matched group, `efficient` can cover far less often than
        `synthetic`. Both see the same samples and draws. The first four groups of cells are those
        of the studies whose names they bear.

        - **Coverage.** In those four groups the 95% interval covers θ in
        {extent(four["efficient", "coverage"])} of samples, and the effect in
        {extent(four["efficient", "effect_coverage"])}.
        - **Length.** Over the cells of `uniform-validity` it is {_mean_ratio(simplex, "length")}
        times as long as that of `synthetic`, as a geometric mean. The RMSE is
        {_mean_ratio(simplex, "rmse")} times as large. The gain is lost where nearly everyone
        matched is employed, as at (0, 0, 1). The greatest ratio of lengths is {lengths.max():.3f}
        ({lengths.idxmax()[1]}).
        - **The weights.** Its set covers {extent(four["efficient", "weight_set_coverage"])},
        against {extent(four["synthetic", "weight_set_coverage"])}. It is conservative at a vertex.
        - **The test's size** is {ours("rejection", inside(500))} inside the simplex and
        {ours("rejection", edge(500))} on an edge, at n = 500. Over all the cells without a
        violation it is {extent(null["efficient", "rejection"])}. At n = 250 it is still
        conservative: {ours("rejection", inside(250))} and {ours("rejection", edge(250))}. The
        bootstrap overstates the noise of undersmoothed curves in small samples.
        - **Its power** is {ours("rejection", "bump 0.3")} against the bump, where that of
        `synthetic` is {theirs("rejection", "bump 0.3")}. Against a shift of +0.3 it is
        {ours("rejection", "shift 0.3")}, where that of `synthetic` is
        {theirs("rejection", "shift 0.3")}.
        - **The cost is large.** Under the bump it covers θ in only {ours("coverage", "bump 0.3")}
        of samples, against {theirs("coverage", "bump 0.3")}. In {_unwarned(page):.1%} of samples it
        misses while its test passes. Under a shift of −0.3 it covers
        {ours("coverage", "shift −0.3")}, against {theirs("coverage", "shift −0.3")}, though its
        test rejects {ours("rejection", "shift −0.3")}. A violation that no test can see biases both
        alike, and the shorter interval then covers {ours("coverage", "hidden 0.6")}, against
        {theirs("coverage", "hidden 0.6")}.
        - **Texas** gains little: the ratio of lengths is {extent(_ratios(texas, "length"))}. The
        bias there is {extent(texas["efficient", "bias"] / texas["efficient", "empirical_se"])}
        standard deviations, more than the critical value allows for. The interval covers all the
        same. The sources are alike, and the test almost never rejects, so a pass there is weak
        evidence.
        - **Other designs.** The estimator was designed on other samples from most of the designs
        above. The last group had no part in that. There it covers θ in
        {extent(others["efficient", "coverage"])} of samples and the weights in
        {extent(others["efficient", "weight_set_coverage"])}, at
        {extent(_ratios(others, "length"))} times the length.

        In the tables each entry is `synthetic`, then **`efficient`**. A rate near 0.95 or 0.05 has
        a Monte Carlo standard error of {error:.3f}. The violations are of the reference design,
        with n = 500.
        """
    )
    page.figure("gain", _figure(null), "Coverage, length and size where transferability holds")
    for group, rows in cells.groupby(level="group", sort=False):
        page.text(f"## {group}")
        if group == "Violations":
            page.figure("cost", _figure(rows), "Coverage, length and power under violations")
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
        return "texas", f"Texas, specification {row['specification']:g}"
    if kind == "duplicate-sources":
        return "weak-identification", f"duplicates, gap {row['gap']:g}"
    if kind != "minimum-wage":
        return "Other designs", kind
    if row["sampling"] == "survey":
        return "Other designs", "survey weights"
    if row["errors"] in ERRORS:
        return "weight-set", f"{ERRORS[row['errors']]}, {n}"
    for name in VIOLATIONS:
        if row[name]:
            return "Violations", f"{name} {row[name]:g}".replace("-", "−")
    drift = f", drift {row['drift']:g}" if row["drift"] > 0 else ""
    return "The test's size" if row[
        "n"
    ] == 500 else "uniform-validity", f"{row['weights']}{drift}, {n}"


def _ratios(cells: pd.DataFrame, measure: str) -> pd.Series:
    return cells["efficient", measure] / cells["synthetic", measure]


def _mean_ratio(cells: pd.DataFrame, measure: str) -> str:
    return f"{np.exp(np.log(_ratios(cells, measure)).mean()):.3f}"


def _one(cells: pd.DataFrame, estimator: str, measure: str, cell: str) -> str:
    row = cells[estimator].droplevel("group").loc[cell]
    return with_error(row[measure], row[f"{measure}_mcse"])


def _unwarned(page: Page) -> float:
    """The share of the bump's samples in which the interval misses and the test does not reject."""
    runs = page.cells(bump=0.3).sel(estimator="efficient")
    missed = (runs["lower"] > runs["truth"]) | (runs["upper"] < runs["truth"])
    return float((missed & (runs["p_value"] > 0.05)).mean())


def _table(cells: pd.DataFrame) -> pd.DataFrame:
    def both(measure: str) -> list[str]:
        values = zip(*(cells[name, measure] for name in ESTIMATORS), strict=True)
        return [f"{theirs:.3f}, **{ours:.3f}**" for theirs, ours in values]

    columns = {heading: both(measure) for measure, heading in COLUMNS.items()}
    return pd.DataFrame({"cell": cells.index.get_level_values("cell")} | columns)


def _figure(cells: pd.DataFrame) -> Figure:
    figure, every = style.panels(4, 4, height=0.15 * len(cells) + 0.3, sharey=True)
    groups = pd.factorize(cells.index.get_level_values("group"))[0]
    places = np.arange(len(cells)) + 0.7 * groups
    looks: dict[str, style.Look] = {
        name: style.marks(i) | {"linestyle": ""} for i, name in enumerate(ESTIMATORS)
    }
    shown = {"coverage": "Coverage of θ", "weight_set_coverage": "Of the weights"}
    shown |= {"length": "Length, relative", "rejection": "Test rejects"}
    for axes, (measure, title), mark in zip(
        every, shown.items(), (0.95, 0.95, 1, 0.05), strict=True
    ):
        axes.axvline(mark, color=style.GREY, linewidth=0.8)
        for name, look in looks.items():
            unit = cells["synthetic", measure] if measure == "length" else 1
            axes.plot(cells[name, measure] / unit, places, **look)
        axes.grid(axis="y", color=style.SHADE)
        axes.set_xlabel(title)
    every[0].set_yticks(places, cells.index.get_level_values("cell"))
    every[0].set_ylim(places[-1] + 1, -1)
    style.legend(figure, looks)
    return figure
