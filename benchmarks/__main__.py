"""Print the table of speed targets: `python -m benchmarks [NAME ...]`. Use an idle machine."""

import os
import sys
from importlib import import_module

NAMES = (
    "replication",
    "rows",
    "own_table",
    "exact_ends",
    "efficient",
    "smoother",
    "workers",
    "start_up",
)


def main() -> None:
    # One core on both sides of every ratio. The libraries read these when they are imported.
    for library in ("OPENBLAS", "MKL", "OMP"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    print("| Work | Target | Measured | Met |\n| --- | --- | --- | --- |")
    for name in sys.argv[1:] or NAMES:
        for work, target, measured, met in import_module(f"benchmarks.{name}").measure():
            print(f"| {work} | {target} | {measured} | {'yes' if met else 'NO'} |", flush=True)


if __name__ == "__main__":
    main()
