"""The minimum-wage index x'γ - log v, with γ from Honoré and Powell's pairwise differences."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from sdsim.arrays import Bools, Floats, Ints
from sdsim.data.sample import Rows
from sdsim.errors import EstimationError, InputError
from sdsim.fitting.indices.base import IndexModel
from sdsim.fitting.indices.linear import linear_values
from sdsim.fitting.indices.pair_sums import Ends, newton_steps
from sdsim.fitting.missing_wages import lacks_wage

# Steps are measured on standardised covariates, so in log points of the index.
_SAMPLE_TOLERANCE = 1e-9
# This bounds a draw's error. Most are some thirty times smaller.
_DRAW_TOLERANCE = 1e-5
_MOST_FULL_STEPS = 8
_MOST_NEWTON_STEPS = 100
_MOST_HALVINGS = 50
_SINGULAR = 1e-11


class HonorePowell(IndexModel):
    """γ minimises a convex loss over pairs of rows of y = max(log wage - log v, 0).

    Rows with outcome 0 are censored. Other rows with no wage are left out of this step alone.
    """

    kind: ClassVar[str] = "minimum-wage"

    pairs: Literal["within-periods", "across-periods"] = "within-periods"
    """Pairs across periods identify a covariate that is constant within each period."""

    def check(self, rows: Rows, covariates: tuple[str, ...]) -> None:
        if rows.wage is None:
            raise InputError(
                "The minimum-wage index needs wages, and these data have none. "
                "Name the wage column, or choose an index model that needs no wage."
            )
        log_minimum_wage(rows.policy)
        if self.pairs == "within-periods":
            _refuse_aggregates(rows, covariates)

    def check_policy(self, policy: float) -> None:
        log_minimum_wage(np.array([policy]))

    def rows_left_out(self, rows: Rows) -> Bools:
        return lacks_wage(rows)

    def fit(self, rows: Rows, covariates: tuple[str, ...]) -> "FittedHonorePowell":
        assert rows.wage is not None
        used = np.flatnonzero(~self.rows_left_out(rows))
        policy = rows.policy[used]
        wage = np.where(rows.outcome[used] == 0, 0.0, rows.wage[used])
        y = np.log(np.maximum(wage / policy, 1.0))
        within = self.pairs == "within-periods"
        group = np.unique(rows.period[used] * within, return_inverse=True)[1]
        _require_uncensored(rows.region, y, group, len(covariates))

        x, floor = _centred(rows.x[used], group), _centred(np.log(policy)[:, None], group)[:, 0]
        scale = _spread(rows.region, x, covariates)
        x /= scale
        start = _least_squares_start(rows.region, x, y + floor, y > 0, group, covariates)
        ends = _ends(used, x, floor, y, group)
        weights = rows.weights[None]
        (near,) = newton_steps(
            ends, weights, start, False, _MOST_FULL_STEPS, _SAMPLE_TOLERANCE
        ).gamma
        gamma = _safeguarded(ends, rows.weights, start if np.isnan(near).any() else near)
        if gamma is None:
            raise EstimationError(
                f"In region {rows.region!r} the wages do not determine the index: too few pairs "
                "of rows overlap. Use fewer covariates or more rows."
            )
        return FittedHonorePowell(covariates, scale, gamma, ends.sorted_at(gamma))


@dataclass(frozen=True, eq=False)
class FittedHonorePowell:
    names: tuple[str, ...]
    scale: Floats
    standardised: Floats
    """γ on covariates divided by `scale`, like all below."""
    ends: Ends
    """In their order at γ, from which every draw starts."""

    @property
    def coefficients(self) -> Floats:
        return self.standardised / self.scale

    def refit(self, weights: Floats) -> Floats:
        start = self.standardised
        draws = newton_steps(
            self.ends, weights, start, True, _MOST_FULL_STEPS, _DRAW_TOLERANCE
        ).gamma
        for draw in np.flatnonzero(np.isnan(draws).any(axis=1)):
            if (gamma := _safeguarded(self.ends, weights[draw], start)) is not None:
                draws[draw] = gamma
        return draws / self.scale

    def values(self, coefficients: Floats, x: Floats, policy: Floats) -> Floats:
        return linear_values(coefficients, x, -log_minimum_wage(policy))


def log_minimum_wage(policy: Floats) -> Floats:
    if policy.size and policy.min() <= 0:
        raise InputError(
            f"A minimum wage must be positive, but a policy is {policy.min():g}. "
            "Correct it, or choose an index model that does not take the policy's logarithm."
        )
    return np.log(policy)


def _centred(columns: Floats, group: Ints) -> Floats:
    """Columns less their group's mean. Pairs see no change, and the sums keep their digits."""
    sizes = np.maximum(np.bincount(group), 1)
    # Going by way of one of the group's own values leaves a constant column exactly zero.
    anchors = np.zeros((len(sizes), columns.shape[1]))
    anchors[group] = columns
    centred = columns - anchors[group]
    for column in centred.T:
        column -= (np.bincount(group, column) / sizes)[group]
    return centred


def _require_uncensored(region: str, y: Floats, group: Ints, covariates: int) -> None:
    uncensored = group[y > 0]
    needed = covariates + max(len(np.unique(uncensored)), 1)
    if len(uncensored) < needed:
        raise EstimationError(
            f"Region {region!r} has too few uncensored rows: {len(uncensored)} distinct rows are "
            f"employed above the minimum wage, and the index needs at least {needed}. Check that "
            "wage and policy are in the same units, use fewer covariates, or drop the region."
        )


def _refuse_aggregates(rows: Rows, covariates: tuple[str, ...]) -> None:
    _, first, period = np.unique(rows.period, return_index=True, return_inverse=True)
    for name, column in zip(covariates, rows.x.T, strict=True):
        if np.ptp(column[first]) > 0 and np.array_equal(column, column[first][period]):
            raise InputError(
                f"In region {rows.region!r} the covariate {name!r} is constant within each period, "
                "so it cancels from the pairs. Drop it, or pair rows across periods (the index "
                'option pairs = "across-periods").'
            )


def _spread(region: str, x: Floats, covariates: tuple[str, ...]) -> Floats:
    spread = np.sqrt(np.einsum("ij,ij->j", x, x) / len(x))
    for name, own in zip(covariates, spread, strict=True):
        if own == 0:
            raise EstimationError(
                f"In region {region!r} the covariate {name!r} does not vary between the rows that "
                "are paired. Drop it, or the region."
            )
    return spread


def _least_squares_start(
    region: str, x: Floats, log_wage: Floats, uncensored: Bools, group: Ints, names: tuple[str, ...]
) -> Floats:
    """Least squares on the uncensored rows: biased, but a start at which intervals overlap."""
    if not names:
        return np.zeros(0)
    seen = _centred(x[uncensored], group[uncensored])
    gram = seen.T @ seen
    if not _dependent(gram):
        return np.linalg.solve(gram, seen.T @ log_wage[uncensored]).astype(float)
    if collinear := _dependent(x.T @ x):
        listed = ", ".join(repr(names[column]) for column in collinear)
        raise EstimationError(
            f"In region {region!r} the covariates {listed} are collinear (with each other and the "
            "periods). Drop one of them."
        )
    listed = ", ".join(repr(names[column]) for column in _dependent(gram))
    raise EstimationError(
        f"Region {region!r} has too few uncensored rows to estimate the effect of {listed}: it has "
        "no variation of its own among the rows employed above the minimum wage. Drop that "
        "covariate, or the region."
    )


def _dependent(gram: Floats) -> list[int]:
    """The columns that take part in an exact linear relation."""
    values, vectors = np.linalg.eigh(gram)
    if values[0] > _SINGULAR * max(values[-1], 1.0):
        return []
    return np.flatnonzero(np.abs(vectors[:, 0]) > 1e-4).tolist()


def _ends(row: Ints, x: Floats, floor: Floats, y: Floats, group: Ints) -> Ends:
    uncensored = np.flatnonzero(y > 0)
    owner = np.concatenate([np.arange(len(y)), uncensored])
    by_group = np.argsort(group[owner], kind="stable")
    owner, is_second = owner[by_group], by_group >= len(y)
    length = y[owner] * is_second
    changes = np.where(is_second, -1.0, y[owner] > 0)
    return Ends.of(
        np.concatenate([[0], np.cumsum(np.bincount(group[owner]))]),
        row[owner].astype(np.uint32),
        np.concatenate([[floor[owner] + length], x.T.take(owner, axis=1)]),
        np.array([~is_second, changes, length]),
    )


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
        least = _SINGULAR * max(values[-1], weights.max() ** 2)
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
