"""Synthetic decomposition for counterfactual predictions, and Monte Carlo studies of it.

The names in `__all__` are the public interface. They load on first use, so that the command line
starts at once.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "DGP": "sdsim.design.base",
    "Estimator": "sdsim.estimators.base",
    "InputError": "sdsim.errors",
    "Labelled": "sdsim.data.outputs",
    "Study": "sdsim.experiment.study",
    "WeightSet": "sdsim.inference.weight_set",
    "estimate": "sdsim.estimators.on_table",
    "performance": "sdsim.analysis.performance",
    "run": "sdsim.experiment.runner",
    "stress": "sdsim.experiment.stress",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sdsim' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
