"""What a user's Python files need: other files of theirs, data files and installed packages."""

import ast
import os
import re
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, lru_cache
from importlib import metadata
from importlib.machinery import PathFinder
from inspect import ismodule
from pathlib import Path
from threading import main_thread
from warnings import catch_warnings

from sdsim.experiment.store.versions import OWN
from sdsim.experiment.study.user_code import BUILT_IN, in_site_packages, names_used

_LONGEST_PATH = 200


def parsed(file: Path) -> ast.Module:
    try:
        return _parsed(file.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return ast.Module([], [])


@lru_cache(maxsize=64)
def _parsed(source: bytes) -> ast.Module:
    with catch_warnings(action="ignore"):
        return ast.parse(source)


def imports(file: Path, package: str) -> Iterator[str]:
    """The modules that a file of this package may import, also inside its functions."""
    for node in ast.walk(parsed(file)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = (
                package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
            )
            if home := ".".join(filter(None, [*parents, node.module])):
                yield from (f"{home}.{alias.name}" for alias in node.names)


def files_of_module(module: str) -> Iterator[tuple[str, Path]]:
    """The name and file of a user's module, after those of its packages. Nothing is imported."""
    parts, folders = module.split("."), None
    if parts[0] in BUILT_IN | sys.stdlib_module_names:
        return
    for count in range(1, len(parts) + 1):
        name = ".".join(parts[:count])
        if loaded := sys.modules.get(name):
            file, folders = vars(loaded).get("__file__"), vars(loaded).get("__path__")
        elif spec := PathFinder.find_spec(parts[count - 1], folders and list(folders)):
            file, folders = spec.origin, spec.submodule_search_locations
        else:
            return
        if file and (in_site_packages(file) or not file.endswith(".py")):
            return
        if file:
            yield name, Path(file).resolve()
        if not folders:
            return


def data_files(file: Path, folder: Path) -> Iterator[str]:
    """The files in a folder that the code may read, going by the paths that it spells out."""
    constants = (node.value for node in ast.walk(parsed(file)) if isinstance(node, ast.Constant))
    texts = sorted({str(text) for text in constants if is_relative_path(text)})
    folders = [text for text in texts if os.path.isdir(folder / text)]  # noqa: PTH112 (never raises)
    for inner in ("", *folders):
        for path in (Path(inner, text) for text in texts):
            if os.path.isfile(folder / path) and path.suffix != ".py":  # noqa: PTH113
                yield path.as_posix()


def is_relative_path(text: object) -> bool:
    is_short = isinstance(text, str) and 0 < len(text) < _LONGEST_PATH and text.isprintable()
    return is_short and not Path(str(text)).is_absolute()


def definitions(script: Path, names: Iterable[str]) -> str:
    """The statements of a running script that some of its names depend on.

    The script itself cannot be imported, since that would start its studies.
    """
    frame, line = sys._current_frames()[main_thread().ident or 0], sys.maxsize
    for caller, number in traceback.walk_stack(frame):
        if caller.f_code.co_name == "<module>" and caller.f_globals.get("__name__") == "__main__":
            line = number
            break
    statements = [one for one in _top_level(parsed(script).body) if (one.end_lineno or 0) < line]
    modules = {name for name, value in vars(sys.modules["__main__"]).items() if ismodule(value)}
    needed, kept = set(names), set[ast.stmt]()
    while more := [
        one
        for one in statements
        if one not in kept and (_is_setup(one) or _changed(one, modules) & needed)
    ]:
        kept.update(more)
        for one in more:
            code = compile(ast.Module([one], []), script.name, "exec", dont_inherit=True)
            needed |= {
                name for step, name in names_used(code) if step in ("LOAD_GLOBAL", "LOAD_NAME")
            }
    heading = f"# What the study needs of {script.name}, without the rest of that script.\n"
    return heading + ast.unparse(ast.Module([one for one in statements if one in kept], [])) + "\n"


def _top_level(statements: list[ast.stmt]) -> Iterator[ast.stmt]:
    for one in statements:
        is_guard = isinstance(one, ast.If) and ast.unparse(one.test) == "__name__ == '__main__'"
        yield from one.body if isinstance(one, ast.If) and is_guard else [one]


def _is_setup(statement: ast.stmt) -> bool:
    is_import = isinstance(statement, ast.ImportFrom) and (
        statement.module == "__future__" or statement.names[0].name == "*"
    )
    return is_import or ast.unparse(statement).startswith("sys.path.")


def _changed(node: ast.AST, modules: set[str]) -> set[str]:
    """The global names that a statement binds, or whose objects it may alter."""
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return {node.name}
    if isinstance(node, ast.alias):
        return {node.asname or node.name.partition(".")[0]}
    if isinstance(node, ast.Lambda | ast.comprehension):
        return set()
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):  # as in `model.fit(x, y)`
        is_method = isinstance(node.value.func, ast.Attribute)
        return _root_name(node.value.func) - modules if is_method else set()
    if isinstance(getattr(node, "ctx", None), ast.Store) and (name := _root_name(node)):
        return name if isinstance(node, ast.Name) else name - modules
    return {name for part in ast.iter_child_nodes(node) for name in _changed(part, modules)}


def _root_name(node: ast.AST) -> set[str]:
    while isinstance(node, ast.Attribute | ast.Subscript):
        node = node.value
    return {node.id} if isinstance(node, ast.Name) else set()


def pinned(modules: Iterable[str]) -> list[str]:
    """`name==version` for sdsim, the packages of these modules, and all that they require."""
    others = {module.partition(".")[0] for module in modules} - BUILT_IN - sys.stdlib_module_names
    pins = dict(_with_requirements(OWN))
    for module in sorted(others - pins.keys()):
        for package in _packages_by_module().get(module, ()):
            pins |= _with_requirements(package)
    return [f"{name}=={version}" for name, version in sorted(pins.items())]


_packages_by_module = cache(metadata.packages_distributions)


@cache
def _with_requirements(package: str) -> dict[str, str]:
    versions: dict[str, str] = {}
    waiting = [package]
    while waiting:
        name = re.sub(r"[-_.]+", "-", waiting.pop()).lower()
        if name not in versions:
            with suppress(metadata.PackageNotFoundError):  # it is for another system
                found = metadata.distribution(name)
                versions[name] = found.version
                required = (line for line in found.requires or () if "extra ==" not in line)
                waiting += [re.split(r"[^\w.-]", line)[0] for line in required]
    return versions
