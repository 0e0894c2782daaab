"""The directions of D indices that minimise the profiled loss, for a sample and its draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sdsim.arrays import Floats, Ints
from sdsim.fitting.indices.descent import descend, gather, refit_draws
from sdsim.fitting.indices.series_link import RIDGE, Draw, Series, fitted_link, profiled_loss
from sdsim.fitting.smoothers.smoothing_spline import Basis, SmoothFit, has_many_values

_OTHER_STARTS = 2
# A dummy's coefficient can grow until its groups lie apart on the index, where a link that turns
# fits each alone about as well as the truth does. So the lowest loss is often spurious, and the
# minimum next to the linear regression stands while it explains this share of what the best does.
_NEARLY_AS_MUCH = 0.75
_MOST_ROUNDS = 20
_SETTLED = 1e-5
_DIFFERENCE = 1e-4
_LEAST_CURVATURE = 1e-7


class Directions(NamedTuple):
    """A minimum of the loss. `gamma` has unit length in each block of features."""

    loss: "Loss"
    gamma: Floats
    inverse_hessian: Floats
    is_strict_minimum: bool
    """False when the loss is flat there."""

    def refit(self, weights: Floats) -> Floats:
        """(draws, rows) -> (draws, q), of unit length and on the same side as `gamma`."""
        loss, weights = self.loss, np.ascontiguousarray(weights, dtype=float)
        problem = loss.features, loss.outcome, weights, loss.starts, loss.series
        return loss.unit(refit_draws(self.gamma, self.inverse_hessian, *problem))


def robust_directions(plain: "Loss", links: Sequence[Series], rows: float) -> Directions:
    """The minimum when the data choose the link, and whether to fit the outcome or its ranks.

    A few huge outcomes can turn an index toward themselves, and so can a link that is too supple.
    If the index decides the outcome's whole distribution, the ranks have the same index, so they
    are fitted where it explains more of them. Schwarz's criterion chooses among the `links`. It
    also drops the ranks if the outcome itself asks for another direction.
    """
    losses = [plain, plain.of_ranks()] if len(np.unique(plain.outcome)) > 2 else [plain]
    starts = [loss.unit(loss.regression()) for loss in losses]
    losses = [loss.best_link(at, links, rows) for loss, at in zip(losses, starts, strict=True)]
    best = np.argmin([loss.at(start) for loss, start in zip(losses, starts, strict=True)])
    found = _with_best_link(losses[best], links, rows)
    if best:
        own = plain.best_link(found.gamma, links, rows)
        gain = own.at(found.gamma) / own.at(own.follow(found.gamma).gamma)
        if rows * np.log(gain) > (len(plain.features) - len(plain.blocks)) * np.log(rows):
            found = _with_best_link(own, links, rows)
    if not found.is_strict_minimum:
        return plain.search()
    if not _spline_fits_better(found, rows):
        return found
    # The series may have led to a spurious minimum, so the search begins again.
    starts = [found.gamma, *found.loss.starting_points()]
    mended = [_with_spline_link(found.loss, start, rows) for start in starts]
    strict = [each for each in mended if each.is_strict_minimum]
    return min(strict, key=lambda each: each.loss.at(each.gamma), default=found)


def _spline_fits_better(found: Directions, rows: float) -> bool:
    """By Schwarz's criterion. With a nearly exact outcome, no series follows a steep link."""
    loss = found.loss
    index = np.array([found.gamma[block] @ loss.features[block] for block in loss.blocks])
    if not has_many_values(index):
        return False
    link = Basis.of(index[0], loss.shares).fit(loss.outcome, rows)
    gain = rows * np.log(loss.at(found.gamma) / (loss.shares @ link.residuals**2 + RIDGE))
    return bool(gain > max(link.freedom - len(loss.series.powers), 1) * np.log(rows))


def _with_spline_link(loss: "Loss", gamma: Floats, rows: float) -> Directions:
    """The index turns to make up for the series' misfit, so Gauss–Newton steps turn it back.

    The draws are then refitted to an outcome from which that misfit is taken out.
    """
    roots = np.sqrt(loss.shares)

    def link_at(gamma: Floats) -> SmoothFit:
        return Basis.of(gamma @ loss.features, loss.shares).fit(loss.outcome, rows)

    link, damping = link_at(gamma), 1.0
    for _ in range(_MOST_ROUNDS):
        turns = np.linalg.svd(gamma[None])[2][1:]
        moves = link.slopes * np.array([link.residuals_of(each) for each in turns @ loss.features])
        step = damping * np.linalg.lstsq((moves * roots).T, link.residuals * roots)[0] @ turns
        trial = link_at(moved := loss.unit(gamma + step))
        if loss.shares @ (trial.residuals**2 - link.residuals**2) < 0:
            gamma, link, damping = moved, trial, min(2 * damping, 1.0)
        else:
            damping /= 2
        if np.linalg.norm(step) < _DIFFERENCE:
            break
    series = fitted_link(gamma @ loss.features, loss.outcome, loss.shares, loss.series)
    return loss.of_outcome(series + link.residuals).follow(gamma)


def _with_best_link(loss: "Loss", links: Sequence[Series], rows: float) -> Directions:
    """A better direction may call for another link than the first guess did."""
    found = loss.search()
    other = loss.best_link(found.gamma, links, rows)
    if other.series is loss.series:
        return found
    return again if (again := other.follow(found.gamma)).is_strict_minimum else found


@dataclass(frozen=True, eq=False)
class Loss:
    """The share of the outcome's variance that the indices leave unexplained."""

    features: Floats
    """(q, rows). Each index's block is whitened."""
    starts: Ints
    """Where each block begins, and the last ends."""
    outcome: Floats
    """Standardised."""
    shares: Floats
    series: Series
    sample: Draw

    @classmethod
    def of(cls, blocks: Sequence[Floats], y: Floats, shares: Floats, series: Series) -> "Loss":
        features, centred = np.ascontiguousarray(np.hstack(blocks).T), y - shares @ y
        starts = np.cumsum([0] + [block.shape[1] for block in blocks])
        outcome = centred / np.sqrt(shares @ centred**2)
        return cls(features, starts, outcome, shares, series, gather(features, outcome, shares))

    def of_ranks(self) -> "Loss":
        which = np.unique(self.outcome, return_inverse=True)[1]
        mass = np.bincount(which, self.shares)
        return self.of_outcome((mass.cumsum() - mass / 2)[which])

    def of_outcome(self, outcome: Floats) -> "Loss":
        blocks = [self.features[block].T for block in self.blocks]
        return Loss.of(blocks, outcome, self.shares, self.series)

    @property
    def blocks(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.starts)]

    def at(self, gamma: Floats) -> float:
        return self._with_gradient(gamma)[0]

    def best_link(self, gamma: Floats, links: Sequence[Series], rows: float) -> "Loss":
        def schwarz(loss: Loss) -> float:
            return rows * np.log(loss.at(gamma)) + len(loss.series.powers) * np.log(rows)

        return min((replace(self, series=series) for series in links), key=schwarz)

    def search(self) -> Directions:
        minima = [self.follow(guess) for guess in self.starting_points()]
        explained = [1 - self.at(found.gamma) for found in minima]
        best = 0 if explained[0] >= _NEARLY_AS_MUCH * max(explained) else np.argmax(explained)
        return minima[best]

    def follow(self, gamma: Floats) -> Directions:
        """Descend until a fresh Hessian no longer moves γ."""
        for _ in range(_MOST_ROUNDS):
            inverse, is_convex = self._inverse_hessian(gamma)
            moved = gamma.copy()
            converged = descend(moved, inverse, self.sample, self.starts, self.series)
            gamma, previous = self.unit(moved), gamma
            if converged and np.linalg.norm(gamma - previous) < _SETTLED:
                return Directions(self, gamma, inverse, is_convex)
        return Directions(self, gamma, inverse, False)

    def regression(self) -> Floats:
        features, _, roots, outcome = self.sample
        slopes = np.linalg.lstsq((features * roots).T, outcome)[0]
        return np.where(slopes == 0, np.finfo(float).eps, slopes)

    def unit(self, gamma: Floats) -> Floats:
        parts = [gamma[..., block] for block in self.blocks]
        return np.concatenate([p / np.linalg.norm(p, axis=-1, keepdims=True) for p in parts], -1)

    def starting_points(self) -> list[Floats]:
        """Linear regression, which suits a monotone link, and the best for links that turn."""
        features, _, roots, outcome = self.sample
        scaled, guesses = features * roots, [self.regression()]
        bend = (scaled * (outcome - guesses[0] @ scaled)) @ features.T
        for block in self.blocks:
            principal = np.linalg.eigh(bend[block, block])[1].T
            for direction in (principal[0], principal[-1], *np.eye(len(principal))):
                guess = guesses[0].copy()
                guess[block] = direction
                guesses.append(guess)
        regression, *others = map(self.unit, guesses)
        return [regression, *sorted(others, key=self.at)[:_OTHER_STARTS]]

    def _inverse_hessian(self, gamma: Floats) -> tuple[Floats, bool]:
        """Along the directions that turn an index, made positive; and whether it was so."""
        turns = block_diag(
            *(np.linalg.svd(gamma[None, block])[2][1:] for block in self.blocks)
        ).reshape(-1, len(gamma))
        gradient = self._with_gradient(gamma)[1]
        changes = [self._with_gradient(gamma + _DIFFERENCE * turn)[1] - gradient for turn in turns]
        hessian = np.reshape(changes, turns.shape) @ turns.T / _DIFFERENCE
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        axes = turns.T @ axes
        inverse = (axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)) @ axes.T
        return inverse, bool(np.all(curvatures > _LEAST_CURVATURE))

    def _with_gradient(self, gamma: Floats) -> tuple[float, Floats]:
        gradient = np.empty(len(gamma))
        return profiled_loss(gamma, self.sample, self.starts, self.series, gradient), gradient
