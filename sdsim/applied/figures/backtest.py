"""A backtest's errors, case by case."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from sdsim.analysis.figures import style
from sdsim.analysis.names import estimator_name
from sdsim.applied.backtest.measures import error_limits
from sdsim.errors import InputError

_HIT: style.Look = {"color": style.ACCENT, "marker": "o", "markersize": 3, "linestyle": ""}
_MISS: style.Look = {"color": style.ALERT, "marker": "x", "markersize": 4, "linestyle": ""}


def plot_backtest(results: xr.Dataset) -> Figure:
    """Each estimator's error against the size of the policy's change, with limits that also allow
    for the noise in the observed mean."""
    if not (isinstance(results, xr.Dataset) and "observed_se" in results):
        raise InputError("Give the Dataset that sdsim.backtest returned.")
    names = results.estimator.values
    figure, every = style.panels(len(names), 3, 1.9, sharex=True, sharey=True)
    change = (results["new_policy"] - results["current_policy"]).values
    # Equal changes stand side by side, so that none hides another.
    order = np.argsort(np.argsort(change, kind="stable")) - np.searchsorted(np.sort(change), change)
    change = change + 0.012 * (np.ptp(change) or abs(change[0])) * order
    for axes, name in zip(every, names, strict=True):
        own = results.sel(estimator=name)
        estimate, (low, high) = (own["estimate"] - own["observed"]).values, error_limits(own)
        missed = (low > 0) | (high < 0)
        for chosen, look in ((~missed, _HIT), (missed, _MISS)):
            axes.vlines(
                change[chosen], low[chosen], high[chosen], color=look["color"], linewidth=0.6
            )
            axes.plot(change[chosen], estimate[chosen], **look)
        axes.axhline(0, color=style.INK, linewidth=0.7)
        style.title(axes, f"RMSE {float(own['rmse']):.2g}", 28, first=estimator_name(name))
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel("Predicted minus observed")
    figure.supxlabel("Change of the policy", fontsize=style.FONT)
    style.legend(figure, {"covers the observed mean": _HIT, "misses the observed mean": _MISS})
    return figure
