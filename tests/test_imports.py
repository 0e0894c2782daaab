"""Imports run one way, and the runner knows nothing of synthetic decomposition."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest

import sdsim
import sdsim.analysis
import sdsim.design
from dgps.minimum_wage import MinimumWage

ROOT = Path(__file__).parents[1]
LAYERS = [
    "sdsim.document",
    "sdsim.analysis",
    "sdsim.experiment.progress",
    "sdsim.experiment.study",
    "sdsim.experiment.store",
    "sdsim.experiment.package",
    "sdsim.experiment.execution",
    "sdsim.experiment.search",
]
BASES = ["sdsim.data.outputs", "sdsim.design.base", "sdsim.estimators.base"]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_name(path): path for path in (ROOT / "sdsim").rglob("*.py")}
SMALL_TOOLS = [name for name, path in FILES.items() if path.parent.name in ("sdsim", "compiling")]


def imported(module, nodes=ast.walk):
    """The project's modules that one imports, by default also inside its functions."""
    found = set()
    for node in nodes(ast.parse(FILES[module].read_bytes())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {member if member in FILES else node.module for member in members}
    return {name for name in found if name.partition(".")[0] in ("sdsim", "dgps")}


def within(module, packages):
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


@pytest.mark.parametrize("layer", LAYERS)
def test_the_runner_and_the_analysis_import_only_what_lies_below_them(layer):
    below = [*BASES, *LAYERS[: LAYERS.index(layer) + 1]]
    modules = [module for module in FILES if within(module, [layer])]
    assert modules
    for module in modules:
        others = imported(module) - {*SMALL_TOOLS} | imported(module) & {"sdsim"}
        assert not [name for name in others if not within(name, below)], module


def test_the_analysis_knows_no_estimator_and_no_design():
    for module in (module for module in FILES if within(module, ["sdsim.analysis"])):
        assert not imported(module) & {*BASES}, module


def test_the_base_classes_bring_nothing_of_the_method():
    for module in [*BASES, *SMALL_TOOLS]:
        assert imported(module) <= {*BASES, *SMALL_TOOLS}, module


def test_no_modules_import_each_other_and_none_imports_the_library_of_designs():
    graph = {module: imported(module, ast.iter_child_nodes) for module in FILES}
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)


@pytest.mark.parametrize("package", [sdsim, sdsim.analysis, sdsim.design])
def test_every_public_name_loads(package):
    assert all(callable(getattr(package, name)) for name in package.__all__)


PROGRAM = """
import atexit, sys
from sdsim.cli.main import program
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
program()
"""


def test_the_program_loads_only_the_libraries_that_a_command_needs(tmp_path):
    def loaded(*command):
        call = [sys.executable, "-c", PROGRAM, *command]
        return set(subprocess.run(call, capture_output=True, text=True, check=True).stderr.split())

    table = tmp_path / "table.csv"
    sample = MinimumWage(n=100).sample(np.random.default_rng(0))
    sdsim.design.as_frame(sample).to_csv(table, index=False)
    flags = "--target T --sources A,B,C --covariates skill,male --new-policy 12"
    heavy = {"numba", "cvxpy", "dask", "distributed", "xarray", "matplotlib"}
    assert not loaded("--help") & heavy
    assert loaded("estimate", table, *flags.split()) & heavy == {"numba"}
