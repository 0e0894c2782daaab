"""The statement of a Monte Carlo study."""

import html
import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from sdsim.errors import InputError
from sdsim.estimators.base import Context, Estimator
from sdsim.experiment.study.cells import (
    Cell,
    Entrant,
    expand_cells,
    expand_estimators,
    find_cell,
    value_lists,
)
from sdsim.experiment.study.cluster import Cluster
from sdsim.experiment.study.identity import kind_of, label, plain, stream_key
from sdsim.experiment.study.replication import Replication
from sdsim.spec import Spec

MOST_CELLS = 100_000
MOST_ESTIMATORS = 1_000
MOST_RECORDS = 20_000_000
_MOST_SHOWN = 12

Measure = Literal[
    "bias", "empirical_se", "mse", "rmse", "model_se", "coverage", "length", "rejection"
]


class Precision(Spec):
    """Run each cell, a round at a time, until its measures are this precise."""

    mcse: dict[Measure, PositiveFloat] = Field(min_length=1)
    """The Monte Carlo standard error to reach, by measure."""
    round: int = Field(default=200, ge=2)
    """How many replications to add before the precision is checked again."""


class Study(Spec):
    """A Monte Carlo study: a design, the parameter values to try, and the estimators to compare.

    A design is a data-generating process, and its fields are its parameters. Each combination of
    the values tried is a cell. The keywords are the keys of a study file, and `sdsim.run` runs it.

    Parameters
    ----------
    dgp
        A `DGP`, or a dict of its ``kind`` and fields.
    estimators
        By label: an `Estimator`, or a dict of its ``kind`` and options. The label is the default
        kind. In the dict, ``sweep`` varies options, and ``only`` keeps it to some cells.
    sweep
        Lists of values by field. Every combination is a cell. A dotted key reaches into a field.
    paired
        Lists of equal length by field, whose values move together.
    cells
        In place of `paired`: a dict for each cell, of the fields that it changes.
    replications
        The number of samples in each cell. With `precision`, the most that a cell may take.
    seed
        The seed of all random numbers.
    precision
        When to stop a cell early, as in ``{"mcse": {"coverage": 0.005}, "round": 200}``.
    time_limit
        The seconds that one estimator may take on one sample.
    cluster
        Where to run, as in ``{"workers": 4}``. By default on this machine's cores.
    name, description
        The name of the default folder of results, and a line about the study.

    Raises
    ------
    InputError
        If a cell is invalid, or an estimator cannot run on it.

    Examples
    --------
    >>> import sdsim
    >>> study = sdsim.Study(
    ...     dgp={"kind": "minimum-wage"}, sweep={"n": [100, 200]}, estimators={"linear": {}}
    ... )
    >>> [str(cell) for cell in study.grid]
    ['n=100', 'n=200']
    """

    name: str = Field(default="study", pattern=r"^\w[\w .+-]*$", max_length=100)
    """Names the default folder of results."""
    description: str = ""
    seed: int = Field(default=0, ge=0)
    replications: int = Field(default=1000, gt=0)
    """The number of samples in each cell. With `precision`, the most that a cell may take."""
    dgp: Any
    """A `DGP`, or a table of its `kind` and fields."""
    sweep: Any = Field(default_factory=dict)
    """Lists of values by field of the design; every combination is a cell."""
    paired: Any = Field(default_factory=dict)
    """Lists of equal length, whose values move together."""
    cells: tuple[dict[str, Any], ...] = ()
    """Cells stated one by one, each by the fields that it changes."""
    estimators: dict[str, Any] = Field(min_length=1)
    """By label: an `Estimator`, or a table of its `kind`, its options, `sweep` and `only`."""
    precision: Precision | None = None
    time_limit: PositiveFloat | None = None
    """The seconds that one estimator may take on one sample."""
    cluster: Cluster = Cluster()

    @cached_property
    def file(self) -> Path | None:
        """The study file that it came from."""
        return None

    def stated_in(self, file: Path | None) -> Self:
        vars(self)["file"] = file
        return self

    def replace(self, **changes: Any) -> Self:
        """A copy with some keys changed, validated afresh."""
        return super().replace(**changes).stated_in(self.file)

    @cached_property
    def grid(self) -> list[Cell]:
        """Every cell, in the order of the results."""
        return expand_cells(self.dgp, self.swept, self.listed)

    @cached_property
    def compared(self) -> dict[str, Estimator]:
        """Every estimator, by its label in the results."""
        return {label: entrant.estimator for label, entrant in self.entrants.items()}

    @cached_property
    def entrants(self) -> dict[str, Entrant]:
        return expand_estimators(self.estimators, self.grid)

    @cached_property
    def swept(self) -> dict[str, list[Any]]:
        return value_lists(self.sweep, "sweep")

    @cached_property
    def listed(self) -> list[dict[str, Any]]:
        """The cells of `paired` or of `cells`."""
        paired = value_lists(self.paired, "paired")
        if paired and self.cells:
            raise InputError("Give `paired` or `cells`, not both: list all the cells in `cells`.")
        if len({len(values) for values in paired.values()}) > 1:
            lengths = ", ".join(f"{name} has {len(values)}" for name, values in paired.items())
            raise InputError(f"paired: the lists must be equally long, but {lengths}.")
        rows = zip(*paired.values(), strict=True)
        return [dict(zip(paired, row, strict=True)) for row in rows] or list(self.cells)

    def draw(self, replication: int, cell: Mapping[str, Any] | None = None) -> tuple[Any, Context]:
        """Draw one replication's sample, as the estimators had it in a run.

        Parameters
        ----------
        replication
            Its number, counting from 0.
        cell
            The value of each swept field.

        Returns
        -------
        tuple
            The sample and the context, which are the arguments of an estimator's ``estimate``.

        Examples
        --------
        >>> import sdsim
        >>> study = sdsim.Study(
        ...     dgp={"kind": "minimum-wage"}, sweep={"n": [100, 200]}, estimators={"linear": {}}
        ... )
        >>> sample, context = study.draw(7, {"n": 200})
        >>> context.design.n
        200
        """
        if replication < 0:
            raise InputError(f"Replications count from 0, so there is no {replication}.")
        found = find_cell(self.grid, len(self.listed), cell or {})
        return Replication(found.original, self.seed, stream_key(found.design), replication).draw()

    def statement(self) -> dict[str, Any]:
        """The study as JSON, without its cluster settings."""
        given = {name: getattr(self, name) for name in type(self).model_fields}
        del given["cluster"]
        return plain(given | {"sweep": self.swept})

    def __str__(self) -> str:
        kinds = dict.fromkeys(kind_of(type(cell.design)) for cell in self.grid)
        lines = {"Design": _some(kinds), "Cells": f"{len(self.grid):,}"}
        for name in self.grid[0].values:
            values = (cell.values[name] for cell in self.grid)
            lines[f"  {name}"] = _some(label(value) for value in values if value is not None)
        lines["Estimators"] = _some(
            name + ("" if all(cells) else f" (in {sum(cells):,} of the cells)")
            for name, (_, cells) in self.entrants.items()
        )
        lines["Replications"] = f"{'at most ' * bool(self.precision)}{self.replications:,} a cell"
        lines["Seed"] = str(self.seed)
        width = max(map(len, lines)) + 2
        title = f"{self.name}: {self.description}" if self.description else self.name
        return "\n".join([title, *(f"{name:<{width}}{text}" for name, text in lines.items())])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"

    @field_validator("estimators")
    @classmethod
    def _check_labels(cls, estimators: dict[str, Any]) -> dict[str, Any]:
        if not all(label.strip() for label in estimators):
            raise ValueError("a label cannot be empty.")
        return estimators

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_size()
        # Cell by cell, so that the estimators share what a design remembers.
        for position, cell in enumerate(self.grid):
            for name, (estimator, runs_in) in self.entrants.items():
                try:
                    if runs_in[position]:
                        estimator.check(cell.design)
                except InputError as error:
                    where = f"the cell {cell}" if cell.values else "this design"
                    raise InputError(f"estimators.{name} cannot run on {where}: {error}") from None
        return self

    def _check_size(self) -> None:
        """Count before expanding anything."""
        cells = _combinations(self.swept) * max(len(self.listed), 1)
        estimators = sum(
            _combinations(value_lists(choice.get("sweep", {}), f"estimators.{label}.sweep"))
            if isinstance(choice, Mapping)
            else 1
            for label, choice in self.estimators.items()
        )
        records = cells * estimators * self.replications
        for count, most, what in [
            (cells, MOST_CELLS, "cells"),
            (estimators, MOST_ESTIMATORS, "estimators"),
            (records, MOST_RECORDS, "fits (cells × estimators × replications)"),
        ]:
            if count > most:
                raise InputError(
                    f"It has {count:,} {what}, and the limit is {most:,}. "
                    "Split it into several studies."
                )


def _combinations(sweep: Mapping[str, list[Any]]) -> int:
    return math.prod(len(values) for values in sweep.values())


def _some(texts: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(texts))
    more = len(distinct) - _MOST_SHOWN
    return "; ".join(distinct[:_MOST_SHOWN]) + f"; and {more:,} more" * (more > 0)
