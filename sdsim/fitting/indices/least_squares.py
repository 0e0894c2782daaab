"""Indices features'γ with an unknown link, by semiparametric least squares.

γ minimises Σ w (Y − m(features'γ))² jointly with the link m (Ichimura's criterion, and Ichimura
and Lee's for several indices). The link absorbs each index's location, scale and sign.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import ClassVar

import numpy as np
from pydantic import Field
from scipy.linalg import block_diag, solve_triangular

from sdsim.arrays import Floats
from sdsim.data.names import in_a_sentence
from sdsim.data.sample import Rows
from sdsim.errors import EstimationError, InputError, suggest
from sdsim.fitting.indices.base import FittedIndex, IndexModel
from sdsim.fitting.indices.directions import Directions, Loss, robust_directions
from sdsim.fitting.indices.linear import linear_values
from sdsim.fitting.indices.series_link import Series, power_series

Columns = Mapping[str, Floats]
"""Arrays with one entry a row, by name."""
Features = Callable[[Floats, Floats], Sequence[Columns]]
"""Each index's features, from the covariates and the policy."""

_MOST_DISCRETE_VALUES = 10
_COLLINEAR = 1e-7


class Covariates(dict[str, Floats]):
    """The columns of `x` by name, read-only. An unknown name is an `InputError`."""

    def __init__(self, names: Sequence[str], x: Floats) -> None:
        columns = x.T.view()
        columns.flags.writeable = False
        super().__init__(zip(names, columns, strict=True))

    def __missing__(self, name: str) -> Floats:
        raise InputError(
            f"The index uses {name!r}, which is not a covariate. {suggest(str(name), self)}"
        )


class FeatureIndex(IndexModel):
    """An index that is linear in known features of the covariates and the policy."""

    degree: int | None = Field(default=None, ge=1, le=12)
    """The degree of the series that approximates the link. By default it grows with the number of
    distinct rows."""

    neutral_policy: ClassVar[float | None] = None
    """The policy from which `policy_strength` is measured. By default it is the lowest in the
    data."""

    @abstractmethod
    def features(self, x: Columns, policy: Floats) -> Sequence[Columns]:
        """Each index's features. The first continuous one that is its own has coefficient 1."""

    def check(self, rows: Rows, covariates: tuple[str, ...]) -> None:
        self.checked_features(covariates, rows.x, rows.policy)

    def fit(self, rows: Rows, covariates: tuple[str, ...]) -> FittedIndex:
        return self.fit_features(rows, covariates, partial(self.checked_features, covariates))

    def fit_features(
        self,
        rows: Rows,
        covariates: tuple[str, ...],
        features: Features,
        robust_rows: float | None = None,
    ) -> FittedIndex:
        """With `robust_rows`, the rows' effective number, this is `index_fit = "robust"`."""
        indices, region = features(rows.x, rows.policy), in_a_sentence(rows.region)
        if len(rows) == 0 or np.ptp(rows.outcome) == 0:
            raise EstimationError(
                f"The outcome does not vary in {region}, so its index cannot be estimated. "
                "Give that region more rows, or leave it out."
            )
        shares = rows.weights / rows.weights.sum()
        blocks, maps = zip(*(_whiten(index, shares, region) for index in indices), strict=True)
        everything = _matrix(*indices)
        distinct = _distinct_rows(everything)
        degree = self.degree or ceil(distinct ** (1 / (4 + len(indices))))
        series = power_series(len(indices), degree)
        free = everything.shape[1] - len(indices)
        if free and distinct < (needed := len(series.powers) + free):
            raise EstimationError(
                f"The index's features take only {distinct} distinct values in {region}, and "
                f"a link of degree {degree} with {free} free coefficients needs {needed}. Add a "
                "covariate with more values, lower `degree`, or give a known index."
            )
        loss = Loss.of(blocks, rows.outcome, shares, series)
        if robust_rows is None or not free:
            directions = loss.search()
        else:
            links = [series] if self.degree else _links_around(degree, len(indices), distinct, free)
            directions = robust_directions(loss, links, robust_rows)
        if not directions.is_strict_minimum:
            raise EstimationError(
                f"The data of {region} do not pin down the index's coefficients: many fit "
                "equally well. Use fewer features, add a continuous one, or give a known index."
            )
        gamma = block_diag(*maps) @ directions.gamma
        anchors = _anchor_positions(indices, gamma, region)
        scales = np.repeat(gamma[anchors], [len(index) for index in indices])
        return _Fitted(
            _coefficient_names(indices),
            gamma / scales,
            features,
            directions,
            block_diag(*maps) / scales[:, None],
        )

    def checked_features(
        self, names: tuple[str, ...], x: Floats, policy: Floats
    ) -> Sequence[Columns]:
        with np.errstate(all="ignore"):
            indices = self.features(Covariates(names, x), policy)
        return [
            {
                name: _as_column(f"feature {name!r}", values, policy)
                for name, values in index.items()
            }
            for index in indices
        ]


@dataclass(frozen=True, eq=False)
class _Fitted:
    names: tuple[str, ...]
    coefficients: Floats
    features: Features
    directions: Directions
    to_coefficients: Floats

    def refit(self, weights: Floats) -> Floats:
        # A draw keeps the sample's spread and sign of the index rather than its unit coefficient,
        # so the bandwidth keeps its meaning however weak that one feature is.
        directions = self.directions.refit(weights)
        offset = np.zeros(len(self.names))
        return linear_values(directions, self.to_coefficients, offset)[:, 0]

    def values(self, coefficients: Floats, x: Floats, policy: Floats) -> Floats:
        indices = self.features(x, policy)
        # Each index takes all the features, with zeros for the others' coefficients.
        is_own = np.repeat(np.eye(len(indices)), [len(index) for index in indices], axis=1)
        spread_out = (coefficients[:, None] * is_own).reshape(-1, len(self.names))
        values = linear_values(spread_out, _matrix(*indices), np.zeros(len(policy)))
        return values.reshape(len(coefficients), len(indices), len(policy))


def _as_column(what: str, values: object, policy: Floats) -> Floats:
    """One finite number a row, or an error that says which part of the index is at fault."""
    try:
        column = np.asarray(values, dtype=float)
        column = column if column.shape == policy.shape else np.broadcast_to(column, policy.shape)
    except (TypeError, ValueError):
        found = f"shape {values.shape}" if hasattr(values, "shape") else type(values).__name__
        raise InputError(
            f"The index's {what} must be {len(policy)} numbers, one a row, not {found}."
        ) from None
    if (bad := ~np.isfinite(column)).any():
        raise InputError(
            f"The index's {what} is not finite in {bad.sum()} of {len(bad)} rows, first at the "
            f"policy {policy[bad][0]:g}. Check that the policy and covariates are in its domain."
        )
    return column


def _matrix(*indices: Columns) -> Floats:
    return np.array([values for index in indices for values in index.values()]).T


def _links_around(degree: int, dimensions: int, distinct: int, free: int) -> list[Series]:
    """From the least degree that can turn to twice the usual, while half the rows are to spare."""
    links = {each: power_series(dimensions, each) for each in range(2, 2 * degree + 1)}
    return [
        series
        for each, series in links.items()
        if each <= degree or 2 * (len(series.powers) + free) <= distinct
    ]


def _distinct_rows(features: Floats) -> int:
    """Counted on one irregular combination of the columns, which is quicker than sorting rows."""
    mix = np.sin(1.0 + np.arange(features.shape[1])) / np.ptp(features, axis=0)
    return len(np.unique(linear_values(mix[None], features, np.zeros(len(features)))))


def _whiten(index: Columns, shares: Floats, region: str) -> tuple[Floats, Floats]:
    """Features with mean 0 and unit covariance, and the map from their coefficients to γ."""
    names, features = list(index), _matrix(index)
    centred = features - shares @ features
    for name, width in zip(names, np.ptp(features, axis=0), strict=True):
        if width == 0:
            raise EstimationError(
                f"{name!r} never varies in the rows that fit {region}'s index, so its coefficient "
                "cannot be estimated. Add rows where it differs (for a policy, other periods), or "
                "use an index without that coefficient."
            )
    spreads = np.sqrt(shares @ centred**2)
    triangle = np.asarray(np.linalg.qr(centred * np.sqrt(shares)[:, None] / spreads, mode="r"))
    for j, name in enumerate(names):
        if j >= len(triangle) or abs(triangle[j, j]) < _COLLINEAR:
            raise EstimationError(
                f"In {region}, {name!r} is collinear with {', '.join(map(repr, names[:j]))} and a "
                "constant. Leave one of them out."
            )
    to_gamma = solve_triangular(triangle, np.eye(len(names))) / spreads[:, None]
    return centred @ to_gamma, to_gamma


def _anchor_positions(indices: Sequence[Columns], gamma: Floats, region: str) -> list[int]:
    """In each index, the feature whose coefficient is 1: the first continuous one, if any."""
    anchors, first = [], 0
    for index in indices:
        shared = {name for other in indices if other is not index for name in other}
        effects = np.abs(gamma[first : first + len(index)]) * np.ptp(_matrix(index), axis=0)
        own = [
            (len(np.unique(values)) <= _MOST_DISCRETE_VALUES, first + j)
            for j, (name, values) in enumerate(index.items())
            if name not in shared and effects[j] > _COLLINEAR
        ]
        if not own:
            raise EstimationError(
                f"In {region}, the index of {', '.join(map(repr, index))} has no feature of its "
                "own that matters, so it cannot be told from the others. Give each index one."
            )
        anchors.append(min(own)[1])
        first += len(index)
    return anchors


def _coefficient_names(indices: Sequence[Columns]) -> tuple[str, ...]:
    names = [(name, d) for d, index in enumerate(indices, 1) for name in index]
    return tuple(
        name if sum(name in index for index in indices) == 1 else f"{name} (index {d})"
        for name, d in names
    )
