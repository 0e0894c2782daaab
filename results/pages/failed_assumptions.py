from results.page import LIMITS, Page
from results.summaries import by_design
from sdsim import analysis

STRENGTH = "dgp_policy_strength"
MEASURES = ["coverage", "effect_coverage", "length", "rejection_index"]
REMEDIES = {
    "estimated-strength": "synthetic, strength estimated",
    "dropping": "synthetic, missing wages dropped",
    "clustered": "synthetic, clustered",
}
INTACT = {STRENGTH: 1, "blank_wages": 0, "common_shock": 0}


def write(page: Page) -> None:
    def at(measure: str, estimator: str = "synthetic", decimals: int = 2, **fields: float) -> str:
        return page.value(measure, decimals, estimator=estimator, **INTACT | fields)

    def weak(measure: str, strength: float, estimator: str = "synthetic") -> str:
        return at(measure, estimator, 2, **{STRENGTH: strength})

    page.text(
        """
        # What do a weak policy, shared shocks and missing wages do?

        Each can ruin coverage, and each has a remedy that restored coverage here. The index test
        detects a weak policy before the interval of `synthetic` fails. Shared shocks make that test
        reject a true null, unless the periods are clustered.

        The design is the reference one, with about 1,000 people in each region. Intervals are at
        95%, and [the index test](../../docs/assumptions.md#the-index-test) is at 5%.
        """
    )
    page.terms("reference design", "synthetic", "efficient", "strength", "effect")
    page.text(
        f"""
        ## A policy that is weaker than the model says

        - **Coverage falls fast.** At a strength of 0.75, `synthetic` covers θ in
        {weak("coverage", 0.75)} of samples, and `efficient` in
        {weak("coverage", 0.75, "efficient")}. At 0.5 both usually miss.
        - **The index test has its size,** which is {at("rejection_index", decimals=3)}. Its power
        is {weak("rejection_index", 0.9)} at a strength of 0.9. At 0.75 it almost always rejects.
        - **Estimating the strength is the remedy.** At a strength of 0.5, the interval then covers
        in {at("coverage", "estimated-strength", 3, **{STRENGTH: 0.5})} of samples.

        ## Shocks that a whole region shares

        Here each region and period has its own shock to log productivity. There are twelve periods.

        - **The effect suffers most.** With shocks of standard deviation 0.3, `synthetic` covers θ
        in {at("coverage", common_shock=0.3)} of samples, and the effect in only
        {at("effect_coverage", common_shock=0.3)}.
        - **The index test mistakes shocks for a wrong index.** Even with shocks of 0.1, it rejects
        in {at("rejection_index", common_shock=0.1)} of samples.
        - **Clustering by period is the remedy.** Coverage of the effect is then at least
        {page.where(estimator="clustered")["effect_coverage"].min():.2f}, and the test's size is
        {page.span("rejection_index", estimator="clustered")}. The interval is longer.

        ## Missing wages

        Here skilled workers leave their wage blank more often than others do.

        - **Dropping those workers biases the prediction.** With 65% of wages missing, the interval
        then covers in {at("coverage", "dropping", blank_wages=0.65)} of samples.
        - **Reweighting is the remedy,** and is the default. The interval then covers in
        {at("coverage", blank_wages=0.65, decimals=3)}. The index test rejects a little too often,
        in {at("rejection_index", blank_wages=0.65, decimals=3)} of samples.
        """
    )
    rows = page.rows[page.rows["usable"] > 0].replace({"estimator": REMEDIES})
    named = by_design(rows, list(map(_name, rows.to_dict("records"))))
    figure = analysis.plot_accuracy(named, measures=MEASURES)
    page.figure("coverage", figure, "Coverage, length and the index test", LIMITS)
    page.table(named, ["bias", *MEASURES])


def _name(row: dict) -> str:
    if row["blank_wages"]:
        return f"{row['blank_wages']:.0%} of wages missing"
    if row["common_shock"]:
        return f"shared shocks of {row['common_shock']:g}"
    return "every assumption holds" if row[STRENGTH] == 1 else f"strength of {row[STRENGTH]:g}"
