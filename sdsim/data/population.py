"""The rows that a prediction averages over, where a user's table gives them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from sdsim.data import records
from sdsim.data.covariates import Covariate
from sdsim.data.layout import Layout
from sdsim.data.records import Read, Tally
from sdsim.data.sample import Rows


def read_reference(
    source: pd.DataFrame | Path,
    target: Rows,
    covariates: list[Covariate],
    layout: Layout,
    tally: Tally,
) -> Read:
    """A reference sample needs only covariates. Its units are its own."""
    table = records.open_table(source, layout, tally, sheet=None, name="The population")
    reader = records.number_reader(table, layout)
    blocks = {each.name: each.encode(table[each.name], reader) for each in covariates}
    faults = {f"no value of {name}": np.isnan(x[:, 0]) for name, x in blocks.items()}
    policy, outcome = (
        reader.read(table[name]) if name in table else np.full(len(table), np.nan)
        for name in (layout.policy, layout.outcome)
    )
    weight = None
    if layout.survey_weight and layout.survey_weight in table:
        weight, unweighted = records.read_weights(table[layout.survey_weight], reader)
        faults |= unweighted
    elif layout.survey_weight:
        tally.notes.append("The population has no survey weights, so its rows count equally.")
    records.require_rows(np.ones(len(table), dtype=bool), faults, table.origin)
    period = np.full(len(table), target.period.max())
    rows = Rows(
        target.region, np.hstack(list(blocks.values())), policy, period, outcome, None, weight
    )
    read = Read(rows, table, reader).take(tally.keep(len(table), faults, " in the population"))
    records.check_cells(read.table, read.rows, covariates, layout, tally)
    return read


def with_policy(population: Rows, target: Rows, tally: Tally) -> Rows:
    """The population's own policy only describes the present, so a gap costs it no row."""
    unknown = np.isnan(population.policy)
    if not unknown.any():
        return population
    latest = target.policy[target.period == target.period.max()]
    values, counts = np.unique(
        latest if unknown.all() else population.policy[~unknown], return_counts=True
    )
    usual = values[counts.argmax()]
    tally.notes.append(
        f"Where the population has no policy, the current one is taken as {usual:g}."
    )
    return replace(population, policy=np.where(unknown, usual, population.policy))
