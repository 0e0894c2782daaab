"""A study with a `[stress]` table."""

import os
import re
from pathlib import Path
from typing import Any

from sdsim.errors import InputError
from sdsim.experiment.stress_space import Stress
from sdsim.experiment.study import Study
from sdsim.experiment.study_file import _find_study, _read_toml, load_study


def load_stress(study: Study | str | os.PathLike[str], **options: Any) -> tuple[Study, Stress]:
    """The study and what to search in it. `options` come before the file's."""
    if not isinstance(study, str | os.PathLike):
        return _without_sweep(load_study(study)[0]), Stress(**options)
    path = _find_study(study)
    table = _read_toml(path)
    stated = table.pop("stress", {} if options else None)
    if not isinstance(stated, dict):
        raise InputError(f"{path} has no [stress] table. Add one with `budget` and `ranges`.")
    try:
        return _without_sweep(_study_in(table, path)), Stress(**stated | options)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix('Study: ')}") from None


def _without_sweep(study: Study) -> Study:
    if study.swept or study.listed:
        raise InputError("A search chooses its own cells. Move the sweep to stress.choices.")
    return study


def _study_in(table: dict[str, Any], path: Path) -> Study:
    estimators = table.get("estimators")
    others = estimators.values() if isinstance(estimators, dict) else ()
    for choice in (table.get("dgp"), *others):
        if isinstance(choice, dict) and ".py:" in str(choice.get("kind")):
            choice["kind"] = str(path.resolve().parent / Path(choice["kind"]).expanduser())
    table.setdefault("name", re.sub(r"[^\w .+-]|^\W", "_", path.stem)[:100])
    return Study(**table)
