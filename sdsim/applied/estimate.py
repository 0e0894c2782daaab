"""An estimator on a user's own table."""

import reprlib
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from dask.system import cpu_count

from sdsim import registry
from sdsim.applied.fit import Fit
from sdsim.data.layout import Layout
from sdsim.data.names import column_key
from sdsim.data.table import sample_from_table
from sdsim.errors import InputError, suggest
from sdsim.estimators.base import Context, Estimator
from sdsim.estimators.decomposition import Decomposition
from sdsim.fitting.clusters import PERIOD, ClusterOptions


def estimate(
    table: pd.DataFrame | str | Path,
    *,
    estimator: str | Estimator | type[Estimator] = "synthetic",
    seed: int = 0,
    threads: int | None = None,
    **options: Any,
) -> Fit:
    """Predict the target's mean outcome under a new policy.

    `table` is a frame or a file, with a row for each person. The keywords are the options of
    `sdsim estimate`: `target`, `sources`, `covariates` and `new_policy` are required; `region`,
    `period`, `policy`, `outcome` and `wage` name the columns; the rest, such as `bandwidth` and
    `bootstrap`, go to the estimator. `seed` decides the bootstrap. `threads` defaults to all
    cores and does not change the result.
    """
    _require_whole("seed", seed, least=0)
    if threads is not None:
        _require_whole("threads", threads, least=1)
    layout, chosen, clusters = _split(estimator, options)
    read = sample_from_table(table, layout, clusters)
    sample, notes, left_out = read.sample, read.notes, read.left_out
    context = Context(np.random.SeedSequence(seed), threads=threads or cpu_count())
    analysis = chosen.analyse(sample, context) if isinstance(chosen, Decomposition) else None
    outputs = chosen.estimate(sample, context) if analysis is None else analysis.outputs
    if not isinstance(outputs, Mapping) or not isinstance(outputs.get("estimate"), Real):
        raise InputError(
            f"{type(chosen).__name__}.estimate must return a dict with a number under 'estimate', "
            f"not {reprlib.repr(outputs)}."
        )
    return Fit(chosen, sample, outputs, analysis, tuple(notes), left_out)


def _require_whole(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def _split(estimator: Any, options: dict[str, Any]) -> tuple[Layout, Estimator, str | None]:
    """The options that describe the table; the estimator, with the rest; its clusters' column."""
    kind = type(estimator) if isinstance(estimator, Estimator) else estimator
    if isinstance(kind, str):
        kind = registry.load("estimators", kind)
    if not (isinstance(kind, type) and issubclass(kind, Estimator)):
        raise InputError(f"The estimator {estimator!r} is not a subclass of sdsim.Estimator.")
    if missing := sorted(kind.__abstractmethods__):
        raise InputError(f"The estimator {kind.__name__} needs the method {missing[0]}().")
    known = [*Layout.model_fields, *kind.model_fields]
    for name in options:
        if name not in known:
            raise InputError(
                f"The {kind.kind or kind.__name__} estimator has no option {name!r}. "
                + suggest(name, known)
            )
    own = {name: value for name, value in options.items() if name not in Layout.model_fields}
    chosen = estimator.replace(**own) if isinstance(estimator, Estimator) else kind(**own)
    layout = Layout(**{name: value for name, value in options.items() if name not in own})
    if not isinstance(chosen, ClusterOptions) or chosen.cluster_by is None:
        return layout, chosen, None
    if column_key(chosen.cluster_by) in (PERIOD, column_key(layout.period)):
        return layout, chosen.replace(cluster_by=PERIOD), None
    return layout, chosen, chosen.cluster_by
