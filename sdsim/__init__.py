"""Synthetic decomposition for counterfactual predictions, and Monte Carlo studies of it.

The names in `__all__` are the public interface. They load on first use, so that the command line
starts at once.
"""

from sdsim.lazy import on_first_use

__version__ = "0.3.0"

_HOMES = {
    "Calibrated": "applied.calibration.design",
    "DGP": "design.base",
    "Estimator": "estimators.base",
    "InputError": "errors",
    "Labelled": "data.outputs",
    "Study": "experiment.study.statement",
    "WeightSet": "inference.weight_set",
    "backtest": "applied.backtest.run",
    "calibrate": "applied.calibration.calibrate",
    "estimate": "applied.estimate",
    "performance": "analysis.performance",
    "run": "experiment.execution.runner",
    "stress": "experiment.search.stress",
    "verify": "verification.verify",
}

__all__ = list(_HOMES)
__getattr__, __dir__ = on_first_use(__name__, _HOMES)
