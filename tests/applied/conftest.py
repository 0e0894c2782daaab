import pytest

import sdsim
from dgps.minimum_wage import MinimumWage
from sdsim.design import as_frame
from tests.simulating import drawn


@pytest.fixture(scope="session")
def fit_of():
    """A fit on a sample of the reference design with these fields. `...` drops a keyword."""

    def fit_of(fields=(), change=lambda table: table, **options):
        design = MinimumWage(**dict(fields))
        sample = drawn(design)[0]
        question = {
            "target": "T",
            "sources": sample.source_names,
            "covariates": sample.covariates,
            "new_policy": design.new_policy,
            "bootstrap": 100,
            "threads": 1,
        }
        given = {name: value for name, value in (question | options).items() if value is not ...}
        return sdsim.estimate(change(as_frame(sample)), **given)

    return fit_of
