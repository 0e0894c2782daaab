"""Print the table of docs/performance.md: `python -m benchmarks [NAME ...]`. Use an idle machine.

Rows that fall short of their targets are listed under the table.
"""

import os
import sys
from importlib import import_module

USUAL = (
    "start_up",
    "replication",
    "rows",
    "own_table",
    "exact_ends",
    "efficient",
    "smoother",
    "workers",
    "cheap_cells",
)
ONLY_WHEN_NAMED = ("planted_dip",)


def main() -> None:
    names, known = sys.argv[1:] or USUAL, (*USUAL, *ONLY_WHEN_NAMED)
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"There is no benchmark {unknown[0]!r}. The choices are: {', '.join(known)}.")
    # One core on both sides of every ratio. The libraries read these when they are imported.
    for library in ("OPENBLAS", "MKL", "OMP"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    print("| Work | Measured |\n| --- | --- |", flush=True)
    missed = []
    for name in names:
        for work, target, measured, met in import_module(f"benchmarks.{name}").measure():
            print(f"| {work} | {measured} |", flush=True)
            if not met:
                missed.append(f"- {work}: {measured}. The target: {target}.")
    print("\nShort of a target:" if missed else "\nEvery row meets its target.", *missed, sep="\n")


if __name__ == "__main__":
    main()
