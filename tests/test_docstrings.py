"""The examples in the docstrings run as a user would paste them, and print what they show."""

import doctest
from importlib import import_module
from pathlib import Path

import pytest

from tests import examples

ROOT = Path(__file__).parents[1]
LENIENT = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for package in ("sdsim", "dgps")
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.fixture(scope="module")
def worker():
    with examples.one_worker():
        yield


@pytest.mark.parametrize("module", MODULES)
def test_examples_print_what_they_show(module, worker, tmp_path, monkeypatch):
    runner = doctest.DocTestRunner(verbose=False, optionflags=LENIENT)
    report = []
    # Each starts in an empty folder, with none of its module's names.
    for docstring in doctest.DocTestFinder().find(import_module(module), globs={}):
        if docstring.examples:
            (tmp_path / docstring.name).mkdir()
            monkeypatch.chdir(tmp_path / docstring.name)
            runner.run(docstring, out=report.append)
    assert not runner.failures, "".join(report)
    assert runner.tries, "doctest finds none of this module's examples."
