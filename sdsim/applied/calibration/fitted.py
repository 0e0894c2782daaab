"""The indices and smooth curves of a stored table. They follow from its rows, and are not saved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from sdsim.applied.calibration.curves import SmoothCurve
from sdsim.arrays import Floats
from sdsim.data.checks import check_sample
from sdsim.data.sample import Rows, Sample
from sdsim.data.stored import StoredRows
from sdsim.errors import EstimationError, InputError
from sdsim.estimators.regression import is_binary
from sdsim.fitting.index_fits import IndexFits, check_applies, remembering
from sdsim.fitting.indices.base import FittedIndex, IndexModel
from sdsim.fitting.indices.strength import why_no_strength
from sdsim.fitting.indices.wage_index import is_wage_index
from sdsim.fitting.options import FitOptions

_FEWEST_ROWS = 50

Index = Callable[[Floats, Any], Floats]
"""(D, rows), from the covariates and a policy for all rows or for each."""


@dataclass(frozen=True, eq=False)
class FittedRegion:
    rows: Rows
    index: Index
    curve: Callable[[Floats], Floats]
    wage_index: Index | None
    """x'γ − log v, whatever the policy's strength; None if the design has no wages."""


def stored(sample: Sample) -> StoredRows:
    parts = [sample.target, *sample.sources]
    if sample.population is not sample.target:
        parts.append(sample.population)
    if sample.new_x is not None:
        parts.append(replace(sample.population, x=sample.new_x))
    facts = {
        "sources": len(sample.sources),
        "own_population": sample.population is not sample.target,
        "spillover": sample.new_x is not None,
        "covariates": sample.covariates,
        "categories": sample.categories,
        "new_policy": sample.new_policy,
    }
    return StoredRows.of(parts, facts)


@lru_cache(maxsize=4)
def table_of(data: StoredRows) -> Sample:
    parts, facts, _ = data.contents
    try:
        regions = 1 + facts["sources"]
        sample = Sample(
            target=parts[0],
            sources=parts[1:regions],
            population=parts[regions if facts["own_population"] else 0],
            covariates=tuple(facts["covariates"]),
            new_policy=facts["new_policy"],
            new_x=parts[-1].x if facts["spillover"] else None,
            categories={name: tuple(values) for name, values in facts["categories"].items()},
        )
    except (KeyError, IndexError, TypeError):
        raise InputError("the data are not a file that `sdsim calibrate` wrote.") from None
    check_sample(sample)
    return sample


@lru_cache(maxsize=8)
def fitted_regions(data: StoredRows, model: IndexModel, strength: float) -> list[FittedRegion]:
    """The target, then the sources. Each curve is fitted at this strength, so the rates stay."""
    sample, options = table_of(data), FitOptions(index=model, bootstrap=0)
    regions = (sample.target, *sample.sources)
    for rows in regions:
        if len(rows) < _FEWEST_ROWS:
            raise InputError(
                f"Region {rows.region!r} is too small to calibrate: it has {len(rows)} rows to "
                f"fit, and a curve needs {_FEWEST_ROWS}. Leave it out, or add periods."
            )
    check_applies(sample, options)
    binary = has_binary_outcome(sample)
    if is_wage_index(model) and not binary:
        raise InputError(
            "A design with wages needs an outcome of 0 or 1, which says who has a job. Recode the "
            "outcome, or choose an index that needs no wage."
        )
    fits = IndexFits(sample, options, model, np.random.SeedSequence(0), 1, remembering())
    fitted = []
    for k, rows in enumerate(regions):
        try:
            full = _as_function(fits.index(fits.levels[0], k, 1.0))
            if why_no_strength(model, sample):
                index = _scaled(full, strength, float(np.median(rows.policy)))
            else:
                index = _as_function(fits.index(fits.levels[0], k, strength))
        except EstimationError as error:
            raise InputError(f"Region {rows.region!r} cannot be calibrated. {error}") from None
        curve = SmoothCurve(index(rows.x, rows.policy), rows.outcome, rows.weights, binary)
        fitted.append(FittedRegion(rows, index, curve, full if is_wage_index(model) else None))
    return fitted


def has_binary_outcome(table: Sample) -> bool:
    return all(is_binary(rows.outcome) for rows in (table.target, *table.sources))


def _as_function(index: FittedIndex) -> Index:
    return lambda x, policy: index.values(index.coefficients[None], x, np.full(len(x), policy))[0]


def _scaled(index: Index, strength: float, usual: float) -> Index:
    if strength == 1:
        return index
    return lambda x, policy: (1 - strength) * index(x, usual) + strength * index(x, policy)
