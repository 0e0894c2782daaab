from results.page import Page, with_error
from sdsim import analysis
from sdsim.analysis.figures import style

SHOWN = ["rmse", "weight_rmse", "length"]


def write(page: Page) -> None:
    summary = page.summary

    def slope(measure: str, least: int = 0) -> str:
        rate = analysis.convergence_rate(summary.sel(n=slice(least, None)), "n", measure)
        return with_error(rate["slope"].item(), rate["slope_mcse"].item())

    page.text(
        """
        # Do the estimates converge at root n?

        The prediction θ̂ does. The weights ŵ are slower in small samples, because the simplex caps
        their error. In larger samples they come close to that rate.
        """
    )
    page.terms("synthetic", "reference design", "n", "weight set")
    page.text(
        f"""
        We regress the log of each measure on log n, in the reference design. The root-n rate is a
        slope of −0.5.

        - **The prediction's RMSE** has a slope of {slope("rmse")}.
        - **The weights' RMSE** has a slope of {slope("weight_rmse")}. Between the two largest sizes
        the slope is {slope("weight_rmse", 500)}.
        - **The interval's length** has a slope of {slope("length")}.
        - **The interval covers** θ in {page.span("coverage")} of samples.
        """
    )
    figure = analysis.plot_accuracy(summary, "n", SHOWN)
    for axes, measure in zip(figure.axes, SHOWN, strict=True):
        style.title(axes, f"slope {slope(measure)}", 30)
    page.figure(
        "rmse",
        figure,
        "The RMSEs and the interval's length against n, on log scales",
        "The dotted line has a slope of −0.5, and passes through the last point.",
    )
    page.table(
        summary, ["bias", "rmse", "weight_rmse", "coverage", "length", "weight_set_coverage"]
    )
