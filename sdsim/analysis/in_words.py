"""What a cell's results come to, in sentences."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import bdtr

from sdsim.analysis.cells import describe, fields
from sdsim.analysis.levels import share
from sdsim.analysis.names import estimator_name, field_labels
from sdsim.analysis.replications import REPLICATION, Replications, covers, length

_MOST_CELLS = 12
_MOST_ESTIMATORS = 8
_POWER = 0.8
_DOUBT = 0.025


class _Found(NamedTuple):
    name: str
    bias: float
    rmse: float
    coverage: float
    samples: int
    nominal: float
    covers_too_rarely: bool
    length: float
    detectable: float
    failed: float


def in_words(results: xr.Dataset) -> list[tuple[str, list[str]]]:
    """A heading and sentences for each cell, if the study is small enough to be read that way."""
    usable = Replications(results).usable
    cells = {
        dim: size for dim, size in usable.sizes.items() if dim not in ("estimator", REPLICATION)
    }
    few = np.prod(list(cells.values())) <= _MOST_CELLS
    if not (few and 0 < usable.sizes.get("estimator", 0) <= _MOST_ESTIMATORS):
        return []
    names, words, sections = fields(usable), field_labels(results), []
    for position in np.ndindex(*cells.values()):
        cell = results.isel(dict(zip(cells, position, strict=True)))
        heading = describe({name: cell[name].item() for name in names}, names, words)
        if sentences := list(_sentences(cell)):
            sections.append((heading, sentences))
    return sections


def detectable_effect(lower: np.ndarray, upper: np.ndarray, effect: np.ndarray) -> float:
    """The least effect of either sign that the interval tells from zero in 80% of samples, if its
    ends keep their distances from the true effect."""
    known = np.isfinite(lower + upper + effect)
    # An interval that is always the point 0 says nothing of the effect.
    if not known.any() or not (upper > lower)[known].any():
        return np.nan
    reaches = ((effect - lower)[known], (upper - effect)[known])
    return float(max(np.quantile(reach, _POWER) for reach in reaches))


def _sentences(cell: xr.Dataset) -> Iterator[str]:
    each = (_measured(cell.isel(estimator=[at])) for at in range(cell.sizes["estimator"]))
    found = [one for one in each if np.isfinite(one.rmse)]
    if found and "true_effect" in cell and cell["true_effect"].size == 1:
        yield f"The true effect is {float(cell['true_effect']):z.3g}."
    for one in found:
        text = f"{one.name} has a bias of {one.bias:+.2g} and an RMSE of {one.rmse:.2g}."
        if np.isfinite(one.coverage):
            text += (
                f" Its {100 * one.nominal:.6g}% interval is {one.length:.2g} long, and covers in "
                f"{share(one.coverage, one.samples)} samples"
                f"{', which is too rarely' * one.covers_too_rarely}."
            )
        if np.isfinite(one.detectable) and not one.covers_too_rarely:
            text += (
                f" The smallest effect that it could detect, {_POWER:.0%} of the time, is about "
                f"{one.detectable:.2g}."
            )
        if one.failed:
            text += f" It failed in {one.failed:.1%} of samples, which these figures leave out."
        yield text
    if len(found) > 1:
        best = min(found, key=lambda one: one.rmse)
        text = f"{best.name} has the lowest RMSE."
        if best.covers_too_rarely:
            valid = [
                one for one in found if np.isfinite(one.coverage) and not one.covers_too_rarely
            ]
            name = min(valid, key=lambda one: one.rmse).name if valid else None
            text += (
                f" Among the estimators whose interval covers often enough, {name} does best."
                if name
                else " No estimator's interval covers often enough."
            )
        yield text


def _measured(own: xr.Dataset) -> _Found:
    runs = Replications(own)
    errors, (lower, upper) = runs["estimate"] - runs["truth"], runs.limits()
    hits, nominal = covers(lower, upper, runs["truth"]), 1 - runs.alpha.item()
    count = int(hits.count())
    effect = (each.values.ravel() for each in (*runs.limits("effect"), runs["true_effect"]))
    return _Found(
        name=estimator_name(own["estimator"].item()),
        bias=_mean(errors),
        rmse=_mean(errors**2) ** 0.5,
        coverage=_mean(hits),
        samples=count,
        nominal=nominal,
        covers_too_rarely=bool(count and bdtr(int(hits.sum()), count, nominal) < _DOUBT),
        length=_mean(length(lower, upper)),
        detectable=detectable_effect(*effect),
        failed=float((runs.ran & ~runs.usable).sum()) / max(int(runs.ran.sum()), 1),
    )


def _mean(values: xr.DataArray) -> float:
    return float(values.sum() / count) if (count := int(values.count())) else np.nan
