"""How many terms the index test's spline needs for its error to be small beside the noise."""

import numpy as np
from scipy.special import chdtri

from sdsim.arrays import Floats
from sdsim.fitting.levels import Part
from sdsim.fitting.splines import SplineFit

_MOST_TERMS = 36
_FEW_CELLS = 400
SPARE_TERMS = 2
_SIZES_TRIED = 6
_MISFIT_LEVEL = 1e-3
_ROUNDING = 1e-5


def usual_size(index: Floats) -> int:
    """Twice the fourth root of the index's distinct values, and at most a third of them."""
    distinct = max(len(np.unique(own)) for own in index)
    return int(max(min(2 * distinct**0.25, distinct / 3, _MOST_TERMS), 2))


def spline_size(part: Part, index: Floats, policy_terms: Floats) -> int:
    """The usual size, or more if discrete covariates give a few precise cell means that need it.

    Mallows' Cp then chooses, with the covariates and the policy's terms beside the spline, so that
    a failure of the index is not taken for a wiggly curve. If even that spline misses the means,
    they lie on no smooth curve, and further terms would only hide it.
    """
    rows, usual = part.rows, usual_size(index)
    mix = np.sin(1.0 + np.arange(len(index) + 1))[:, None] * np.vstack([index, rows.policy])
    _, first, cell = np.unique(mix.sum(axis=0), return_index=True, return_inverse=True)
    most = int(min(2 * part.size**0.25, len(first) - 2, _MOST_TERMS))
    if len(first) > min(_FEW_CELLS, part.size / 2) or most <= usual:
        return usual
    totals = np.bincount(cell, rows.weights).astype(float)
    means = np.bincount(cell, rows.weights * rows.outcome) / totals
    noise = rows.weights @ (rows.outcome - means[cell]) ** 2 / (part.size - len(first))
    roots = np.sqrt(totals)

    def misfit(terms: int, *beside: Floats) -> tuple[float, int]:
        """The cell means' sum of squared residuals, and the columns that it took."""
        others = np.vstack(beside)[:, first]
        others = others - others.mean(axis=1, keepdims=True)
        others /= np.where(np.ptp(others, axis=1) > 0, np.ptp(others, axis=1), np.inf)[:, None]
        design = (np.vstack([SplineFit(index[:, first], totals, terms).basis, others]) * roots).T
        coefficients, _, rank, _ = np.linalg.lstsq(design, means * roots, rcond=_ROUNDING)
        return float(np.sum((means * roots - design @ coefficients) ** 2)), int(rank)

    def cp(terms: int) -> float:
        squares, rank = misfit(terms, policy_terms, rows.x.T)
        return squares + 2 * noise * rank

    sizes = np.unique(np.geomspace(usual, most, _SIZES_TRIED).round().astype(int)).tolist()
    # Cp tolerates an error as large as the noise, which a test cannot.
    size = min(min(sizes, key=cp) + SPARE_TERMS, most)
    squares, rank = misfit(size, policy_terms)
    left = len(first) - rank
    return usual if left and squares > noise * chdtri(left, _MISFIT_LEVEL) else size
