"""A record comes from the code that its manifest names."""

import importlib
import site
import sys

import pytest

import dgps
import sdsim
from sdsim import InputError, registry
from sdsim.experiment.execution import dispatch
from sdsim.experiment.execution.clusters import connect
from sdsim.experiment.execution.freshness import Code
from sdsim.experiment.study.cluster import Cluster
from tests.experiment.helpers import saved, toy_study
from tests.experiment.toys import Returns

DESIGN = """
import sdsim

TRUTH = {}

class Edited(sdsim.DGP):
    def sample(self, rng):
        return 0

    def estimands(self):
        return {{"truth": TRUTH}}
"""


def test_workers_that_outlive_an_edit_run_the_new_code_or_refuse(tmp_path, monkeypatch):
    """In the library of designs, in an installed package, and in a module that a method imports."""
    library = tmp_path / "packages" / "dgps"
    library.mkdir(parents=True)
    (library / "__init__.py").touch()
    monkeypatch.syspath_prepend(library.parent)
    monkeypatch.setattr(dgps, "__path__", [*dgps.__path__, str(library)])
    monkeypatch.setattr(site, "getsitepackages", lambda: [str(library.parent), sys.prefix])
    modules = "dgps.edited", "installed_design", "imported_late"

    def edit(truth):
        for module in modules:
            path = library.parent / f"{module.replace('.', '/')}.py"
            path.write_text(DESIGN.format(truth), "utf-8")

    def studies():
        importlib.invalidate_caches()
        late = {"late": Returns(what="{'estimate': __import__('imported_late').TRUTH}")}
        for module in modules[:2]:
            sys.modules.pop(module, None)
            yield sdsim.Study(dgp={"kind": f"{module}:Edited"}, estimators=late, replications=1)

    with connect(Cluster(workers=1)) as client:

        def run(study, out):
            return sdsim.run(study, tmp_path / out, client, report=False, progress=False)

        for truth in (0.5, 0.75):
            edit(truth)
            loaded = list(studies())
            for number, study in enumerate(loaded):
                results = run(study, f"{truth}-{number}")
                assert results["truth"] == truth == results["estimate"]
        edit(0.125)
        for study in loaded:
            with pytest.raises(InputError, match=r"Edited is not the one .* start Python again"):
                run(study, "stale")
        assert not saved(tmp_path / "stale")


def test_the_librarys_designs_keep_their_marks_as_they_are_used():
    for name in registry.names("designs"):
        design = registry.load("designs", name)(n=30)
        code = Code.of([design])
        assert code.imported and not code.sent
        sdsim.Study(dgp=design, estimators={"a": Returns(what="")}).draw(0)
        assert Code.of([design]) == code


def test_another_python_is_refused_before_it_opens_any_code(run, tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "_PYTHON", (3, 99))
    monkeypatch.setattr(dispatch, "run_batch", sys.exit)
    with pytest.raises(InputError, match=rf"has Python 3\.{sys.version_info[1]}.*has 3\.99"):
        run(toy_study())
    assert not saved(tmp_path / "out")


def test_another_source_of_sdsim_is_refused(run, tmp_path, monkeypatch):
    monkeypatch.setattr("sdsim.experiment.store.versions._source_hash", lambda: "mine")
    with pytest.raises(InputError, match=r"sdsim-source \w+ in place of mine"):
        run(toy_study())
    assert not saved(tmp_path / "out")
