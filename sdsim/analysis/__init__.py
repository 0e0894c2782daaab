"""Verdicts, comparisons, tables, figures and the report of a study's results.

The names in `__all__` are the public interface. They load on first use, so that only a figure
imports matplotlib.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "verdicts": "judgement",
    "table": "tables",
    "compare": "comparisons",
    "size_adjusted_power": "comparisons",
    "convergence_rate": "comparisons",
    "write_report": "report",
    "plot_coverage": "figures.measures",
    "plot_power": "figures.measures",
    "plot_accuracy": "figures.measures",
    "plot_simplex": "figures.overviews",
    "plot_nested_loop": "figures.overviews",
    "plot_zip": "figures.overviews",
    "plot_curves": "figures.regions",
    "plot_overlap": "figures.regions",
    "plot_weight_set": "figures.weight_set",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
