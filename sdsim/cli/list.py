"""`sdsim list`."""

import tomllib
from pathlib import Path
from typing import get_args

from sdsim import registry
from sdsim.cli._text import print_section, summary


def command() -> None:
    """List the available designs (data-generating processes), estimators and studies."""
    from sdsim.experiment.study.bundled import bundled_studies

    for group in get_args(registry.Group):
        print_section(
            group.title(), [(name, _about(group, name)) for name in registry.names(group)]
        )
    print_section("Studies", [(name, _question(file)) for name, file in bundled_studies().items()])
    print("Next: `sdsim describe DESIGN`, or `sdsim run STUDY`.")


def _question(study: Path) -> str:
    description = tomllib.loads(study.read_text(encoding="utf-8")).get("description", "")
    return " ".join(description.split())


def _about(group: registry.Group, name: str) -> str:
    try:
        return summary(registry.load(group, name))
    except Exception as error:  # Another package's broken entry point must not hide the rest.
        return f"Cannot be loaded: {error}"
