import numpy as np
import pytest

import sdsim
from sdsim import InputError
from tests.experiment.helpers import toy_study
from tests.experiment.toys import Mean, Noise, Normal


def sample(replication=0, cell=None, **changes):
    return toy_study(**{"sweep": {}} | changes).draw(replication, cell)[0].tolist()


def test_a_sweep_crosses_its_fields_with_the_paired_ones():
    study = toy_study(paired={"mean": [1, 2], "noise.sd": [3, 4]})
    assert [(c.design.mean, c.design.noise.sd, c.design.n) for c in study.grid] == [
        (1, 3, 5), (1, 3, 8), (2, 4, 5), (2, 4, 8),
    ]  # fmt: skip


def test_a_listed_cell_takes_what_it_omits_from_the_design():
    study = toy_study(dgp=Normal(mean=7), sweep={}, cells=[{"n": 3}, {"mean": 1}])
    assert [cell.values for cell in study.grid] == [{"n": 3, "mean": 7}, {"n": 10, "mean": 1}]


def test_dotted_keys_reach_into_specs_tuples_and_tables():
    base = Normal(noise=Noise(shift=2), extra={"a": 1, "b": 2})
    sweep = {"noise": {"sd": [3]}, "shares.1": [0.25], "extra.a": np.array([9])}
    (cell,) = toy_study(dgp=base, sweep=sweep).grid
    assert cell.design == Normal(
        noise=Noise(sd=3, shift=2), shares=(0.5, 0.25), extra={"a": 9, "b": 2}
    )


def test_a_sweep_may_supply_a_required_field():
    class Needy(Normal):
        level: float

    study = toy_study(dgp={"kind": Needy}, sweep={"level": range(2)})
    assert [cell.design.level for cell in study.grid] == [0, 1]


def test_an_estimators_sweep_gives_labelled_estimators():
    study = toy_study(estimators={"m": {"kind": Mean, "least_n": 3, "sweep": {"scale": [1, 2.5]}}})
    assert study.compared == {
        "m(scale=1)": Mean(least_n=3),
        "m(scale=2.5)": Mean(least_n=3, scale=2.5),
    }


def test_streams_depend_on_values_and_not_on_how_they_are_written():
    expected = sample(dgp=Normal(mean=1.0))
    assert sample(dgp=Normal(mean=1, n=10, shares=[0.5, 0.5], noise={"sd": 1})) == expected
    assert sample(sweep={"mean": [3, 1]}, cell={"mean": 1}) == expected
    assert sample(cells=[{"mean": 1.0, "n": 10}], estimators={"x": Mean(scale=2)}) == expected


def test_a_new_field_at_its_default_leaves_the_streams_alone():
    class Extended(Normal):
        novelty: float = 0.0

    assert sample(dgp=Extended()) == sample()


def test_seeds_cells_replications_and_estimators_have_their_own_streams():
    context = toy_study(sweep={}).draw(0)[1]
    draws = [
        sample(),
        sample(seed=4),
        sample(seed=2**70),
        sample(1),
        sample(dgp=Normal(shares=(1, 0))),
        context.rng().normal(size=10).tolist(),
    ]
    assert len({number for draw in draws for number in draw}) == 60


@pytest.mark.parametrize("spelling", [(1, 0), "1,0", "(1, 0)", "[1.0, 0.0]"])
def test_a_cell_is_found_by_its_value_or_its_label(spelling):
    study = toy_study(sweep={"shares": [[0.5, 0.5], [1, 0]], "n": [5, 8]})
    assert study.draw(0, {"shares": spelling, "n": "8"})[1].design == Normal(shares=(1, 0), n=8)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ({}, "2 cells have those"),
        ({"n": 6}, "Its values are: 5; 8"),
        ({"N": 5}, "Did you mean 'n'"),
    ],
)
def test_a_cell_that_is_not_pinned_down_is_refused(cell, message):
    with pytest.raises(InputError, match=message):
        toy_study().draw(0, cell)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sweep": {"maen": [1]}}, "in the cell maen=1.*Did you mean 'mean'"),
        ({"sweep": {"noise.sdd": [1]}}, "Did you mean 'sd'"),
        ({"sweep": {"shares.2": [1]}}, "no part '2'"),
        ({"sweep": {"n.x": [1]}}, "Sweep it whole"),
        ({"sweep": {"n": 5}}, "sweep.n must be a list"),
        ({"sweep": {"n": []}}, "one or more"),
        ({"sweep": {"n": [5, "many"]}}, "in the cell n=many"),
        ({"sweep": {"mean": [1, 1.0]}}, "the same design"),
        ({"paired": {"mean": [1], "noise.sd": [1, 2]}}, "mean has 1, noise.sd has 2"),
        ({"paired": {"n": [1]}}, "also paired"),
        ({"paired": {"mean": [1]}, "cells": [{"mean": 2}]}, "not both"),
        ({"dgp": {"n": 5}}, "needs a `kind`"),
        ({"dgp": Normal}, "an instance of sdsim.DGP"),
        ({"dgp": {"kind": "minimum_wage"}}, "Did you mean 'minimum-wage'"),
        ({"dgp": {"kind": Mean}}, "not a subclass of sdsim.DGP"),
        ({"dgp": {"kind": sdsim.DGP}}, r"needs the method estimands\(\)"),
        ({"estimators": {}}, "estimators"),
        ({"estimators": {"m": Mean(least_n=6)}}, "m cannot run on the cell n=5: it needs 6 rows"),
        ({"estimators": {"m": {"kind": Mean, "scael": 1}}}, "estimators.m: .*mean 'scale'"),
        ({"replications": 0}, "replications"),
        ({"name": "../elsewhere"}, "name"),
        ({"replications": 10**8}, "200,000,000 fits .* limit is 20,000,000"),
        ({"sweep": {f"x{i}": range(100) for i in range(9)}}, "cells, and the limit is 100,000"),
        ({"precision": {"mcse": {"coverge": 0.1}}}, "coverage"),
        ({"cluster": {"scheduler": "tcp://127.0.0.1:1", "workers": 2}}, "its own workers"),
    ],
)
def test_a_mistake_is_refused_before_any_run(changes, message):
    with pytest.raises(InputError, match=message):
        toy_study(**changes)
