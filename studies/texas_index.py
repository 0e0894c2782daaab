"""An index for the study `texas`."""

from collections.abc import Mapping

import numpy as np

from dgps.texas import Texas
from sdsim.arrays import Floats


def true_index(x: Mapping[str, Floats], policy: Floats) -> Floats:
    """That of specifications 1 and 3, which all the states share."""
    design = Texas()
    gamma = zip(design.regions()[0].covariates, design.gamma(0), strict=True)
    return sum(coefficient * x[name] for name, coefficient in gamma) - np.log(policy)
