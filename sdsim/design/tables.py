"""Samples as DataFrames, and the base class of designs that draw a DataFrame."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sdsim.data.layout import Layout
from sdsim.data.sample import Rows, Sample
from sdsim.data.table import sample_from_table
from sdsim.design.base import DGP
from sdsim.errors import InputError

_WRITERS: dict[str, Callable[[pd.DataFrame, Path], Any]] = {
    ".csv": lambda frame, path: frame.to_csv(path, index=False, encoding="utf-8"),
    ".tsv": lambda frame, path: frame.to_csv(path, index=False, encoding="utf-8", sep="\t"),
    ".parquet": lambda frame, path: frame.to_parquet(path, index=False),
    ".dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
}
_WRITERS |= {f"{text}.gz": _WRITERS[text] for text in (".csv", ".tsv")}
_OWN_COLUMNS = ("region", "period", "policy", "outcome", "wage", "survey_weight", "unit", "cluster")


def as_frame(sample: Sample) -> pd.DataFrame:
    """A sample as a DataFrame that `sdsim.estimate` reads with its default column names.

    Parameters
    ----------
    sample
        What the `sample` method of a design with regions returned.

    Returns
    -------
    pandas.DataFrame
        The population is the target's last period. If the policy moves a covariate, the column
        `new_<name>` has its new values.

    Examples
    --------
    >>> import numpy as np
    >>> from dgps.minimum_wage import MinimumWage
    >>> from sdsim.design import as_frame
    >>> list(as_frame(MinimumWage(n=5).sample(np.random.default_rng(0))))
    ['region', 'period', 'policy', 'outcome', 'wage', 'skill', 'male']
    """
    target, population = (_frame(rows, sample) for rows in (sample.target, sample.population))
    for name, new in moved_columns(sample).items():
        population[new] = sample.x_under_new_policy[:, sample.covariates.index(name)]
    parts = [population]
    if sample.target is not sample.population:
        # A reference sample beside a single period would otherwise be read as part of it.
        population["period"] = population["period"].clip(lower=target["period"].max() + 1)
        parts.insert(0, target)
    return pd.concat(
        [*parts, *(_frame(rows, sample) for rows in sample.sources)], ignore_index=True
    )


def moved_columns(sample: Sample) -> dict[str, str]:
    """For each covariate that the new policy moves, the column of its new values."""
    moves = (sample.x_under_new_policy != sample.population.x).any(axis=0)
    names = zip(sample.covariates, moves, strict=True)
    return {name: f"new_{name}" for name, moved in names if moved}


def write_sample(sample: Sample, path: Path) -> None:
    """Write the table in the format that the file's ending names."""
    ending = next((ending for ending in _WRITERS if path.name.lower().endswith(ending)), None)
    if ending is None:
        raise InputError(f"Cannot tell the format of {path}. End it in {', '.join(_WRITERS)}.")
    try:
        _WRITERS[ending](as_frame(sample), path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _frame(rows: Rows, sample: Sample) -> pd.DataFrame:
    # Units that are single rows, as in a single period, say nothing.
    is_panel = sample.sources[0].unit is not None
    own = (rows.region, rows.period, rows.policy, rows.outcome, rows.wage, rows.weight)
    columns = zip(_OWN_COLUMNS, (*own, rows.unit if is_panel else None, rows.cluster), strict=True)
    present = {name: column for name, column in columns if column is not None}
    if taken := set(sample.covariates) & set(present):
        raise InputError(
            f"The covariate {min(taken)!r} has the name of one of the table's own columns. "
            "Rename it in the design."
        )
    return pd.DataFrame(present | dict(zip(sample.covariates, rows.x.T, strict=True)))


class TableDGP(DGP):
    """A design whose samples are DataFrames. Write `table`, `question` and `estimands`.

    Each table is read as in `sdsim.estimate`.

    Parameters
    ----------
    **fields
        Values of the subclass's fields. A wrong name or value raises `InputError`.

    Examples
    --------
    >>> import numpy as np
    >>> from dgps.minimum_wage import MinimumWage
    >>> from sdsim.design import TableDGP, as_frame
    >>> class Tabled(TableDGP):
    ...     def table(self, rng):
    ...         return as_frame(MinimumWage(n=50).sample(rng))
    ...
    ...     def question(self):
    ...         return dict(target="T", sources="A,B", covariates="skill,male", new_policy=12)
    ...
    ...     def estimands(self):
    ...         return {"truth": 0.4294}
    >>> Tabled().sample(np.random.default_rng(0)).source_names
    ('A', 'B')
    """

    @abstractmethod
    def table(self, rng: np.random.Generator) -> pd.DataFrame:
        """One sample, with a row for each person and all its randomness from `rng`."""

    @abstractmethod
    def question(self) -> Mapping[str, Any]:
        """The keywords `target`, `sources`, `covariates` and `new_policy`, and columns' names.

        `index` gives the estimators' default index, and `cluster_by` the column of the clusters.
        """

    def sample(self, rng: np.random.Generator) -> Sample:
        table, question = self.table(rng), dict(self.question())
        if not isinstance(table, pd.DataFrame):
            raise InputError(f"`table` must return a DataFrame, not a {type(table).__name__}.")
        index, clusters = question.pop("index", Sample.index), question.pop("cluster_by", None)
        return replace(sample_from_table(table, Layout(**question), clusters).sample, index=index)
