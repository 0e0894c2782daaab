"""The population's best weights: the minimisers over the simplex of ∫_matched (m_0 − m'w)².

Nothing here is shared with the estimator, so that the truth is a check on it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdsim.arrays import Bools, Floats

# Curves whose root-mean-square distance is below this, relative to their range, are the same.
_SAME = 1e-9
# Far from zero, this share of their size counts as range, to allow for rounding.
_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Projection:
    """Integrals are over the whole population's mass, so those of several levels add up."""

    H: Floats
    h: Floats
    a: float
    b: Floats
    weights: Floats
    """The best on the simplex; the stated ones if those are as good as any."""
    true_weights: Floats
    """The stated ones, on the simplex or not, if they fit the matched group; else the best."""
    prediction_range: tuple[float, float]
    """The range of a + b'w over all the best weights."""
    identified: bool
    """Whether H is invertible."""
    fits_matched: bool
    fits_everyone: bool


def project(
    curves: Floats, mass: Floats, matched: Bools, stated: Sequence[float] | None
) -> Projection:
    """`curves` is (K + 1, nodes), with the target first."""
    target, sources = curves[0], curves[1:]
    tolerance = _SAME * (float(np.ptp(curves) + _ROUNDING * np.abs(curves).max()) or 1.0)
    on_matched, on_everyone = _factor(curves, mass * matched), _factor(curves, mass)

    def misfit(factor: Floats, weights: Floats) -> float:
        return float(np.linalg.norm(factor[:, 1:] @ weights - factor[:, 0]))

    true_weights = weights = _best_weights(on_matched)
    if stated is not None:
        given = np.array(stated, dtype=float)
        on_simplex = given.min() >= 0 and abs(given.sum() - 1) < _SAME
        if on_simplex and misfit(on_matched, given) <= misfit(on_matched, weights) + tolerance:
            weights = given
        true_weights = given if misfit(on_matched, given) <= tolerance else weights
    a, b = float(target @ (mass * matched)), sources @ (mass * ~matched)
    low, high = _range_over_minimisers(on_matched[:, 1:], weights, b, tolerance)
    return Projection(
        H=(sources * mass * matched) @ sources.T,
        h=sources @ (target * mass * matched),
        a=a,
        b=b,
        weights=weights,
        true_weights=true_weights,
        prediction_range=(a + low, a + high),
        identified=bool(np.linalg.matrix_rank(on_matched[:, 1:], tolerance) == len(sources)),
        fits_matched=misfit(on_matched, weights) <= tolerance,
        fits_everyone=misfit(on_everyone, _best_weights(on_everyone)) <= tolerance,
    )


def _factor(curves: Floats, mass: Floats) -> Floats:
    """R, with R'R the integral of the curves' products. It keeps the digits that H would lose."""
    return np.asarray(np.linalg.qr((curves * np.sqrt(mass)).T, mode="r"))


def _best_weights(factor: Floats) -> Floats:
    """On the simplex the misfit is ‖Gw‖, and ‖Gu‖² + (Σu − 1)² is least at a multiple of that w."""
    from scipy.optimize import nnls

    gaps = factor[:, 1:] - factor[:, :1]
    sources = gaps.shape[1]
    system = np.vstack([gaps / (np.abs(gaps).max() or 1.0), np.ones(sources)])
    multiple, _ = nnls(system, np.eye(len(system))[-1], maxiter=100 * sources)
    multiple[multiple < 1e-12] = 0
    return multiple / multiple.sum()


def _range_over_minimisers(
    factor: Floats, best: Floats, slope: Floats, tolerance: float
) -> tuple[float, float]:
    """The minimisers are the weights with the same synthetic curve on the matched group."""
    from scipy.optimize import linprog

    _, sizes, directions = np.linalg.svd(factor - factor.mean(axis=1, keepdims=True))
    fixed = np.vstack([directions[: np.sum(sizes > tolerance)], np.ones(len(best))])
    if len(fixed) >= len(best):
        return float(slope @ best), float(slope @ best)
    low, high = (
        sign * linprog(sign * slope, A_eq=fixed, b_eq=fixed @ best, bounds=(0, 1)).fun
        for sign in (1, -1)
    )
    return float(low), float(high)
