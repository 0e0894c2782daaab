"""The minimum-wage index x'γ - log v, with γ from Honoré and Powell's pairwise differences."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from sdsim.arrays import Bools, Floats, Ints
from sdsim.data.sample import Rows
from sdsim.errors import EstimationError, InputError
from sdsim.fitting.indices.base import IndexModel
from sdsim.fitting.indices.linear import linear_values
from sdsim.fitting.indices.pair_solver import SINGULAR, ends_of, minimiser, minimisers
from sdsim.fitting.indices.pair_sums import Ends
from sdsim.fitting.missing_wages import lacks_wage

_ROWS_GLANCED_AT = 64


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
        group = _codes(rows.period[used] * within)
        _require_uncensored(rows.region, y, group, len(covariates))

        centred = _centred(np.concatenate([[np.log(policy)], rows.x.T.take(used, axis=1)]), group)
        floor, x = centred[0], centred[1:]
        scale = _spread(rows.region, x, covariates)
        x /= scale[:, None]
        start = _least_squares_start(rows.region, x, y + floor, y > 0, group, covariates)
        ends = ends_of(used, x, floor, y, group)
        gamma = minimiser(ends, rows.weights, start)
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
        return minimisers(self.ends, weights, self.standardised) / self.scale

    def values(self, coefficients: Floats, x: Floats, policy: Floats) -> Floats:
        return linear_values(coefficients, x, -log_minimum_wage(policy))


def log_minimum_wage(policy: Floats) -> Floats:
    if policy.size and policy.min() <= 0:
        raise InputError(
            f"A minimum wage must be positive, but a policy is {policy.min():g}. "
            "Correct it, or choose an index model that does not take the policy's logarithm."
        )
    return np.log(policy)


def _codes(period: Ints) -> Ints:
    """0, 1, ... for the periods in order."""
    changes = np.flatnonzero(period[1:] != period[:-1])
    return np.unique(np.append(period[:1], period[changes + 1])).searchsorted(period)


def _centred(columns: Floats, group: Ints) -> Floats:
    """(columns, rows) less their group's mean. Pairs see no change, and sums keep their digits."""
    sizes = np.maximum(np.bincount(group), 1)
    # Going by way of one of the group's own values leaves a constant column exactly zero.
    anchors = np.zeros(len(sizes), int)
    anchors[group] = np.arange(len(group))
    centred = columns - columns[:, anchors].take(group, axis=1)
    for column in centred:
        column -= (np.bincount(group, column) / sizes)[group]
    return centred


def _require_uncensored(region: str, y: Floats, group: Ints, covariates: int) -> None:
    uncensored = group[y > 0]
    needed = covariates + max(int(np.count_nonzero(np.bincount(uncensored))), 1)
    if len(uncensored) < needed:
        raise EstimationError(
            f"Region {region!r} has too few uncensored rows: {len(uncensored)} distinct rows are "
            f"employed above the minimum wage, and the index needs at least {needed}. Check that "
            "wage and policy are in the same units, use fewer covariates, or drop the region."
        )


def _refuse_aggregates(rows: Rows, covariates: tuple[str, ...]) -> None:
    x, period = rows.x[:_ROWS_GLANCED_AT], rows.period[:_ROWS_GLANCED_AT]
    if (x[1:] != x[:-1])[period[1:] == period[:-1]].any(axis=0).all():
        return
    _, first, period = np.unique(rows.period, return_index=True, return_inverse=True)
    for name, column in zip(covariates, rows.x.T, strict=True):
        if np.ptp(column[first]) > 0 and np.array_equal(column, column[first][period]):
            raise InputError(
                f"In region {rows.region!r} the covariate {name!r} is constant within each period, "
                "so it cancels from the pairs. Drop it, or pair rows across periods (the index "
                'option pairs = "across-periods").'
            )


def _spread(region: str, x: Floats, covariates: tuple[str, ...]) -> Floats:
    spread = np.sqrt(np.einsum("ij,ij->i", x, x) / x.shape[1])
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
    seen = _centred(x.compress(uncensored, axis=1), group[uncensored])
    gram = seen @ seen.T
    if not _dependent(gram):
        return np.linalg.solve(gram, seen @ log_wage[uncensored]).astype(float)
    if collinear := _dependent(x @ x.T):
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
    if values[0] > SINGULAR * max(values[-1], 1.0):
        return []
    return np.flatnonzero(np.abs(vectors[:, 0]) > 1e-4).tolist()
