"""The versions of what a study's numbers depend on."""

import platform
from functools import cache
from importlib.metadata import PackageNotFoundError, version

OWN = "synthetic-decomposition"
_PACKAGES = (OWN, "numpy", "scipy", "numba", "clarabel", "cvxpy", "statsmodels", "pydantic",
             "pandas", "xarray", "dask", "distributed")  # fmt: skip


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "absent"
    return found


def version_changes(old: dict[str, str], new: dict[str, str]) -> str:
    return ", ".join(
        f"{package} {new[package]} in place of {old[package]}"
        for package in new
        if old.get(package, new[package]) != new[package]
    )
