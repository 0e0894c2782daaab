import numpy as np

from results.page import Page
from sdsim import analysis

TESTS = ["rejection", "rejection_placebo", "rejection_published", "rejection_published_grid"]


def write(page: Page) -> None:
    one, span, summary = page.one, page.span, page.summary
    null = {"bump": 0, "shift": 0, "hidden": 0}
    page.text(
        f"""
        # Does the test of transferability have power?

        Ours does, against violations on the matched group. The published one, as stated, has
        none. All tests
        are at 5%, on the reference design with n = 500 unless stated.

        - **Size.** Our test rejects {span("rejection", **null)} of true nulls, at the interior, an
        edge and three vertices, and the placebo test {span("rejection_placebo", **null)}. Both are
        conservative.
        - **A bump of 0.3.** Our test's power is {one("rejection", bump=0.3, n=500)} at n = 500 and
        {one("rejection", bump=0.3, n=2000)} at
        2,000. The placebo test does better here, {one("rejection_placebo", bump=0.3, n=500)} at
        500, since the bump lies next to the unmatched group, where it looks.
        - **A shift of −0.3.** Our test rejects {one("rejection", shift=-0.3)}, and the placebo
        test only {one("rejection_placebo", shift=-0.3)}.
        - **The published test** rejects {span("rejection_published")} in every cell: its set always
        holds ŵ. On a grid it rejects when the set is too small for the grid to hit. That is
        {one("rejection_published_grid", shift=-0.3)} under the shift, but
        {one("rejection_published_grid", bump=0.3, n=2000)} under the bump at n = 2,000.
        - **What violations do to coverage.** Under the bump it falls with n, to
        {one("coverage", bump=0.3, n=2000)}. The shifts barely move the prediction from the truth,
        and coverage stays at {span("coverage", shift=[-0.15, -0.3])}. The pseudo-truth is covered
        throughout: {span("pseudo_coverage")}.
        - **A violation hidden in the unmatched group** takes coverage down to
        {one("coverage", hidden=0.9)}, while our test rejects {one("rejection", hidden=0.9)}, as
        under the null. No test can see it.
        """
    )
    page.figure("power", analysis.plot_power(summary), "Rejection rates of the four tests")
    page.table(summary, [*TESTS, "bias", "coverage"])
    page.text("Size-adjusted, at the critical value that is exact with no violation:")
    reference = (summary["n"] == 500) & (summary["weights"] == "(0.5, 0.3, 0.2)")
    results = page.results.isel(cell=np.flatnonzero(reference))
    page.table(analysis.size_adjusted_power(results, null))
