from typing import Any

import numpy as np
import pandas as pd

from dgps.outside_simplex import OutsideSimplex
from results.page import Page, extent
from sdsim import analysis

MEASURES = ("bias", "coverage", "length")
BY_LEVEL = {"estimator": "by-college"}
SPAN = {"estimator": "span", "n": 250}
SPAN_LARGER = {"estimator": "span", "n": 1000}
# The row of each extension, and the output that it adds; without one, that is the prediction.
EXTENSIONS: dict[str, tuple[dict[str, Any], str]] = {
    "Weights by a covariate": (BY_LEVEL, ""),
    "Weights in the span": (SPAN, ""),
    "The same, with more data": (SPAN_LARGER, ""),
    "A subsidy": ({"estimator": "distribution"}, ""),
    "A user's own index": ({"estimator": "own-index"}, ""),
    "A changed coefficient": ({"kind": "coefficient-change"}, ""),
    "Aggregate covariates": ({"kind": "aggregate-covariates"}, ""),
    "Several indices": ({"kind": "tax-migration"}, ""),
    "A spillover": ({"kind": "spillover"}, ""),
    "A single period": ({"kind": "single-period"}, ""),
    "A panel": ({"sampling": "panel"}, ""),
    "Survey weights": ({"sampling": "survey"}, ""),
    "A reference sample": ({"sampling": "reference"}, ""),
    "One source": ({"kind": "one-source"}, ""),
    "Its composition term": ({"kind": "one-source"}, "composition_{}[A]"),
    "Its structure term": ({"kind": "one-source"}, "structure_{}[A]"),
    "The distribution, at 1.5": ({"estimator": "distribution"}, "cdf_{}[1.5]"),
    "The distribution, at 2": ({"estimator": "distribution"}, "cdf_{}[2]"),
    "The policy curve, at 9": ({"estimator": "policy-curve"}, "curve_{}[9]"),
    "The policy curve, at 10.5": ({"estimator": "policy-curve"}, "curve_{}[10.5]"),
}


def write(page: Page) -> None:
    one = page.one
    one_mix = {"kind": "weights-by-education", "estimator": "synthetic"}
    simplex = {"kind": "outside-simplex", "estimator": "synthetic"}
    own = pd.concat(page.where(**row) for row, output in EXTENSIONS.values() if not output)
    sets = own[~own["estimator"].isin(["by-college", "span"]) & (own["kind"] != "one-source")]
    collinear = np.linalg.cond(OutsideSimplex().truth().H)
    larger = page.cells(kind="outside-simplex", n=1000).sel(estimator="span")
    estimated = larger["condition_number"].median().item()
    page.text(
        f"""
        # Does each extension work on its own design?

        Their intervals for θ do: they cover {extent(own["coverage"])}. But span weights are biased,
        and two weight sets under-cover.

        - **Span weights** have a bias of {one("bias", **SPAN)} at n = 250, and still
        {one("bias", **SPAN_LARGER)} at 1,000. They regress the target's curve on the sources',
        which here are almost collinear: H's condition number is {collinear:,.0f}. Noise in the
        fitted curves hides that (the median estimate at n = 1,000 is {estimated:,.0f}) and shrinks
        the weights, as errors in regressors do. The interval allows for it by its length:
        {one("length", **SPAN)} at n = 250, against {one("length", **simplex, n=250)} on the
        simplex.
        - **The weight set** covers {one("weight_set_coverage", **BY_LEVEL)} with weights by a
        covariate, where each level has half the rows, and
        {page.span("weight_set_coverage", estimator="span")} in the span at both sizes.
        Elsewhere it covers {extent(sets["weight_set_coverage"])}.
        [The plain method's](../weight-set/README.md) can under-cover too.
        - **Without the extension** that these two designs need, the test says so.
        One mix for both levels
        of education is rejected in {one("rejection", **one_mix)} of samples, and simplex weights
        for a target outside the simplex in {one("rejection", **simplex, n=250)} at n = 250. That
        interval's coverage falls to {one("coverage", **simplex, n=1000)} at n = 1,000.
        - **With it,** the test rejects {extent(own["rejection"])} of the true nulls.
        """
    )
    page.frame(pd.DataFrame([_line(page, name, *rest) for name, rest in EXTENSIONS.items()]))
    figure = analysis.plot_accuracy(page.summary, measures=["bias", "coverage"])
    page.figure("coverage", figure, "Bias and coverage of the prediction in each design")


def _line(page: Page, name: str, row: dict[str, Any], output: str) -> dict[str, str]:
    (found,) = page.where(**row).to_dict("records")
    measures = {m: page.one((output or "{}").format(m), **row) for m in MEASURES}
    return {"extension": name, "design": f"`{found['kind']}`", "n": found["n"]} | measures
