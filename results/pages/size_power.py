import xarray as xr

import sdsim
from results.page import Page
from sdsim import analysis

TESTS = ["rejection", "rejection_placebo", "rejection_published", "rejection_published_grid"]
NULL = {"bump": 0, "shift": 0, "hidden": 0}
REFERENCE = {"n": 500, "weights": "(0.5, 0.3, 0.2)"}


def write(page: Page) -> None:
    one, span = page.one, page.span
    page.text(
        f"""
        # Does the test of transferability have power?

        Ours does, against violations on the matched group. The published one, as stated, has none.
        All tests are at 5%, on the reference design with n = 500 unless stated.

        - **Size.** Where the null holds on the matched group, our test rejects
        {span("rejection", null_holds=1)}, and the placebo test
        {span("rejection_placebo", null_holds=1)}. Those cells include an edge and three vertices.
        Both tests hold their level, and ours is conservative.
        - **A bump of 0.3.** Our test's power is {one("rejection", bump=0.3, n=500)}, and
        {one("rejection", bump=0.3, n=2000)} at n = 2,000. The placebo test, which looks where this
        bump lies, rejects more at 500, {one("rejection_placebo", bump=0.3, n=500)}, but only
        because ours is conservative: size-adjusted, they are level.
        - **A shift of −0.3.** Our test rejects {one("rejection", shift=-0.3)}, and the placebo test
        only {one("rejection_placebo", shift=-0.3)}. Other weights can mimic much of a shift of
        +0.3, and ours rejects that in only {one("rejection", shift=0.3)}.
        - **The published test** rejects {span("rejection_published")} in every cell: its set always
        holds ŵ. On a grid it rejects when the set is too small for the grid to hit. That is
        {one("rejection_published_grid", shift=-0.3)} under the shift of −0.3, but
        {one("rejection_published_grid", bump=0.3, n=2000)} under the bump at n = 2,000, and
        {one("rejection_published_grid", weights="(0, 0, 1)")} at a vertex where the null holds.
        - **What violations do to coverage.** Under the bump of 0.3 it is
        {one("coverage", bump=0.3, n=500)}, and {one("coverage", bump=0.3, n=2000)} at n = 2,000.
        These shifts barely move the prediction from the truth, and coverage stays at
        {span("coverage", shift=[-0.3, -0.15, 0.15, 0.3])}; [in another
        design](../parametric-extrapolation/README.md) one ruins it. The pseudo-truth is covered
        throughout: {span("pseudo_coverage")}.
        - **A violation hidden in the unmatched group** takes coverage down to
        {one("coverage", hidden=0.9)}, while our test rejects {one("rejection", hidden=0.9)}. No
        test can see it.
        """
    )
    for violation in ("bump", "shift"):
        results = _along(page, violation).rename(p_value="p_value_residual")
        figure = analysis.plot_power(results, violation)
        page.figure(violation, figure, f"Rejection rates of the four tests against the {violation}")
    hidden = sdsim.performance(_along(page, "hidden"))
    figure = analysis.plot_accuracy(hidden, "hidden", ["rejection", "coverage"])
    page.figure("hidden", figure, "Our test's rejection rate and coverage under a hidden violation")
    page.table(page.summary, [*TESTS, "bias", "coverage"])
    page.text("Size-adjusted, at the critical value that is exact with no violation:")
    page.table(analysis.size_adjusted_power(page.cells(**REFERENCE), NULL))


def _along(page: Page, violation: str) -> xr.Dataset:
    """The reference cells that have no other violation."""
    others = {name: value for name, value in NULL.items() if name != violation}
    return page.cells(**REFERENCE, **others).squeeze("estimator", drop=True)
