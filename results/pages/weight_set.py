from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

import sdsim
from results.page import Page, with_error
from sdsim import analysis
from sdsim.analysis.captions import numbered
from sdsim.arrays import Floats

DESIGNS = {"five sources": "normal", "a vertex": "skewed", "rare events": "heavy-tailed"}
"""Each design's name, and the shape of its errors, which tells it from the others."""


def write(page: Page) -> None:
    found = {
        (name, n): _coverages(page, errors, n)
        for (name, errors), n in product(DESIGNS.items(), page.results["n"].values)
    }
    five, rare = found["five sources", 250], found["rare events", 250]
    biased = ["normal", "skewed"]
    measure = "weight_set_coverage"
    page.text(
        f"""
        # Why does the weight set under-cover?

        Mostly because the paper's Ĥ is biased, and with rare events because the bootstrap's
        variance is unreliable. No tuning tried removes either. `robust` mends the first. These are
        the worst cell of [uniform-validity](../uniform-validity/README.md) and the two worst
        designs of [least-favourable](../least-favourable/README.md), on new seeds. The interval for
        θ covers {page.span("coverage", estimator="synthetic")} in them.

        - **Bias.** Ĥ multiplies fitted curves, so its diagonal holds their noise squared. That
        pulls ŵ towards equal weights, most of all from a vertex, and gives φ = Ĥw − ĥ a mean other
        than zero at the true w. With five sources and n = 250 the set covers {five["default"]}. It
        covers {five["no bias"]} once that mean is taken out, but only {five["true V"]} with φ's
        true covariance in place of the bootstrap's.
        - **More data help slowly:** {found["five sources", 1000]["default"]} at n = 1,000. The bias
        is of order 1/(n × bandwidth), which is not much smaller than the 1/√n of φ's spread. By
        then the fit warns of a nearly singular H in only
        {page.one("nearly_singular_mean", estimator="synthetic", errors="normal", n=1000)} of
        samples.
        - **Rare events.** Where almost everyone matched is employed, a sample with few jobless rows
        has a curve that is too high and a variance that is too small at once. The set covers
        {rare["default"]} at n = 250, and {rare["true V"]} with the true covariance.
        - **Undersmoothing adds to that bias, but wider bandwidths do not mend the set.** With the
        paper's, it covers
        {page.span(measure, estimator="cv")}, and with a local line at that bandwidth
        {page.span(measure, estimator="local-linear-cv")}.
        - **Use `robust` when the weights' limits matter.** It judges the true w by its own
        covariance, which is wider at a vertex, and covers
        {page.span(measure, estimator="robust", errors=biased)} in the first two designs. With rare
        events it still falls short:
        {page.span(measure, estimator="robust", errors="heavy-tailed")}.

        The middle columns use φ's mean and covariance over the replications, which no user has.
        Their errors leave out the noise in those.
        """
    )
    page.frame(pd.DataFrame({"design": name, "n": n} | row for (name, n), row in found.items()))
    figure = analysis.plot_coverage(_named(page.summary), measure=measure)
    page.figure("weight-set", figure, "Coverage of the weight set")


def _named(summary: xr.Dataset) -> xr.Dataset:
    names = {errors: name for name, errors in DESIGNS.items()}
    design = ("cell", [names[errors] for errors in summary["errors"].values])
    return numbered(summary).assign_coords(design=design)


def _coverages(page: Page, errors: str, n: int) -> dict[str, str]:
    """The set's coverage as it is, and with what only the simulation knows put right."""
    runs = page.cells(errors=errors).sel(n=n, estimator="synthetic").squeeze("cell")
    runs = runs.where(runs["status"] == "ok").dropna("replication", subset=["estimate"])
    phi = runs["phi"].dropna("source").transpose("replication", "source")
    names = phi["source"].values
    pairs = runs["phi_covariance"].sel(pair=[" ".join(pair) for pair in product(names, repeat=2)])
    estimated = pairs.transpose("replication", "pair").values.reshape(-1, len(names), len(names))
    weights = runs["true_weight"].isel(replication=0).sel(source=names).values
    true = np.broadcast_to(np.cov(phi.values.T), estimated.shape)
    centred = phi.values - phi.values.mean(axis=0)
    covered = {
        "default": covers(weights, phi.values, estimated),
        "no bias": covers(weights, centred, estimated),
        "true V": covers(weights, phi.values, true),
        "both": covers(weights, centred, true),
    }
    if not np.array_equal(covered["default"], runs["weights_covered"]):
        raise ValueError("The recorded parts do not give the recorded decisions.")
    robust = page.one("weight_set_coverage", estimator="robust", errors=errors, n=n)
    return {name: _rate(held) for name, held in covered.items()} | {"robust": robust}


def covers(weights: Floats, phi: Floats, covariances: Floats) -> Floats:
    """Whether each replication's set holds the weights, which H and h affect only through φ."""
    identity = np.eye(len(weights))
    return np.array(
        [
            sdsim.WeightSet(identity, weights - one, covariance, n=1, level=0.95).contains(weights)
            for one, covariance in zip(phi, covariances, strict=True)
        ]
    )


def _rate(held: Floats) -> str:
    return with_error(held.mean(), held.std() / len(held) ** 0.5)
