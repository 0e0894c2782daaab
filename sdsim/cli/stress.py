"""`sdsim stress`."""

from typing import Annotated

import typer

from sdsim.activity import activity
from sdsim.cli._cluster import (
    Out,
    Redo,
    Retry,
    Scheduler,
    Wait,
    Where,
    WithData,
    Workers,
    choose_cluster,
    saving_to,
)
from sdsim.cli._text import print_text
from sdsim.errors import InputError


def command(
    study: Annotated[
        str,
        typer.Argument(help="A study file with a stress table, or the name of a bundled search."),
    ],
    out: Out = None,
    estimator: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="An estimator to try in place of the study's, such as efficient or mine.py:Mine. "
            "Repeat the flag for several.",
        ),
    ] = None,
    worlds: Annotated[
        str | None,
        typer.Option(metavar="FIRST,LAST", help="The range of worlds to try, such as 1000,1299."),
    ] = None,
    budget: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="The most samples that the search may draw. Overrides the study file.",
        ),
    ] = None,
    as_map: Annotated[
        bool,
        typer.Option(
            "--map",
            help="Also map coverage and size over the whole range, by fitting a smooth surface to "
            "the results of many designs.",
        ),
    ] = False,
    replications: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="How many new samples to draw to confirm each of the worst designs.",
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Where = None,
    wait: Wait = None,
    retry: Retry = False,
    redo: Redo = None,
    with_data: WithData = False,
) -> None:
    """Search for the parameters with the worst coverage or test size, or map their whole range.

    Each choice of parameters is called a design. The worst designs are confirmed on new samples.
    """
    with activity("Loading"):
        from sdsim.experiment.execution.runner import results_folder
        from sdsim.experiment.search.plan import load_stress
        from sdsim.experiment.search.stress import stress

    given = {"budget": budget, "map": as_map}
    loaded, plan = load_stress(
        study,
        estimators=_by_label(estimator or []),
        worlds=_range(worlds),
        **{key: value for key, value in given.items() if value},
    )
    loaded = loaded.replace(
        cluster=choose_cluster(loaded.cluster, cluster, scheduler, workers=workers, wait=wait),
        replications=replications or loaded.replications,
    )
    folder = results_folder(loaded, out, None)
    with saving_to(folder, redo):
        found = stress(
            loaded, folder, retry=retry, redo=redo or (), with_data=with_data, **dict(plan)
        )
        with activity("Summarising the results"):
            text = repr(found)
        print_text(text)


def _range(text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(end) for end in text.split(",")]
    except ValueError:
        raise InputError(
            f"--worlds takes two whole numbers, such as 0,299, not {text!r}."
        ) from None


def _by_label(names: list[str]) -> dict[str, dict[str, str]]:
    """A class goes by its own name, unless two share it."""
    short = [name.rpartition(":")[2] for name in names]
    labels = short if len(set(short)) == len(set(names)) else names
    return {label: {"kind": name} for label, name in zip(labels, names, strict=True)}
