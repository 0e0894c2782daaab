import pandas as pd
from matplotlib.figure import Figure

from results.page import LIMITS, Page, with_error
from results.summaries import by_design
from sdsim import analysis
from sdsim.analysis.cells import rows
from sdsim.analysis.figures import style
from sdsim.analysis.figures.charts import with_limits
from sdsim.analysis.figures.looks import METHODS, series_look
from sdsim.analysis.names import capital, field_label, name_of_test

TESTS = ["rejection", "rejection_placebo", "rejection_published", "rejection_published_grid"]
NULL = {"bump": 0, "shift": 0, "hidden": 0}
REFERENCE = {"n": 500, "weights": "(0.5, 0.3, 0.2)"}


def write(page: Page) -> None:
    value, span = page.value, page.span
    null = page.where(null_holds=1)
    page.text(
        """
        # Does the test of transferability have power?

        Ours does, against violations on the matched group. The paper's test, computed exactly, has
        none. All tests are at 5%, in the reference design with n = 500 unless stated.

        We compare [four tests](../../docs/inference.md#tests-of-transferability). *Ours*, the
        transferability test, asks whether a mix of the sources' curves fits the target's curve on
        the matched group. The *placebo test* fits the weights on part of that group, and predicts
        the rest. The *published test* is the paper's, which rejects when a confidence set for the
        weights is empty. We compute it exactly, and also *on a grid* of weights.

        There are three violations. A *bump* moves a share of the target's errors to one narrow
        spot. A *shift* adds a constant to them. An *unseen* violation shrinks their tails, which
        changes only the unmatched group.
        """
    )
    page.terms("synthetic", "reference design", "curve", "n")
    page.text(
        f"""
        - **Size.** Where the null holds on the matched group, our test rejects in at most
        {null["rejection"].max():.3f} of samples. The placebo test rejects in at most
        {null["rejection_placebo"].max():.3f}. The true weights there lie inside the simplex, on an
        edge and at three vertices.
        - **A bump of 0.3.** Our test's power is {value("rejection", 2, bump=0.3, n=500)}. At
        n = 2,000 it almost always rejects. The placebo test looks where this bump lies, and its
        power is {value("rejection_placebo", 2, bump=0.3, n=500)}. It leads only because ours is
        conservative: adjusted for size, the two are level.
        - **A shift of −0.3.** Our test almost always rejects. The placebo test has no power here.
        - **A shift of +0.3.** Other weights can mimic much of it, so our test's power is only
        {value("rejection", 2, shift=0.3)}.
        - **The published test** rejects in {page.rows["rejection_published"].max():.0%} of samples,
        because its set always holds ŵ.
        - **On a grid, the published test is erratic.** It rejects when its set is too small for the
        grid to hit. Its power against the shift of −0.3 is
        {value("rejection_published_grid", 2, shift=-0.3)}. Against the bump at n = 2,000 it is
        {value("rejection_published_grid", 2, bump=0.3, n=2000)}. At a vertex it rejects a true null
        in {value("rejection_published_grid", 2, weights="(0, 0, 1)")} of samples.
        - **The bump of 0.3 lowers coverage** to {value("coverage", 2, bump=0.3, n=500)}. At
        n = 2,000 it falls to {value("coverage", 2, bump=0.3, n=2000)}.
        - **These shifts do not lower coverage,** because they barely bias the prediction.
        [In another design](../parametric-extrapolation/README.md) a shift ruins it.
        - **The largest unseen violation** takes coverage down to
        {value("coverage", 2, hidden=0.9)}. No test can see it.
        - **The interval still covers the pseudo-true value,** which is the prediction of the
        best-fitting mix in the population. It does so in {span("pseudo_coverage")} of samples.
        """
    )
    page.figure(
        "power", _figure(page), "Rejection rates, coverage and length under each violation", LIMITS
    )
    named = by_design(page.rows, list(map(_name, page.rows.to_dict("records"))))
    named = named.assign_attrs(page.summary.attrs)
    rest = [name for name in named["design"].values if name.startswith("no violation")]
    figure = analysis.plot_accuracy(named.sel(design=rest), measures=[*TESTS[:2], TESTS[3]])
    page.figure("size", figure, "The size of three tests, at several true weights", LIMITS)
    page.table(named, [*TESTS, "bias", "coverage", "length"])
    page.text("To adjust power for size, we set each test to reject exactly 5% with no violation:")
    adjusted = page.kept("size-adjusted", lambda: _adjusted(page))
    table = {"violation": [_violation(row) for row in adjusted.to_dict("records")]}
    for test in TESTS[:2]:
        rates = map(with_error, adjusted[test], adjusted[f"{test}_mcse"])
        table[f"{name_of_test(test, page.summary)} rejects"] = list(rates)
    page.frame(pd.DataFrame(table))


def _violation(row: dict) -> str:
    names = {"bump": "bump", "shift": "shift", "hidden": "unseen violation"}
    found = [f"{names[name]} of {row[name]:g}".replace("-", "−") for name in NULL if row[name]]
    return found[0] if found else "no violation"


def _name(row: dict) -> str:
    texts = {"weights": f"w = {row['weights']}", "n": f"n = {row['n']:,}"}
    others = [text for name, text in texts.items() if row[name] != REFERENCE[name]]
    return ", ".join([_violation(row), *others])


def _adjusted(page: Page) -> pd.DataFrame:
    found = rows(analysis.size_adjusted_power(page.cells(**REFERENCE), NULL))
    columns = [*NULL, *(test + end for test in TESTS[:2] for end in ("", "_mcse"))]
    return found[columns].astype(float).round(3)


def _figure(page: Page) -> Figure:
    """A column for each violation: the tests above, and the interval of `synthetic` below."""
    shared = {"sharex": "col", "sharey": "row", "height_ratios": [3, 2, 1.3]}
    figure, every = style.panels(9, 3, 1.5, **shared)
    tests = {name_of_test(test, page.summary): series_look(i) for i, test in enumerate(TESTS)}
    lines = [(0, test, look) for test, look in zip(TESTS, tests.values(), strict=True)]
    lines += [(1, "coverage", METHODS["synthetic"]), (2, "length", METHODS["synthetic"])]
    for column, violation in enumerate(NULL):
        others = {name: value for name, value in NULL.items() if name != violation}
        cells, panels = page.where(**REFERENCE, **others).sort_values(violation), every[column::3]
        for row, measure, look in lines:
            own = with_limits(cells, measure)
            panels[row].vlines(own[violation], own["_low"], own["_high"], color=look["color"], lw=1)
            panels[row].plot(own[violation], own["_value"], **look)
        for axes, level in zip(panels, (0.05, 0.95), strict=False):
            axes.axhline(level, color=style.GREY, linewidth=0.8, linestyle="--", zorder=1)
        panels[2].set_xlabel(capital(field_label(page.summary, violation)))
        panels[2].set_xticks(
            cells[violation], [f"{one:g}".replace("-", "−") for one in cells[violation]]
        )
    (larger,) = page.where(n=2000).to_dict("records")
    for row, measure, look in lines:
        every[3 * row].plot(larger["bump"], larger[measure], **look)
    for axes, measure in zip(every[::3], ("rejection", "coverage", "length"), strict=True):
        at = larger["bump"], larger[measure]
        beside: style.Look = {"textcoords": "offset points", "ha": "right", "va": "center"}
        axes.annotate("n = 2,000", at, (-6, 0), fontsize=style.FONT - 1, **beside)
    for axes, name in zip(
        every[::3], ("Rejection rate", "Coverage", "Interval length"), strict=True
    ):
        axes.set_ylabel(name)
    every[6].set_ylim(0, 1.2 * page.where(**REFERENCE)["length"].max())
    style.legend(figure, tests | {"synthetic": METHODS["synthetic"]})
    return figure
