"""`sdsim describe`."""

import json
from typing import Any

from sdsim.activity import activity
from sdsim.cli._design import DesignName, Settings, chosen_design
from sdsim.cli._text import print_section, print_text, summary


def command(name: DesignName = "minimum-wage", settings: Settings = None) -> None:
    """Show a design's parameters, its true values and which of the paper's assumptions hold."""
    from sdsim.design import RegionalDGP

    design = chosen_design(name, settings)
    fields = [
        (field, "not set" if value is None else json.dumps(value), _meaning(type(design), field))
        for field, value in design.model_dump(mode="json").items()
    ]
    with activity("Computing the truth"):
        values = dict(design.estimands())
    print_text(f"{name}: {summary(type(design))}".removesuffix(": ") + "\n")
    print_section("Fields", fields)
    if callable(features := getattr(design, "features", None)):
        drawn = features().items()
        print_section(
            "Features", [(key, v if isinstance(v, str) else f"{v:.4g}") for key, v in drawn]
        )
    if not isinstance(design, RegionalDGP):
        print_section("Truth", [(key, _text(value)) for key, value in values.items()])
        return
    truth = design.truth()
    values |= {"baseline": truth.baseline, "identified set": truth.identified_set}
    print_section("Truth", [(key, _text(value)) for key, value in values.items()])
    print_section(
        "Assumptions",
        [("holds" if holds else "FAILS", what, why) for what, holds, why in truth.assumptions],
    )


def _meaning(design: type, field: str) -> str:
    """A subclass that only changes a default keeps its parent's description."""
    stated = (getattr(owner, "model_fields", {}).get(field) for owner in design.__mro__)
    meaning = next((info.description for info in stated if info and info.description), "")
    return " ".join(meaning.split())


def _text(value: Any) -> str:
    from sdsim.data.outputs import Labelled

    if isinstance(value, Labelled):
        return ", ".join(f"{label}: {_text(number)}" for label, number in value.values.items())
    if isinstance(value, tuple):
        return f"[{', '.join(map(_text, value))}]"
    # Rounding hides what quadrature leaves of a zero, and adding 0 its sign.
    return f"{round(float(value), 12) + 0:.6g}"
