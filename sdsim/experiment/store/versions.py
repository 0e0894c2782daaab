"""The versions of what a study's numbers depend on."""

import hashlib
import platform
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

OWN = "synthetic-decomposition"
SOURCE = "sdsim-source"
_PACKAGES = (OWN, "numpy", "scipy", "numba", "clarabel", "cvxpy", "pydantic",
             "pandas", "xarray", "dask", "distributed")  # fmt: skip
_NUMERICAL = ("data", "design", "estimators", "fitting", "inference", "applied", "experiment/study")


def versions() -> dict[str, str]:
    return _installed() | {SOURCE: _source_hash()}


def build(now: dict[str, str]) -> str:
    """Fingerprints of code can be compared only if this is the same."""
    return f"sdsim {now[OWN]} ({now[SOURCE]}), Python {now['python'].rpartition('.')[0]}"


@cache
def _installed() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "absent"
    return found


def _source_hash() -> str:
    """A clone's code can change while its version stays."""
    package, content = Path(__file__).parents[2], hashlib.sha256()
    files = [file for part in _NUMERICAL for file in (package / part).rglob("*.py")]
    for file in sorted(files, key=Path.as_posix):
        content.update(file.read_bytes().replace(b"\r", b""))
    return content.hexdigest()[:8]


def version_changes(old: dict[str, str], new: dict[str, str]) -> str:
    return ", ".join(
        f"{package} {new[package]} in place of {old[package]}"
        for package in new
        if old.get(package, new[package]) != new[package]
    )
