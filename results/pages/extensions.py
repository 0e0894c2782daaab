from typing import Any

import numpy as np
import pandas as pd

from dgps.outside_simplex import OutsideSimplex
from results.page import LIMITS, Page, extent
from results.summaries import by_design
from sdsim import analysis
from sdsim.analysis.names import measure_words

MEASURES = ("bias", "coverage", "length")
BY_LEVEL: dict[str, Any] = {"estimator": "by-college"}
SPAN: dict[str, Any] = {"estimator": "span", "n": 250}
SPAN_LARGER: dict[str, Any] = {"estimator": "span", "n": 1000}
# The row of each extension, and the output that it adds; without one, that is the prediction.
EXTENSIONS: dict[str, tuple[dict[str, Any], str]] = {
    "Weights by a covariate": (BY_LEVEL, ""),
    "Weights in the span": (SPAN, ""),
    "The same, at n = 1,000": (SPAN_LARGER, ""),
    "A subsidy as the policy": ({"estimator": "distribution"}, ""),
    "A user's own index": ({"estimator": "own-index"}, ""),
    "A policy that changes a coefficient": ({"kind": "coefficient-change"}, ""),
    "Aggregate covariates": ({"kind": "aggregate-covariates"}, ""),
    "Several indices": ({"kind": "tax-migration"}, ""),
    "A policy that moves covariates": ({"kind": "spillover"}, ""),
    "A single period": ({"kind": "single-period"}, ""),
    "A panel": ({"sampling": "panel"}, ""),
    "Survey weights": ({"sampling": "survey"}, ""),
    "Covariates from another sample": ({"sampling": "reference"}, ""),
    "One source": ({"kind": "one-source"}, ""),
    "Its composition term": ({"kind": "one-source"}, "composition_{}[A]"),
    "Its structure term": ({"kind": "one-source"}, "structure_{}[A]"),
    "The distribution, at 1.5": ({"estimator": "distribution"}, "cdf_{}[1.5]"),
    "The distribution, at 2": ({"estimator": "distribution"}, "cdf_{}[2]"),
    "The policy curve, at 9": ({"estimator": "policy-curve"}, "curve_{}[9]"),
    "The policy curve, at 10.5": ({"estimator": "policy-curve"}, "curve_{}[10.5]"),
}
# The two designs that the plain estimator cannot fit.
WITHOUT: dict[str, dict[str, Any]] = {
    "One mix for both levels of education": {"kind": "weights-by-education"},
    "A target outside the simplex": {"kind": "outside-simplex", "n": 250},
    "The same, at n = 1,000": {"kind": "outside-simplex", "n": 1000},
}


def write(page: Page) -> None:
    value = page.value
    one_mix, simplex, larger = (row | {"estimator": "synthetic"} for row in WITHOUT.values())
    own = pd.concat(page.where(**row) for row, output in EXTENSIONS.values() if not output)
    sets = own[~own["estimator"].isin(["by-college", "span"]) & (own["kind"] != "one-source")]
    collinear = np.linalg.cond(OutsideSimplex().truth().H)
    (estimated,) = page.where(**SPAN_LARGER)["condition_number_mean"]
    page.text(
        f"""
        # Does each extension work on its own design?

        The interval for θ covers under every extension, in {extent(own["coverage"])} of samples.
        But weights that may leave the simplex give a biased prediction. In two extensions the
        weight set covers too rarely.

        Each extension runs on [a design](../../docs/designs.md) that needs it. *Weights
        in the span* may be any real numbers, so the target need only lie in the linear span of the
        sources. *Weights by a covariate* differ between two levels of education.
        """
    )
    page.terms("synthetic", "weight set", "curve", "n")
    page.text(
        f"""
        - **Weights in the span** leave a bias of {value("bias", **SPAN)} at n = 250. Four times the
        data barely lower it. These weights regress the target's curve on the sources' curves, which
        here are almost collinear. Noise in the fitted curves then shrinks the weights, as errors in
        regressors do.
        - **That noise also hides the collinearity.** The true condition number of H is about
        {round(collinear, -3):,.0f}. Its estimates at n = 1,000 average about
        {round(estimated, -2):,.0f}.
        - **The span's interval covers because it is long.** At n = 250 its length is
        {value("length", 2, **SPAN)}. With weights on the simplex it is
        {value("length", 2, **simplex)}.
        - **The weight set** covers in {value("weight_set_coverage", 2, **BY_LEVEL)} of samples with
        weights by a covariate, where each level has half the rows. In the span it covers in
        {page.span("weight_set_coverage", 2, estimator="span")}. Elsewhere it covers in
        {extent(sets["weight_set_coverage"], 2)}. Without any extension,
        [the set can under-cover too](../weight-set/README.md).
        - **The test of transferability says when an extension is needed.** It rejects one mix for
        both levels of education in {value("rejection", **one_mix)} of samples. It rejects simplex
        weights for a target outside the simplex in {value("rejection", 2, **simplex)} of samples.
        With those wrong weights, coverage falls to {value("coverage", 2, **larger)} at n = 1,000.
        - **With the right extension,** the test rejects in at most {own["rejection"].max():.3f} of
        samples.
        """
    )
    shown = {name: row for name, (row, output) in EXTENSIONS.items() if not output}
    wrong = {name: row | {"estimator": "synthetic"} for name, row in WITHOUT.items()}
    for file, chosen, caption in [
        ("coverage", shown, "Each extension of `synthetic` on its own design"),
        ("without", wrong, "Without the extension that the design needs"),
    ]:
        parts = pd.concat(page.where(**row) for row in chosen.values())
        named = by_design(parts.assign(estimator="synthetic"), list(chosen))
        measures = [*MEASURES, "rejection" if chosen is wrong else "weight_set_coverage"]
        figure = analysis.plot_accuracy(named.assign_attrs(page.summary.attrs), measures=measures)
        page.text(f"## {caption}")
        page.figure(file, figure, caption.replace("`", ""), LIMITS)
        if chosen is shown:
            lines = [_line(page, name, *rest) for name, rest in EXTENSIONS.items()]
            page.frame(pd.DataFrame(lines))


def _line(page: Page, name: str, row: dict[str, Any], output: str) -> dict[str, str]:
    (found,) = page.where(**row).to_dict("records")
    measures = {measure_words(m): page.one((output or "{}").format(m), **row) for m in MEASURES}
    return {"extension": name, "design": f"`{found['kind']}`", "n": found["n"]} | measures
