"""A small clean table, and a comparison of the samples read from its other forms."""

from dataclasses import fields

import numpy as np
import pandas as pd

from sdsim.data.layout import Layout
from sdsim.data.table import sample_from_table

FIELDS = {"target": "Québec", "sources": "NA,OH", "covariates": "skill,male", "new_policy": 9}


def clean_table():
    """Three regions, three years, eight rows in each."""
    rng = np.random.default_rng(1)
    outcome = rng.integers(2, size=72)
    return pd.DataFrame(
        {
            "region": np.repeat(["Québec", "NA", "OH"], 24),
            "period": np.tile(np.repeat([2019, 2020, 2021], 8), 3),
            "policy": np.tile(np.repeat([6.7, 7.0, 7.25], 8), 3),
            "outcome": outcome,
            "wage": np.where(outcome, rng.uniform(7, 1500, 72).round(2), np.nan),
            "skill": rng.normal(size=72).round(4),
            "male": rng.integers(2, size=72),
        }
    )


def read(table, **changes):
    return sample_from_table(table, Layout(**FIELDS | changes))


def assert_same(found, expected=None):
    found, expected = found.sample, (expected or read(clean_table())).sample
    assert found.covariates == expected.covariates
    np.testing.assert_array_equal(found.new_x, expected.new_x)
    sides = [(sample.target, sample.population, *sample.sources) for sample in (found, expected)]
    for one, other in zip(*sides, strict=True):
        for field in fields(one)[1:]:
            np.testing.assert_array_equal(getattr(one, field.name), getattr(other, field.name))
