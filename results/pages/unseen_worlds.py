from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import sdsim
from results.page import Document, number, with_error
from results.real_tables import CALIBRATIONS, TABLES
from sdsim.analysis.cells import rows
from sdsim.analysis.figures import style
from sdsim.analysis.figures.looks import METHODS
from sdsim.analysis.worlds import FAILED, FEATURE, analysed
from sdsim.experiment.store.folder import open_results

SEARCHES, STUDY = ("unseen-worlds", "unwarned-misses"), "hard-designs"
STUDIES = Path(__file__).parents[2] / "studies"
ESTIMATORS, WARNS = ("synthetic", "efficient"), "covers-or-warns"
MEASURES = {
    "coverage": "Coverage of θ",
    "effect_coverage": "Coverage of the effect",
    "rejection": "Size of the test of transferability",
    "rejection_index": "Size of the index test",
}
HARD = ["a thin tail", "ten covariates", "a bell-shaped skill", "four skill levels"]
REFERENCE = "the reference design"
VIOLATIONS = ["a bump of 0.3", "a shift of −0.3", "an unseen violation of 0.6"]
SURVEYS = {"cps": "Iowa, in the CPS", "atus": "Texas, in the time-use survey"}


def compute(runs: Path) -> None:
    for name in SEARCHES:
        sdsim.stress(STUDIES / f"{name}.toml", runs / name)
    sdsim.run(STUDIES / f"{STUDY}.toml", runs / STUDY)


def write(page: Document) -> None:
    worlds = page.kept("worlds", lambda: _of_searches(page.run, "worlds.csv"))
    worst = page.kept("stress", lambda: _of_searches(page.run, "stress.csv"))
    designs = page.kept("summary", lambda: _designs(page.run)).set_index(["design", "estimator"])
    matched = page.kept("matched", _matched_shares).set_index("table")
    found = analysed(worlds, list(MEASURES))
    means = found.means.set_index(["estimator", "measure"])
    lengths = worlds.pivot(index="world", columns="estimator", values="length")
    ratios = np.log(lengths["efficient"] / lengths["synthetic"]).dropna()

    def mean(estimator: str, measure: str = "coverage") -> str:
        return with_error(*means.loc[(estimator, measure), ["mean", "mcse"]])

    def finalist(estimator: str, measure: str = "coverage") -> Any:
        own = worst[(worst["estimator"] == estimator) & (worst["measure"] == measure)]
        return own.sort_values("confirmed", ascending=measure.endswith("coverage")).iloc[0]

    def confirmed(estimator: str, measure: str = "coverage") -> str:
        return with_error(*finalist(estimator, measure)[["confirmed", "confirmed_mcse"]])

    def of(design: str, estimator: str, measure: str, decimals: int = 2) -> str:
        return number(designs.loc[(design, estimator), measure], decimals)

    page.text(
        """
        # Does it hold in designs that nobody chose?

        On average `efficient` does, and `synthetic` falls a little short. But neither is uniformly
        valid at these sample sizes. `efficient` fails in some worlds whose index is hard to
        estimate, above all if the outcome has a long tail.

        A [random world](../../docs/designs.md#random-world) draws its covariates, index, outcome,
        curves, sources and policies from one number, and meets the method's assumptions. We
        developed `efficient` on worlds below 260. We then ran it once on worlds 1,000 to 1,299, and
        did not change it. No world has several indices, clusters, or a curve that turns.
        """
    )
    page.terms("synthetic", "efficient", "effect", "reference design")
    figure = _figure(means, [finalist(name) for name in ESTIMATORS], designs)
    page.figure("coverage", figure, "How often each 95% interval covers", "Bars are 95% limits.")
    page.text("## Over the worlds")
    targets = [("efficient", measure) for measure in MEASURES] + [("synthetic", "coverage")]
    columns = ["measure", "estimator", "worst world found", "there", "mean over the worlds"]
    lines = [
        [
            MEASURES[measure],
            f"`{name}`",
            _described(worlds, finalist(name, measure)["world"]),
            confirmed(name, measure),
            mean(name, measure),
        ]
        for name, measure in targets
    ]
    page.frame(pd.DataFrame(lines, columns=columns))
    ours = worlds[worlds["estimator"] == "efficient"]
    long_tailed = ours.loc[ours[f"{FEATURE}outcome"] == "heavy-tailed", list(MEASURES)].mean()
    failed = worlds.groupby("estimator")[FAILED].mean()
    page.text(
        f"""
        The means come from ten samples of each world. A search then spent as many samples again on
        the worlds that looked worst. The two worst for each measure were run on new samples, which
        the table shows. So few samples can miss a bad world. `synthetic` ran on the first
        {len(ratios)} worlds only, so the two estimators' worst cases cannot be compared.

        - **Coverage.** On average `efficient` covers in {number(ours["coverage"].mean())} of
        samples, and `synthetic` in {number(means.loc[("synthetic", "coverage"), "mean"])}.
        - **Length.** The interval of `efficient` is {np.exp(ratios.mean()):.2f} times as long as
        that of `synthetic`, as a geometric mean. It is the shorter in {(ratios < 0).mean():.0%} of
        the worlds.
        - **Refusals.** `efficient` gave no answer in {failed["efficient"]:.1%} of samples, and
        `synthetic` in {failed["synthetic"]:.1%}. The rates leave those samples out.
        - **A long-tailed outcome is the feature that goes with failure.** In those worlds
        `efficient` covers in {number(long_tailed["coverage"])} of samples on average, and its test
        of transferability has a size of {number(long_tailed["rejection"])}.
        - **The worst worlds have six covariates or more,** and a new policy that moves the index by
        over one and a half standard deviations. A small error in the index then becomes a large one
        in the prediction, and the draws show only part of that bias.
        - **The index test fails with many covariates and wages.** Its first sum is corrected for a
        noisy index. Its sum for curvature is not, and is biased there.

        ## Hard designs, and what violations cost

        The first four designs meet the assumptions, and are
        [stated in full](../../studies/hard_designs.py) or in the study's file. We knew them while
        developing `efficient`. The last three [break transferability](../size-power/README.md) in
        the reference design. Each entry is `synthetic`, then **`efficient`**.
        """
    )
    page.frame(_table(designs))
    reference, (bump, shift, unseen) = designs.loc[REFERENCE, "length"], VIOLATIONS
    page.text(
        f"""
        - **In the reference design** the interval of `efficient` is
        {reference["efficient"] / reference["synthetic"]:.2f} times as long.
        - **A violation hurts `efficient` more.** Under the bump it covers in
        {of(bump, "efficient", "coverage")} of samples, against {of(bump, "synthetic", "coverage")}.
        Its test rejects in {of(bump, "efficient", "rejection")}. Under the shift it covers in
        {of(shift, "efficient", "coverage")}, and its test rejects in
        {of(shift, "efficient", "rejection")}. No test can see the last violation, where it covers
        in {of(unseen, "efficient", "coverage")}.
        - **In real surveys, trimming changes little.** At a minimum wage of \\$9, the matched share
        is {_matched_words(matched)}.

        ## Does a fit warn?

        A fit [names four weaknesses](../../docs/own-data.md#read-the-checks) of its data. Over the
        worlds, `synthetic` covers or gives such a warning in {mean(WARNS)} of samples. In the
        worst world found, that rate is {confirmed(WARNS)}. Most worlds are hard enough that it
        warns in most samples, so a warning says that the interval may miss, not that it will. The
        reference design raises one in {of(REFERENCE, WARNS, "warned", 3)} of samples.

        From the studies [`unseen-worlds`](../../studies/unseen-worlds.toml),
        [`unwarned-misses`](../../studies/unwarned-misses.toml) and
        [`hard-designs`](../../studies/hard-designs.toml), with 200 bootstrap draws. Monte Carlo
        standard errors are in parentheses. [worlds.csv](worlds.csv) has each world's features and
        rates, and [summary.csv](summary.csv) every measure of the last table. With the tables in
        `../shared/data`, `make results STUDY=unseen-worlds` writes this folder.
        """
    )
    page.write()


def _of_searches(runs: Path, file: str) -> pd.DataFrame:
    tables = (
        pd.read_csv(runs / name / file, keep_default_na=False, na_values="") for name in SEARCHES
    )
    return pd.concat(tables, ignore_index=True)


def _designs(runs: Path) -> pd.DataFrame:
    results = open_results(runs / STUDY)
    summary = sdsim.performance(results).assign(warned=results["warned"].mean("replication"))
    frame = rows(summary)
    names = np.repeat([*HARD, REFERENCE, *VIOLATIONS], summary.sizes["estimator"])
    return frame.assign(design=names)


def _matched_shares() -> pd.DataFrame:
    found = []
    for name, question in CALIBRATIONS.items():
        options = TABLES[name].columns | question | {"bootstrap": 0, "progress": False}
        table, shares = TABLES[name].read(), {}
        for rule in ("observed", "trimmed"):
            shares[rule] = sdsim.estimate(table, matching=rule, **options).matched_share
        found.append({"table": name, **shares})
    return pd.DataFrame(found).round(3)


def _matched_words(matched: pd.DataFrame) -> str:
    return ". It is ".join(
        f"{row['observed']:.1%} before trimming and {row['trimmed']:.1%} after, for {SURVEYS[name]}"
        for name, row in matched.iterrows()
    )


def _described(worlds: pd.DataFrame, world: int) -> str:
    row = worlds[worlds["world"] == world].iloc[0]
    kind, outcome, shape, count = (
        row[FEATURE + name] for name in ("index_kind", "outcome", "curve_shape", "covariates")
    )
    covariates = "one covariate" if count == 1 else f"{count} covariates"
    return f"world {world}: {kind}, {outcome} outcome, {shape} curves, {covariates}"


def _table(designs: pd.DataFrame) -> pd.DataFrame:
    names = [*HARD, REFERENCE, *VIOLATIONS]

    def both(measure: str) -> list[str]:
        return [
            "{}, **{}**".format(
                *(number(designs.loc[(name, each), measure]) for each in ESTIMATORS)
            )
            for name in names
        ]

    headings = {
        "bias": "bias",
        "coverage": "coverage",
        "length": "length",
        "rejection": "test rejects",
    }
    columns = {heading: both(measure) for measure, heading in headings.items()}
    unwarned = [number(1 - designs.loc[(name, WARNS), "coverage"]) for name in names]
    return pd.DataFrame(
        {"design": names} | columns | {"synthetic misses with no warning": unwarned}
    )


def _figure(means: pd.DataFrame, worst: list[Any], designs: pd.DataFrame) -> Figure:
    counts = [means.loc[(name, "coverage"), "worlds"] for name in ESTIMATORS]
    labels = [
        "Random worlds, on average",
        *(f"Worst found in {count:.0f} worlds" for count in counts),
        *map(str.capitalize, HARD),
    ]
    figure, (axes,) = style.panels(1, 1, height=2.4)
    looks = {name: style.unjoined(METHODS[name]) for name in ESTIMATORS}
    axes.axvline(0.95, color=style.GREY, linewidth=0.8, linestyle="--")
    for shift, (name, look), finalist in zip((-0.13, 0.13), looks.items(), worst, strict=True):
        rates, errors = np.array(
            [
                means.loc[(name, "coverage"), ["mean", "mcse"]],
                finalist[["confirmed", "confirmed_mcse"]],
                *(designs.loc[(each, name), ["coverage", "coverage_mcse"]] for each in HARD),
            ],
            dtype=float,
        ).T
        # The searches saw different worlds, so each one's worst has a row of its own.
        at = np.array([shift, 1 + ESTIMATORS.index(name), *(3 + shift + np.arange(len(HARD)))])
        reach = 1.96 * errors
        axes.hlines(at, rates - reach, np.minimum(rates + reach, 1), color=look["color"], lw=0.8)
        axes.plot(rates, at, **look)
    for place in range(0, len(labels), 2):
        style.stripe(axes, place - 0.5, place + 0.5)
    axes.set_yticks(range(len(labels)), labels)
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.set_xlabel("Share of samples in which the 95% interval covers the truth")
    style.legend(figure, looks)
    return figure
