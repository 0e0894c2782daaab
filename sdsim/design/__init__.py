"""The base classes of designs, their building blocks and the population truth.

The public names load on first use, so that a worker with a plain `DGP` imports no SciPy or pandas.
"""

from sdsim.lazy import on_first_use

_HOMES = {
    "DGP": "base",
    "RegionalDGP": "regional",
    "WageDGP": "wages",
    "TableDGP": "tables",
    "Region": "model",
    "Aggregate": "covariates",
    "Bernoulli": "covariates",
    "Beta": "covariates",
    "Continuous": "covariates",
    "Correlated": "covariates",
    "Dependent": "covariates",
    "Discrete": "covariates",
    "LogNormal": "covariates",
    "Normal": "covariates",
    "Uniform": "covariates",
    "Mixture": "shocks",
    "Shock": "shocks",
    "as_frame": "tables",
}

__all__ = list(_HOMES)
__getattr__, __dir__ = on_first_use(__name__, _HOMES)
