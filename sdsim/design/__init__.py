"""The base classes of designs, their building blocks and the population truth."""

from sdsim.design.as_table import as_frame
from sdsim.design.base import DGP
from sdsim.design.covariates import Aggregate, Bernoulli, Continuous, Discrete, Uniform
from sdsim.design.model import Region
from sdsim.design.regional import RegionalDGP
from sdsim.design.shocks import Mixture, Shock
from sdsim.design.wages import WageDGP

__all__ = [
    "DGP",
    "Aggregate",
    "Bernoulli",
    "Continuous",
    "Discrete",
    "Mixture",
    "Region",
    "RegionalDGP",
    "Shock",
    "Uniform",
    "WageDGP",
    "as_frame",
]
