"""The base class of designs that draw a DataFrame."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sdsim.data.layout import Layout
from sdsim.data.sample import Sample
from sdsim.data.table import sample_from_table
from sdsim.design.base import DGP
from sdsim.errors import InputError


class TableDGP(DGP):
    """A design whose samples are DataFrames. Define `table`, `question` and `estimands`.

    Each table is read as in `sdsim.estimate`.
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
