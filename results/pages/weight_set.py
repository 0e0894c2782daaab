from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import sdsim
from results.page import LIMITS, Page, with_error
from results.summaries import by_design
from sdsim import analysis
from sdsim.analysis.figures import style
from sdsim.analysis.figures.charts import with_limits
from sdsim.analysis.figures.looks import METHODS, series_look
from sdsim.arrays import Floats

DESIGNS = {"normal": "five sources", "skewed": "a vertex", "heavy-tailed": "rare events"}
"""Each design's name, by the shape of its errors, which tells it from the others."""
REPAIRS = {
    "as_fitted": "synthetic",
    "no_bias": "bias removed",
    "true_covariance": "true covariance",
    "both": "both",
}
MEASURE = "weight_set_coverage"


def write(page: Page) -> None:
    cells = list(product(DESIGNS, page.rows["n"].unique()))
    counts = page.kept("causes", lambda: pd.DataFrame(_covered(page, *cell) for cell in cells))
    counts = counts.set_index(["design", "n"])
    rates = counts[list(REPAIRS)].div(counts["samples"], axis=0)
    five, rare = rates.loc["five sources", 250], rates.loc["rare events", 250]
    span = partial(page.span, MEASURE, 2)
    page.text(
        """
        # Why does the confidence set for the weights under-cover?

        Mostly because the paper's Ĥ is biased. With rare events, the bootstrap's variance is also
        unreliable. No bandwidth or smoother that we tried removes either fault. Inference that does
        not need identified weights makes up for the first.
        """
    )
    page.terms("weight set", "synthetic", "robust", "curve", "n")
    page.text(
        f"""
        The three designs were chosen because the weight set does badly in them. In *five sources*
        the target equals the first of five. In *a vertex* it equals the first of three, and the
        errors are skewed. In *rare events* almost everyone in the matched group is employed. The
        interval for θ still covers, in {page.span("coverage", estimator="synthetic")} of samples.

        - **Ĥ is biased.** It multiplies fitted curves, so its diagonal holds their noise squared.
        That pulls ŵ towards equal weights, most of all from a vertex. It also gives φ = Ĥw − ĥ a
        mean other than zero at the true w.
        - **That bias is the main cause.** With five sources and n = 250, the set covers in
        {five["as_fitted"]:.2f} of samples. Taking out the mean of φ raises that to
        {five["no_bias"]:.2f}. Using the true covariance of φ changes almost nothing.
        - **More data help slowly.** At n = 1,000 the set covers in
        {rates.loc["five sources", 1000]["as_fitted"]:.2f} of samples. The bias is of order 1/(n ×
        bandwidth), which is not much smaller than the 1/√n of φ's spread. By then the fit warns of
        a nearly singular H in only
        {page.value("nearly_singular_mean", 2, estimator="synthetic", errors="normal", n=1000)} of
        samples.
        - **Rare events are a second cause.** A sample that happens to have few jobless people has a
        curve that is too high, and a variance that is too small. At n = 250 the set covers in
        {rare["as_fitted"]:.2f} of samples. The true covariance raises that to
        {rare["true_covariance"]:.2f}.
        - **Wider bandwidths do not mend the set,** although undersmoothing adds to the bias. With
        the paper's cross-validated bandwidth it covers in {span(estimator="cv")}. With a local
        linear fit at that bandwidth it covers in {span(estimator="local-linear-cv")}.
        - **Use `robust` when the weights' limits matter.** It judges each w by the covariance at
        that w, which is wider at a vertex. In the first two designs it covers in
        {span(estimator="robust", errors=["normal", "skewed"])}. With rare events it still falls
        short, at {span(estimator="robust", errors="heavy-tailed")}.

        ## The causes

        To tell the causes apart, we rebuild each sample's set with the bias of φ removed, with the
        true covariance of φ, or with both. These repairs use φ's mean and covariance over the
        replications, which no user has. Their Monte Carlo errors leave out the noise in that mean
        and covariance.
        """
    )
    names = [f"{design}, n = {n:,}" for design, n in rates.index]
    page.figure(
        "causes",
        _causes(rates, counts["samples"], names),
        "Coverage of the weight set after each repair",
        LIMITS,
    )
    errors = (rates * (1 - rates)).div(counts["samples"], axis=0) ** 0.5
    table = {name: list(map(with_error, rates[one], errors[one])) for one, name in REPAIRS.items()}
    page.frame(pd.DataFrame({"design": names} | table))
    page.text("## The remedies")
    pairs = zip(page.rows["errors"], page.rows["n"], strict=True)
    named = by_design(page.rows, [f"{DESIGNS[shape]}, n = {n:,}" for shape, n in pairs])
    measures = [MEASURE, "coverage", "length"]
    figure = analysis.plot_accuracy(named, measures=measures)
    page.figure(
        "weight-set", figure, "Coverage of the weight set and of θ, and the length for θ", LIMITS
    )
    page.table(named, measures)


def _causes(rates: pd.DataFrame, samples: pd.Series, names: list[str]) -> Figure:
    figure, (axes,) = style.panels(1, height=2.6)
    looks: dict[str, style.Look] = {}
    for position, (repair, name) in enumerate(REPAIRS.items()):
        look = looks[name] = style.unjoined(METHODS.get(name) or series_look(position - 1))
        own = with_limits(pd.DataFrame({"rate": rates[repair], "rate_n": samples}), "rate")
        places = np.arange(len(rates)) + 0.19 * (position - 1.5)
        axes.hlines(places, own["_low"], own["_high"], color=look["color"], linewidth=1)
        axes.plot(own["_value"], places, **look)
    for place in range(0, len(rates), 2):
        style.stripe(axes, place - 0.5, place + 0.5)
    axes.axvline(0.95, color=style.GREY, linewidth=0.8, linestyle="--")
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="Coverage of the weight set", ylim=(len(names) - 0.5, -0.5))
    style.legend(figure, looks)
    return figure


def _covered(page: Page, errors: str, n: int) -> dict[str, object]:
    """How often the set covers as it is, and with what only the simulation knows put right."""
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
        "as_fitted": covers(weights, phi.values, estimated),
        "no_bias": covers(weights, centred, estimated),
        "true_covariance": covers(weights, phi.values, true),
        "both": covers(weights, centred, true),
    }
    if not np.array_equal(covered["as_fitted"], runs["weights_covered"]):
        raise ValueError("The recorded parts do not give the recorded decisions.")
    counts = {name: int(held.sum()) for name, held in covered.items()}
    return {"design": DESIGNS[errors], "n": n, "samples": len(phi)} | counts


def covers(weights: Floats, phi: Floats, covariances: Floats) -> Floats:
    """Whether each replication's set holds the weights, which H and h affect only through φ."""
    identity = np.eye(len(weights))
    return np.array(
        [
            sdsim.WeightSet(identity, weights - one, covariance, n=1, level=0.95).contains(weights)
            for one, covariance in zip(phi, covariances, strict=True)
        ]
    )
