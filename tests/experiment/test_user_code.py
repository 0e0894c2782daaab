"""Code is run as a notebook runs it: with no file behind it."""

import pickle
import site
import sys

import pytest

from sdsim import registry
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.study.user_code import UserCode
from tests.experiment.helpers import toy_study
from tests.experiment.toys import Mean, Returns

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


SOURCE = """
from dataclasses import dataclass
import sdsim

@dataclass(frozen=True)
class Law:
    scale: float = 2.0

class Mine(sdsim.DGP):
    n: int = 4

    def sample(self, rng) -> list:
        'Draw.'
        return [Law().scale * x for x in rng.normal(size=self.n) if x is not None]

    def estimands(self):
        return {"truth": 0.75, f"true_{'n'}": self.n}
"""


def by_source(folder, source):
    (folder / "sourced.py").write_text(source, "utf-8")
    mine = registry.named(f"{folder / 'sourced.py'}:Mine")
    return mine, UserCode([mine], by_source=True).fingerprint


def test_the_fingerprint_of_a_source_is_the_same_under_every_python(tmp_path):
    """The value is that of Python 3.11. A store has it, so it must never change."""
    assert by_source(tmp_path, SOURCE)[1] == "358f1ef5304b3852"
    reworded = SOURCE.replace("'Draw.'", "# A comment.").replace("-> list", "")
    assert by_source(tmp_path, f"\n\n{reworded}")[1] == "358f1ef5304b3852"
    for old, new in [("2.0", "3.25"), ("rng.normal", "rng.uniform"), ("0.75", "0.5")]:
        assert by_source(tmp_path, SOURCE.replace(old, new))[1] != "358f1ef5304b3852"


def test_a_source_counts_only_while_it_is_what_was_loaded(tmp_path):
    edited = SOURCE.replace("0.75", "0.125")
    loaded, _ = by_source(tmp_path, SOURCE)
    new = by_source(tmp_path, edited)[1]
    assert UserCode([loaded], by_source=True).fingerprint != new


def test_a_study_goes_on_under_other_bytecode_if_its_source_is_the_same(tmp_path):
    study = toy_study(dgp=by_source(tmp_path, SOURCE)[0](), estimators={"a": Returns(what="")})
    old, new = Manifest.of(study), Manifest.of(study)
    old.design.code["Mine"] = "that of another Python"
    assert new.changes_from(old) == []
    old.design.source.clear()
    assert "the code of Mine" in new.changes_from(old)[0]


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
