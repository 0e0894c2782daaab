"""The minimum of the Honoré–Powell loss, in the sample and in its bootstrap draws."""

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.fitting.indices.pair_sums import Ends, newton_steps

SINGULAR = 1e-11

# Steps are measured on standardised covariates, so in log points of the index.
_SAMPLE_TOLERANCE = 1e-9
# About the largest error of a draw. Most are over ten times smaller.
_DRAW_TOLERANCE = 1e-5
_MOST_FULL_STEPS = 8
_MOST_NEWTON_STEPS = 100
_MOST_HALVINGS = 50


def ends_of(row: Ints, x: Floats, floor: Floats, y: Floats, group: Ints) -> Ends:
    """From (covariates, rows) x, the log minimum wage and the log wage above it."""
    uncensored = np.flatnonzero(y > 0)
    owner = np.concatenate([np.arange(len(y)), uncensored])
    by_group = np.argsort(group[owner], kind="stable")
    owner, is_second = owner[by_group], by_group >= len(y)
    length = y[owner] * is_second
    changes = np.where(is_second, -1.0, y[owner] > 0)
    return Ends.of(
        np.concatenate([[0], np.cumsum(np.bincount(group[owner]))]),
        row[owner].astype(np.uint32),
        np.concatenate([[floor[owner] + length], x.take(owner, axis=1)]),
        np.array([~is_second, changes, length]),
    )


def minimiser(ends: Ends, weights: Floats, start: Floats) -> Floats | None:
    """γ by full Newton steps or, if they do not settle at a clear minimum, by safeguarded ones."""
    steps = newton_steps(ends, weights[None], start, False, _MOST_FULL_STEPS, _SAMPLE_TOLERANCE)
    if len(start) and np.isfinite(steps.gamma).all():
        values = np.linalg.eigvalsh(steps.hessian).astype(float)
        if values[0] > _least_curvature(values, weights):
            return steps.gamma[0]
    return _safeguarded(ends, weights, start)


def minimisers(ends: Ends, weights: Floats, start: Floats) -> Floats:
    """γ for each row of `weights`, from ends in their order at `start`. NaN if not identified."""
    draws = newton_steps(ends, weights, start, True, _MOST_FULL_STEPS, _DRAW_TOLERANCE).gamma
    for draw in np.flatnonzero(np.isnan(draws).any(axis=1)):
        if (gamma := _safeguarded(ends, weights[draw], start)) is not None:
            draws[draw] = gamma
    return draws


def _least_curvature(eigenvalues: Floats, weights: Floats) -> float:
    return float(SINGULAR * max(eigenvalues[-1], weights.max() ** 2))


def _safeguarded(ends: Ends, weights: Floats, start: Floats) -> Floats | None:
    """γ by Newton steps that are halved where they overshoot; None if it is not identified."""
    if not len(start):
        return start

    def derivatives(gamma: Floats) -> tuple[Floats, Floats]:
        return newton_steps(ends, weights[None], gamma, False, 1, 0.0)[1:]

    gamma, (slope, hessian) = start, derivatives(start)
    for _ in range(_MOST_NEWTON_STEPS):
        if np.isnan(slope).any():
            return None
        values, vectors = np.linalg.eigh(hessian)
        least = _least_curvature(values, weights)
        step = -vectors @ (vectors.T @ slope / np.maximum(values, least))
        if np.linalg.norm(step) < _SAMPLE_TOLERANCE:
            return gamma + step if values[0] > least else None
        # The loss is convex, so its slope along the step shows when the step has gone too far.
        descent = slope @ step
        for halvings in range(_MOST_HALVINGS):
            trial = gamma + step / 2**halvings
            slope, hessian = derivatives(trial)
            if slope @ step <= -0.25 * descent:
                break
        gamma = trial
    return None
