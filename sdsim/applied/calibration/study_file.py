"""The study that runs a calibrated design, as a file for people to edit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sdsim import registry
from sdsim.applied.calibration.design import Calibrated
from sdsim.data.names import in_a_sentence
from sdsim.errors import InputError
from sdsim.estimators.base import Estimator
from sdsim.experiment.study.file import toml_lines, toml_value

DATA = "table.design.npz"
_RIVALS = ("synthetic", "efficient", "tobit", "fixed-effects", "no-change")


def study_text(
    design: Calibrated,
    index: Any,
    estimator: Any,
    options: Mapping[str, Any],
    strength: float | None,
    seed: int,
) -> str:
    """`index`, `estimator` and its `options` are as the user gave them. `strength` is the estimate,
    if the table rejects the design's."""
    table = design.world().table
    target, sources = in_a_sentence(table.target.region), ", ".join(table.source_names)
    cells = ['{ weights = "fitted" }', '{ weights = "own" }']
    comments = ["# The target mixes the sources' curves; then it has the curve of its own data."]
    if strength is not None:
        comments.append("# Last, the policy also has the strength that the table shows.")
        cells.append(f'{{ weights = "own", policy_strength = {strength:.3f} }}')
    fields = {
        "kind": "sdsim:Calibrated",
        "data": DATA,
        "index": index,
        "new_policy": design.new_policy,
    }
    description = f"A design calibrated to {target}, with the sources {sources}."
    lines = [
        f"name = {toml_value('calibrated')}",
        f"description = {toml_value(description)}",
        f"seed = {seed}",
        "replications = 1000",
        "",
        *comments,
        f"cells = [{', '.join(cells)}]",
        "",
        "[dgp]",
        *_assignments(fields | {"policy_strength": design.policy_strength}),
        "",
        "# [sweep]",
        "# scale = [0.5, 1, 2]",
        "# common_shock = [0, 0.05]",
    ]
    for label, own in _estimators(design, estimator, options).items():
        lines += ["", f"[estimators.{toml_value(label)}]", *_assignments(own)]
    return "\n".join(lines) + "\n"


def about_the_study(design: Calibrated, strength: float | None) -> str:
    """Its cells in words, and what it cannot measure."""
    text = (
        f"The study has {'two' if strength is None else 'three'} cells, which are versions of the "
        'design. In the cell "fitted", the target\'s curve is the mix of the sources that fits '
        'best. In the cell "own", the target keeps the curve of its own data.'
    )
    if strength is not None:
        text += (
            f" The third cell also gives the policy the table's strength of {strength:.2f}. "
            "Believe that cell."
        )
    if not design.truth().null_holds:
        text += (
            ' Even in "fitted", transferability is not exact, because the regions\' indices have '
            "different coefficients. So the study measures bias and coverage, but does not check "
            "the size of the transferability test."
        )
    return text


def _estimators(design: Calibrated, chosen: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """The user's estimator, then each usual rival that applies, with the options that it has."""
    if not isinstance(chosen, str):
        own = (
            chosen.model_dump(mode="json", exclude_unset=True)
            if isinstance(chosen, Estimator)
            else {}
        )
        kind = vars(type(chosen) if isinstance(chosen, Estimator) else chosen).get("kind")
        chosen, options = (
            kind if kind in registry.names("estimators") else chosen,
            own | {**options},
        )
    toml_value(chosen)
    found = {}
    for kind in dict.fromkeys((chosen, *_RIVALS)):
        try:
            cls = registry.load("estimators", kind)
            own = {name: value for name, value in options.items() if name in cls.model_fields}
            own.pop("index", None)
            cls(**own).check(design)
        except InputError:
            if kind == chosen:
                raise
            continue
        found[kind.rpartition(":")[2]] = {"kind": kind, **own}
    return found


def _assignments(values: Mapping[str, Any]) -> list[str]:
    return toml_lines(_for_a_file(values))


def _for_a_file(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _for_a_file(item) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return list(map(_for_a_file, value))
    if isinstance(value, str) and ".py:" in value:  # The study lies in another folder.
        file, _, name = value.rpartition(":")
        return f"{Path(file).expanduser().resolve().as_posix()}:{name}"
    return value
