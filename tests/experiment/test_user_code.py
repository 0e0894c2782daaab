"""Code is run as a notebook runs it: with no file behind it."""

import os
import pickle
import site
import sys
from typing import Any

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.linear_model import LinearRegression

from sdsim import registry
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.study.identity import digest, plain, stream_key
from sdsim.experiment.study.user_code import UserCode
from tests.experiment.helpers import toy_study
from tests.experiment.toys import Mean, Normal

CELL = '''
import functools, numpy as np, pandas as pd, scipy.stats, sdsim
SCALE, n = 2.0, 1
TABLE = np.array([1.0, 2.0])
FRAME = pd.DataFrame({"a": [5.0]})
LAW = scipy.stats.uniform(0, 7)

@functools.cache
def offset():
    return 0.25

def unused():
    return 11

class Base(sdsim.DGP):
    def estimands(self):
        return {"truth": 0.75}

class Mine(Base):
    n: int = 4

    @property
    def size(self):
        return self.n + 0

    def sample(self, rng):
        """Draw."""
        steps = [SCALE * x for x in TABLE]
        return rng.normal(size=self.size) + offset() + sum(steps) + FRAME.a[0] + LAW.b
'''


def define(source):
    notebook = {"__name__": "__main__"}
    exec(source, notebook)
    return notebook["Mine"]


def fingerprint(source):
    return UserCode([define(source)]).fingerprint


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("rng.normal", "rng.uniform"),
        ("2.0, 1", "3.0, 1"),
        ("[1.0, 2.0]", "[1.0, 2.5]"),
        ("[5.0]", "[6.0]"),
        ("(0, 7)", "(0, 8)"),
        ("0.25", "0.5"),
        ("0.75", "0.5"),
        ("self.n + 0", "self.n + 1"),
        ("SCALE * x", "SCALE + x"),
    ],
)
def test_a_change_in_what_a_class_uses_is_seen(old, new):
    assert fingerprint(CELL.replace(old, new)) != fingerprint(CELL)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("return 11", "return 12"),
        ("2.0, 1", "2.0, 99"),
        ('"""Draw."""', '"""Draw a sample."""\n\n        # A comment.'),
        ("import functools", "\n\nimport functools"),
    ],
)
def test_other_edits_are_no_change(old, new):
    assert fingerprint(CELL.replace(old, new)) == fingerprint(CELL)


@pytest.mark.parametrize(
    "constant",
    ["fractions.Fraction(1, {})", "datetime.date(2020, 1, {})", "xarray.DataArray([{}])"],
)
def test_a_change_in_another_kind_of_constant_is_seen(constant):
    source = f"{CELL}\nimport datetime, fractions, xarray\nSCALE = {constant}"
    assert fingerprint(source.replace("{}", "2")) != fingerprint(source.replace("{}", "3"))


@pytest.mark.parametrize(
    ("constant", "old", "new"),
    [
        ("LOW, HIGH = [1], [2]; SCALE = {'a': LOW, 'b': HIGH, 'target': LOW}", "LOW}", "HIGH}"),
        ("def f(): return 1\ndef g(): return 2\nSCALE = (f, g, f)", "g, f)", "g, g)"),
    ],
)
def test_an_object_that_is_met_again_counts(constant, old, new):
    source = f"{CELL}\n{constant}"
    assert fingerprint(source.replace(old, new)) != fingerprint(source)


def test_a_tables_fingerprint_does_not_depend_on_the_systems_line_ends(monkeypatch):
    frame = pd.DataFrame({"a": [1.0, 2.0]})
    here = fingerprint(CELL), plain(frame)
    monkeypatch.setattr(os, "linesep", "\r\n")
    assert "\r" in frame.to_csv()
    assert (fingerprint(CELL), plain(frame)) == here


class Holding(Normal):
    held: Any = None


def fitted(slope):
    return LinearRegression().fit([[0.0], [1.0]], [0.0, slope])


@pytest.mark.parametrize(
    "make",
    [
        lambda x: pd.DataFrame({"a": [1.0, x]}),
        lambda x: pd.Series([1.0, x]),
        lambda x: xr.DataArray(np.where(np.arange(5000) == 2500, x, 0.0)),
        lambda x: {"inner": [pd.Series([x])]},
        fitted,
    ],
    ids=["DataFrame", "Series", "long DataArray", "nested", "fitted model"],
)
def test_the_data_in_a_field_count_but_do_not_move_the_seed(make):
    old, same, new = (toy_study(dgp=Holding(held=make(x))) for x in (2.0, 2.0, 3.0))
    assert Manifest.of(same).changes_from(Manifest.of(old)) == []
    assert Manifest.of(new).changes_from(Manifest.of(old))
    assert stream_key(new.grid[0].design) == stream_key(old.grid[0].design)


def test_a_study_can_sweep_over_tables():
    assert len(toy_study(dgp=Holding(), sweep={"held": [pd.Series([1]), pd.Series([2])]}).grid) == 2


def test_a_table_in_a_field_has_the_seed_that_it_had_in_version_0_2():
    assert stream_key(Holding(held=pd.DataFrame({"a": [1]}))) == int(
        digest([("held", "DataFrame#")]), 16
    )


def test_a_fingerprint_counts_only_under_the_python_and_sdsim_that_took_it():
    old, new = Manifest.of(toy_study()), Manifest.of(toy_study())
    old.design.code["Normal"] = "another"
    assert "the code of Normal" in new.changes_from(old)[0]
    old.design.build = "that of another Python"
    assert new.changes_from(old) == []


def test_the_annotations_function_of_python_3_14_does_not_count():
    mine, address = define(CELL), repr(object())
    before = UserCode([mine]).fingerprint
    mine.__annotate_func__ = lambda format: address
    assert UserCode([mine]).fingerprint == before


def test_built_in_code_has_no_fingerprint():
    from dgps.minimum_wage import MinimumWage

    assert UserCode([MinimumWage()]).fingerprint == ""


def test_a_notebooks_class_runs_on_workers_as_it_is_now(run):
    light = "\n".join(line for line in CELL.splitlines() if not line.startswith(("FRAME", "LAW")))
    light = light.replace(" + FRAME.a[0] + LAW.b", "")
    mine = define(light.replace("n: int = 4", "n: int = 4\n    shares: tuple = (1,)"))
    study = toy_study(dgp=mine(), sweep={}, replications=6)
    for number, scale in enumerate([2.0, 50.0, 2.0]):
        mine.sample.__globals__["SCALE"] = scale
        expected = [Mean().estimate(*study.draw(r))["estimate"] for r in range(6)]
        assert run(study, str(number))["estimate"].values.tolist() == [expected]


def test_a_named_file_travels_whole_even_from_among_the_installed_packages(tmp_path, monkeypatch):
    monkeypatch.setattr(site, "getsitepackages", lambda: [str(tmp_path.resolve())])
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "shipped.py").write_text("def seven():\n    return 7\n")
    function = registry.named(f"{tmp_path / 'shipped.py'}:seven")
    sent = UserCode([function]).pickled(function)
    del sys.modules[function.__module__]
    assert pickle.loads(sent)() == 7


def test_a_class_is_pickled_if_pydantic_keeps_no_namespace(monkeypatch):
    class Local(Mean):
        shift: float = 1.0

    monkeypatch.setattr("sdsim.experiment.study.user_code._DEFINING_SCOPE", "__renamed__")
    estimator = Local(shift=2)
    assert pickle.loads(UserCode([estimator]).pickled(estimator)).shift == 2
