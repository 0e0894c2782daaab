"""Verdicts, comparisons, tables, figures and the report of a study's results.

The names in `__all__` are the public interface. They load on first use, so that only a figure
imports matplotlib.
"""

from sdsim.lazy import on_first_use

_HOMES = {
    "verdicts": "judgement",
    "over_worlds": "worlds",
    "table": "tables",
    "compare": "comparisons",
    "size_adjusted_power": "comparisons",
    "convergence_rate": "comparisons",
    "write_report": "report",
    "example_results": "example",
    "example_map": "example",
    "plot_coverage": "figures.measures",
    "plot_power": "figures.measures",
    "plot_accuracy": "figures.measures",
    "plot_simplex": "figures.overviews",
    "plot_nested_loop": "figures.overviews",
    "plot_map": "figures.maps",
    "plot_zip": "figures.overviews",
    "plot_curves": ".applied.figures",
    "plot_overlap": ".applied.figures",
    "plot_backtest": ".applied.backtest.report",
    "plot_calibration": ".applied.calibration.mimicry",
    "plot_sensitivity": ".applied.figures",
    "plot_weight_set": ".applied.figures",
}

__all__ = list(_HOMES)
__getattr__, __dir__ = on_first_use(__name__, _HOMES)
