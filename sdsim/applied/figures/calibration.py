"""A calibrated design's curves beside its table's."""

from matplotlib.figure import Figure

from sdsim.analysis.figures import style
from sdsim.applied.calibration.design import Calibrated
from sdsim.applied.calibration.mimicry import binned_curve
from sdsim.errors import InputError

_TABLE: style.Look = {"color": style.ACCENT, "marker": "o", "markersize": 3, "linestyle": ""}
_DESIGN: style.Look = {"color": style.ALERT, "linewidth": 1.6}


def plot_calibration(design: Calibrated) -> Figure:
    """Each region's mean outcome in bins of its index: the table's, and the design's."""
    if not isinstance(design, Calibrated):
        raise InputError(f"Give what sdsim.calibrate returned, not a {type(design).__name__}.")
    regions = design.world().regions[: style.MOST_PANELS]
    figure, every = style.panels(len(regions), 3, 1.8, sharey=True)
    for k, (axes, region) in enumerate(zip(every, regions, strict=True)):
        curve = binned_curve(design, k)
        axes.errorbar(curve.place, curve.table, 1.96 * curve.error, elinewidth=0.8, **_TABLE)
        axes.plot(curve.place, curve.design, **_DESIGN)
        axes.set_xlabel("Index")
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel("Mean outcome")
        style.title(axes, region.rows.region + " (target)" * (k == 0), 28)
    style.legend(figure, {"the table, with 95% limits": _TABLE, "the design": _DESIGN})
    return figure
