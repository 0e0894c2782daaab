"""How well the matched group tells the sources apart, and what follows when it does not."""

from typing import NamedTuple

import numpy as np

from sdsim.arrays import Floats
from sdsim.errors import EstimationError
from sdsim.fitting.moments import Moments
from sdsim.fitting.weights import SINGULAR
from sdsim.inference.rules import WeightRule

_LARGEST_CONDITION_NUMBER = 1e6
_LEAST_STRENGTH = 2.0
_CLEAR_RISE = 1e-6


class Conditioning(NamedTuple):
    """Of the least curvature of w'Hw along the directions in which the weights can move."""

    number: float
    """The largest eigenvalue of H over that curvature."""
    strength: float
    """That curvature over its bootstrap standard deviation; NaN without draws."""
    centred_number: float = 1.0
    """`number`, with the curves measured from their mean. The outcome's origin cannot move it."""

    @property
    def nearly_singular(self) -> bool:
        return self.centred_number > _LARGEST_CONDITION_NUMBER or self.strength < _LEAST_STRENGTH


def conditioning(moments: Moments, rule: WeightRule) -> Conditioning:
    curvatures, axes = _relative_curvatures(moments.H[0], rule)
    if not curvatures.size:
        return Conditioning(1.0, np.inf)
    if curvatures[0] <= SINGULAR:
        return Conditioning(np.inf, 0.0)
    draws = moments.H @ axes[:, 0] @ axes[:, 0]
    noise = draws[1:].std() if len(draws) > 2 else np.nan
    share, sums = moments.matched_share[0], moments.matched[0, 0, 2:]
    mean = sums.mean() / share
    centred = moments.H[0] - mean * np.add.outer(sums, sums) + mean**2 * share
    return Conditioning(
        float(1 / curvatures[0]),
        float(draws[0] / noise) if noise else np.inf,
        float(np.linalg.eigvalsh(centred)[-1] / draws[0]),
    )


def identified_moves(moments: Moments, weights: Floats, rule: WeightRule) -> Floats:
    """The least and the greatest change of b'w over all the minimisers, from the one given.

    The minimisers differ only along flat directions, on which h, being in the range of H, is flat
    too. So each end is a linear programme.
    """
    curvatures, axes = _relative_curvatures(moments.H[0], rule)
    flat = axes[:, curvatures <= SINGULAR]
    slope = moments.b[0] @ flat
    if slope @ slope <= SINGULAR * (moments.b[0] @ moments.b[0]):
        return np.zeros(2)
    if np.isinf(rule.least_weight):
        return np.array([-np.inf, np.inf])
    if _is_only_minimiser(moments.H[0], moments.h[0], weights, rule):
        return np.zeros(2)

    from scipy.optimize import linprog

    room = weights - rule.least_weight
    low, high = (linprog(sign * slope, -flat, room, bounds=(None, None)) for sign in (1, -1))
    if not (low.success and high.success):
        raise EstimationError("The identified set could not be computed. Drop a redundant source.")
    return np.array([low.fun, -high.fun])


def _is_only_minimiser(H: Floats, h: Floats, weights: Floats, rule: WeightRule) -> bool:
    """Whether the loss rises towards some sources, and curves among the rest.

    That is usual when there are more sources than values of the index, and spares the programmes.
    """
    gradient, scale = H @ weights - h, np.trace(H)
    rises = gradient - gradient @ weights
    if rises.min() < -SINGULAR * scale:
        return False
    level = rises <= _CLEAR_RISE * scale
    directions = rule.directions(int(level.sum()))
    curvatures = np.linalg.eigvalsh(directions.T @ H[np.ix_(level, level)] @ directions)
    return bool((curvatures > SINGULAR * scale).all() and not weights[~level].any())


def _relative_curvatures(H: Floats, rule: WeightRule) -> tuple[Floats, Floats]:
    """In rising order, as shares of H's largest eigenvalue; and their directions, in columns."""
    directions = rule.directions(len(H))
    curvatures, axes = np.linalg.eigh(directions.T @ H @ directions)
    return curvatures / (np.linalg.eigvalsh(H)[-1] or 1.0), directions @ axes
