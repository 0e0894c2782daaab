"""The directions of D indices that minimise the profiled loss, for a sample and its draws."""

from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from sdsim.arrays import Floats
from sdsim.fitting.indices.descent import descend, gather, refit_draws
from sdsim.fitting.indices.series_link import Series, profiled_loss

_OTHER_STARTS = 2
# A dummy's coefficient can grow until its groups lie apart on the index, where a link that turns
# fits each alone about as well as the truth does. So the lowest loss is often spurious, and the
# minimum next to the linear regression stands while it explains this share of what the best does.
_NEARLY_AS_MUCH = 0.75
_MOST_ROUNDS = 20
_SETTLED = 1e-5
_DIFFERENCE = 1e-4
_LEAST_CURVATURE = 1e-7


class Directions:
    """Searches on construction. Each block of features is whitened, and the outcome standardised.

    `gamma` has unit length in each block. `is_strict_minimum` is False when the loss is flat there.
    """

    def __init__(
        self, blocks: list[Floats], outcome: Floats, weights: Floats, series: Series
    ) -> None:
        self.checked_features = np.ascontiguousarray(np.hstack(blocks).T)
        self._outcome, self._series = outcome, series
        self._starts = np.cumsum([0] + [block.shape[1] for block in blocks])
        self._blocks = [slice(*ends) for ends in pairwise(self._starts)]
        self._sample = gather(self.checked_features, outcome, weights)
        regression, *others = self._guesses()
        others.sort(key=self._explained, reverse=True)
        minima = [self._follow(guess) for guess in (regression, *others[:_OTHER_STARTS])]
        explained = [self._explained(gamma) for gamma, _, _ in minima]
        best = 0 if explained[0] >= _NEARLY_AS_MUCH * max(explained) else np.argmax(explained)
        self.gamma, self._inverse, self.is_strict_minimum = minima[best]

    def refit(self, weights: Floats) -> Floats:
        """(draws, rows) -> (draws, q), of unit length and on the same side as `gamma`."""
        weights = np.ascontiguousarray(weights, dtype=float)
        problem = (self.checked_features, self._outcome, weights, self._starts, self._series)
        return self._unit(refit_draws(self.gamma, self._inverse, *problem))

    def _guesses(self) -> list[Floats]:
        """Linear regression, which suits a monotone link, and directions for links that turn."""
        features, _, roots, outcome = self._sample
        scaled = features * roots
        slopes = np.linalg.lstsq(scaled.T, outcome)[0]
        bend = (scaled * (outcome - slopes @ scaled)) @ features.T
        guesses = [np.where(slopes == 0, np.finfo(float).eps, slopes)]
        for block in self._blocks:
            principal = np.linalg.eigh(bend[block, block])[1].T
            for direction in (principal[0], principal[-1], *np.eye(len(principal))):
                guess = guesses[0].copy()
                guess[block] = direction
                guesses.append(guess)
        return [self._unit(guess) for guess in guesses]

    def _follow(self, gamma: Floats) -> tuple[Floats, Floats, bool]:
        """Descend until a fresh Hessian no longer moves γ."""
        for _ in range(_MOST_ROUNDS):
            inverse, is_convex = self._inverse_hessian(gamma)
            moved = gamma.copy()
            converged = descend(moved, inverse, self._sample, self._starts, self._series)
            gamma, previous = self._unit(moved), gamma
            if converged and np.linalg.norm(gamma - previous) < _SETTLED:
                return gamma, inverse, is_convex
        return gamma, inverse, False

    def _inverse_hessian(self, gamma: Floats) -> tuple[Floats, bool]:
        """Along the directions that turn an index, made positive; and whether it was so."""
        turns = block_diag(
            *(np.linalg.svd(gamma[None, block])[2][1:] for block in self._blocks)
        ).reshape(-1, len(gamma))
        gradient = self._evaluate(gamma)[1]
        changes = [self._evaluate(gamma + _DIFFERENCE * turn)[1] - gradient for turn in turns]
        hessian = np.reshape(changes, turns.shape) @ turns.T / _DIFFERENCE
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        axes = turns.T @ axes
        inverse = (axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)) @ axes.T
        return inverse, bool(np.all(curvatures > _LEAST_CURVATURE))

    def _explained(self, gamma: Floats) -> float:
        """The share of the outcome's variance."""
        return 1 - self._evaluate(gamma)[0]

    def _evaluate(self, gamma: Floats) -> tuple[float, Floats]:
        gradient = np.empty(len(gamma))
        return profiled_loss(gamma, self._sample, self._starts, self._series, gradient), gradient

    def _unit(self, gamma: Floats) -> Floats:
        parts = [gamma[..., block] for block in self._blocks]
        return np.concatenate([p / np.linalg.norm(p, axis=-1, keepdims=True) for p in parts], -1)
