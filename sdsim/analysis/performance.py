"""Performance measures with their Monte Carlo errors.

The formulas are those of Morris, White and Crowther (2019), Statistics in Medicine 38, 2074–2102.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from sdsim.analysis.own_measures import OWN, OwnMeasures, check_measures, own_measures
from sdsim.analysis.replications import (
    REPLICATION,
    Replications,
    covers,
    is_estimand,
    length,
    mean_and_error,
)

Measures = dict[str, xr.DataArray]

POWER = 0.8
"""How often an effect, or a fault, must be found to count as detectable."""
_CORE = {"estimate", "se", "lower", "upper", "p_value", "truth", "pseudo_truth", "seconds"}
_REDEFINABLE = ("median_bias", "median_length", "relative_bias", "relative_se_error")
"""Authors define these in several ways, so a user's measure may take their place."""
_Z = 1.96


def performance(results: xr.Dataset, measures: OwnMeasures | None = None) -> xr.Dataset:
    """The measures of every cell and estimator, each with a `<name>_mcse` beside it.

    Parameters
    ----------
    results : xarray.Dataset
        It has a `replication` dimension, `estimate`, `truth`, and any of `se`, `lower`, `upper` and
        `p_value`. `truth` may differ by replication; the summary then has its mean. The coordinate
        `estimator_level` gives the nominal level, which is otherwise 0.95.
    measures : mapping of str to function, optional
        Measures of your own, by name. Each function takes the Dataset of one cell and estimator,
        with its usable replications, and returns a number. Its Monte Carlo error is its standard
        deviation over 200 resamples of those replications.

    Returns
    -------
    xarray.Dataset
        The summary: `bias`, `empirical_se`, `mse`, `rmse`, `model_se`, `coverage`, `length` and
        `rejection`; and `median_bias`, `median_length`, `relative_bias`, `relative_se_error` and
        `bias_eliminated_coverage`. They are over the `usable` replications; `failures` and
        `pending` count the others. A rate such as `coverage` has its denominator in `coverage_n`.
        Other outputs get measures of their own.

    Examples
    --------
    >>> import sdsim, xarray as xr
    >>> estimates = ("replication", [0.9, 1.1, 1.2, 1.6])
    >>> results = xr.Dataset({"estimate": estimates, "se": 0.2, "truth": 1.0})
    >>> summary = sdsim.performance(results)
    >>> print(f"{summary.bias:.2f} ({summary.bias_mcse:.2f}), {summary.coverage:.2f}")
    0.20 (0.15), 0.75
    >>> mae = {"mae": lambda cell: abs(cell.estimate - cell.truth).mean()}
    >>> summary = sdsim.performance(results, measures=mae)
    >>> print(f"{summary.mae:.2f} ({summary.mae_mcse:.1f})")
    0.25 (0.1)
    """
    runs = Replications(results)
    with np.errstate(all="ignore"):
        found = counts(runs.ran, runs.usable, runs.pending) | _of_estimate(runs)
        for name, p_value in runs.tests().items():
            found |= _rate(name, runs.rejects(p_value))
        found |= _of_other_outputs(runs)
        if "true_effect" in results and ("effect_lower" in results or "effect_se" in results):
            found |= _detectable_effect(runs)
        # An output called `median` keeps its `median_bias`.
        found |= {name: one for name, one in _further(runs, found).items() if name not in found}
    found["nominal"] = runs.level.broadcast_like(found["usable"])
    for key, values in runs.results.data_vars.items():
        if REPLICATION not in values.dims:
            found.setdefault(str(key), values.compute())
        elif is_estimand(str(key)) and values.dtype.kind in "fiub":
            found.setdefault(str(key), _mean_estimand(values))
    if measures is not None:
        check_measures(measures, {*found, *map(str, runs.results.coords)} - {*_REDEFINABLE})
        found |= own_measures(runs, measures, found["coverage"])
    summary = assembled(found).assign_attrs(results.attrs)
    for name in measures or ():
        summary[name].attrs.update({"long_name": name.replace("_", " "), OWN: 1})
    return summary


def _mean_estimand(estimand: xr.DataArray) -> xr.DataArray:
    """The mean of one that differs by sample; exactly its value where it does not."""
    values = estimand.astype(float)
    least = values.fillna(np.inf).min(REPLICATION)
    return least.where(least == values.fillna(-np.inf).max(REPLICATION), mean_and_error(values)[0])


def assembled(measures: Measures) -> xr.Dataset:
    """The measures as a Dataset. A swept field that has a measure's name gets `_field` added."""
    # Aligning every measure's coordinates would take longer than computing the measures.
    seen: set[Hashable] = set()
    parts: dict[str, Any] = {}
    labels = {}
    for name, given in measures.items():
        if seen.issuperset(given.coords) and measures.keys().isdisjoint(given.dims):
            parts[name] = given.variable
            continue
        taken = {own: f"{own}_field" for own in given.coords if own in measures}
        parts[name] = values = given.rename(None).rename(taken)
        seen.update(given.coords)
        for own, field in values.coords.variables.items():
            if "long_name" in field.attrs:
                labels[own] = field.attrs["long_name"]
    dataset = xr.Dataset(parts)
    listed = [own for own in dataset.coords if own not in dataset.xindexes]
    dataset = dataset.assign_coords({own: dataset.variables[own].compute() for own in listed})
    dataset = dataset.transpose(*dataset["usable"].dims, ...).drop_attrs()
    for own, text in labels.items():  # The fields keep their labels.
        dataset[own].attrs["long_name"] = text
    return dataset


def counts(ran: xr.DataArray, usable: xr.DataArray, pending: xr.DataArray) -> Measures:
    return {
        "usable": usable.sum(REPLICATION),
        "failures": (ran & ~usable).sum(REPLICATION),
        "pending": pending.sum(REPLICATION),
    }


def _of_estimate(runs: Replications) -> Measures:
    estimate, truth = runs["estimate"], runs.results["truth"]
    error = estimate - truth
    # Against a truth that moves, `se` claims to be the spread of the errors.
    varying = error.where(runs.has("truth"), estimate) if REPLICATION in truth.dims else estimate
    count = varying.count(REPLICATION)
    spread = mean_and_error(varying)[1] * count**0.5
    lower, upper = runs.limits()
    measures = (
        mean("bias", error)
        | {"empirical_se": spread, "empirical_se_mcse": spread / (2 * (count - 1)) ** 0.5}
        | mean("mse", error**2)
        | _root_mean("rmse", error**2)
        | _root_mean("model_se", runs["se"] ** 2)
        | _rate("coverage", covers(lower, upper, truth))
        | mean("length", length(lower, upper))
        | {"empty": (lower > upper).sum(REPLICATION)}
    )
    if "pseudo_truth" in runs.results:
        pseudo = runs.results["pseudo_truth"]
        measures |= mean("pseudo_bias", estimate - pseudo)
        measures |= _rate("pseudo_coverage", covers(lower, upper, pseudo))
    return measures


def _further(runs: Replications, main: Measures) -> Measures:
    """Measures that resist outliers, have no units, or say why an interval misses."""
    truth, (lower, upper) = runs.results["truth"], runs.limits()
    error = runs["estimate"] - truth
    scale = mean_and_error(truth.where(runs.usable))[0] if REPLICATION in truth.dims else truth
    scale = scale.where(scale != 0)
    ratio = main["model_se"] / main["empirical_se"].where(main["empirical_se"] > 0)
    noise = sum((main[f"{name}_mcse"] / main[name]) ** 2 for name in ("model_se", "empirical_se"))
    centred = _rate("bias_eliminated_coverage", covers(lower, upper, truth + main["bias"]))
    # Only a rate with a denominator gets a verdict, and no method promises this one.
    del centred["bias_eliminated_coverage_n"]
    return {
        **_quantile("median_bias", error, 0.5),
        **_quantile("median_length", length(lower, upper), 0.5),
        "relative_bias": main["bias"] / scale,
        "relative_bias_mcse": main["bias_mcse"] / abs(scale),
        "relative_se_error": ratio - 1,
        "relative_se_error_mcse": ratio * noise**0.5,
        **centred,
    }


def _of_other_outputs(runs: Replications) -> Measures:
    results = runs.results
    measures: Measures = {}
    for name in map(str, results.data_vars):
        if (
            name in _CORE
            or name.startswith(("p_value_", "reject_", "true_"))
            or REPLICATION not in results[name].dims
            or results[name].dtype.kind not in "fiub"
        ):
            continue
        stem, _, suffix = name.rpartition("_")
        if suffix == "covered":
            stem = "weight_set" if stem == "weights" else stem
            _include(measures, _rate(f"{stem}_coverage", runs[name]))
            continue
        if f"true_{name}" in results:
            _include(measures, _against_truth(runs, name))
        # Another cell or estimator may have a truth that this one lacks.
        has_truth = runs.has(f"true_{name}")
        if suffix in ("lower", "upper", "se"):
            has_truth = has_truth | runs.has(f"true_{stem}")
        alone = runs[name].where(~has_truth)
        if not has_truth.any() or alone.notnull().any():
            measures |= mean(f"{name}_mean", alone)
    if "seconds" in results:
        measures["seconds"] = mean_and_error(results["seconds"].where(runs.ran))[0]
    return measures


def _include(measures: Measures, new: Measures) -> None:
    """Two outputs may give one rate, each for its own estimators."""
    counted = {
        name.removesuffix("_n"): values > 0
        for name, values in new.items()
        if name.endswith("_coverage_n") and name in measures
    }
    for name, values in new.items():
        has_own = counted.get(name.removesuffix("_n").removesuffix("_mcse"))
        measures[name] = values if has_own is None else values.where(has_own, measures[name])


def _against_truth(runs: Replications, name: str) -> Measures:
    truth = runs.results[f"true_{name}"]
    error = runs[name] - truth
    measures = mean(f"{name}_bias", error)
    # The RMSE of a vector is that of its Euclidean distance from the truth.
    own = [dim for dim in error.dims if dim not in runs.usable.dims]
    measures |= _root_mean(f"{name}_rmse", (error**2).sum(own, min_count=1) if own else error**2)
    if f"{name}_lower" in runs.results or f"{name}_se" in runs.results:
        lower, upper = runs.limits(name)
        measures |= _rate(f"{name}_coverage", covers(lower, upper, truth))
        measures |= mean(f"{name}_length", length(lower, upper).where(runs.has(f"true_{name}")))
    return measures


def _detectable_effect(runs: Replications) -> Measures:
    """The least effect of either sign that the interval tells from zero in 80% of samples, if its
    ends keep their distances from the true effect."""
    (lower, upper), effect = runs.limits("effect"), runs["true_effect"]
    known = abs(lower + upper + effect) < np.inf
    below, above = (
        _quantile("detectable_effect", side.where(known), POWER)
        for side in (effect - lower, upper - effect)
    )
    is_below = below["detectable_effect"] > above["detectable_effect"]
    # An interval that is always the point 0 says nothing of the effect.
    has_width = (known & (upper > lower)).any(REPLICATION)
    return {name: below[name].where(is_below, above[name]).where(has_width) for name in below}


def _quantile(name: str, values: xr.DataArray, share: float) -> Measures:
    centre, error = xr.apply_ufunc(
        _quantile_and_error,
        values.compute(),
        kwargs={"share": share},
        input_core_dims=[[REPLICATION]],
        output_core_dims=[[], []],
    )
    return {name: centre, f"{name}_mcse": error}


def _quantile_and_error(values: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """`np.nanquantile` along the last axis, without its loop over the cells.

    The error is that of a binomial share, times the slope of the quantile function between the
    share's 95% limits. It assumes no distribution.
    """
    if not values.shape[-1]:
        return np.full(values.shape[:-1], np.nan), np.full(values.shape[:-1], np.nan)
    ordered, count = np.sort(values), (~np.isnan(values)).sum(-1, keepdims=True)

    def at(shares: np.ndarray | float) -> np.ndarray:
        place = shares * np.maximum(count - 1, 0)
        low, high = (
            np.take_along_axis(ordered, end(place).astype(int), -1) for end in (np.floor, np.ceil)
        )
        return np.where(low == high, low, low + (high - low) * (place % 1))

    spread = (share * (1 - share) / np.maximum(count, 1)) ** 0.5
    least, most = np.maximum(share - _Z * spread, 0), np.minimum(share + _Z * spread, 1)
    error = spread * (at(most) - at(least)) / (most - least)
    return at(share)[..., 0], np.where((count > 1) & np.isfinite(error), error, np.nan)[..., 0]


def mean(name: str, values: xr.DataArray) -> Measures:
    centre, error = mean_and_error(values)
    return {name: centre, f"{name}_mcse": error}


def _root_mean(name: str, squares: xr.DataArray) -> Measures:
    centre, error = mean_and_error(squares)
    root = centre**0.5
    return {name: root, f"{name}_mcse": (error / (2 * root)).where(root != 0, error)}


def _rate(name: str, events: xr.DataArray) -> Measures:
    count = events.count(REPLICATION)
    rate = events.sum(REPLICATION) / count
    return {name: rate, f"{name}_mcse": (rate * (1 - rate) / count) ** 0.5, f"{name}_n": count}
