import warnings
from pathlib import Path

import sdsim
from results.real_tables import CALIBRATIONS, TABLES
from sdsim.experiment.study.file import load_study


def compute(runs: Path) -> None:
    """The study that `sdsim calibrate` writes, in its first and last cells."""
    for name, question in CALIBRATIONS.items():
        table, folder = TABLES[name], runs / name
        if not (folder / "study.toml").exists():
            with warnings.catch_warnings(action="ignore"):
                options = table.columns | question | {"tests": (), "weight_limits": False}
                sdsim.calibrate(table.read(), out=folder, **options)
        study = load_study(folder / "study.toml")[0]
        sdsim.run(study.replace(cells=(study.cells[0], study.cells[-1])), folder / "run")
