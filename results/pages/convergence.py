from results.page import Page, with_error
from sdsim import analysis


def write(page: Page) -> None:
    summary = page.summary

    def slope(measure: str, least: int = 0) -> str:
        rate = analysis.convergence_rate(summary.sel(n=slice(least, None)), "n", measure)
        return with_error(rate["slope"].item(), rate["slope_mcse"].item())

    page.text(
        f"""
        # Do the estimates converge at root n?

        θ̂ does. ŵ is slower in small samples, where the simplex caps its error, and then nears
        that rate. At root n, the slope of the log of an error on log n is −0.5. The design is the
        reference one. A slope from n = 500 on rests on two sizes.

        - **θ̂:** the slope of its RMSE is {slope("rmse")}, and {slope("rmse", 500)} from n = 500 on.
        - **ŵ:** that of its Euclidean RMSE is {slope("weight_rmse")}, and
        {slope("weight_rmse", 500)} from n = 500 on.
        - **The interval's length** has the slope {slope("length")}, and its coverage is
        {page.span("coverage")}.
        """
    )
    figure = analysis.plot_accuracy(summary, "n", ["rmse", "weight_rmse"])
    for axes in figure.axes:
        axes.set(xscale="log", yscale="log")
        axes.set_xticks(summary["n"].values, labels=summary["n"].values)
        axes.set_xticks([], minor=True)
    page.figure("rmse", figure, "RMSE of the prediction and of the weights against n")
    page.table(summary, ["bias", "rmse", "weight_rmse", "coverage", "weight_set_coverage"])
