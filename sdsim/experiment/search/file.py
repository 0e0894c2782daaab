"""A study with a `[stress]` table."""

import os
from typing import Any

from sdsim.activity import activity
from sdsim.errors import InputError
from sdsim.experiment.search.plan import Stress
from sdsim.experiment.study.file import find_study, load_study, read_toml, study_in
from sdsim.experiment.study.statement import Study


@activity("Checking the study")
def load_stress(study: Study | str | os.PathLike[str], **options: Any) -> tuple[Study, Stress]:
    """The study and what to search in it. `options` come before the file's."""
    if not isinstance(study, str | os.PathLike):
        return _without_sweep(load_study(study)[0]), Stress(**options)
    path = find_study(study)
    table = read_toml(path)
    stated = table.pop("stress", {} if options else None)
    if not isinstance(stated, dict):
        raise InputError(f"{path} has no [stress] table. Add one with `budget` and `ranges`.")
    estimators = table.get("estimators")
    for label, choice in estimators.items() if isinstance(estimators, dict) else ():
        if isinstance(choice, dict) and "only" in choice:
            raise InputError(
                f"{path}: estimators.{label}.only: a search runs every estimator on every design. "
                "Give this estimator a search of its own."
            )
    loaded = study_in(table, path)
    try:
        return _without_sweep(loaded), Stress(**stated | options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _without_sweep(study: Study) -> Study:
    if study.swept or study.listed:
        raise InputError(
            "A search chooses the parameters itself. Move the sweep to stress.choices."
        )
    return study
