"""Run a bundled study, or go on with it, and write its folder here: `python -m results NAME`."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

import sdsim
from results import glance
from results.map_page import MapPage
from results.page import Document, Page
from sdsim.errors import suggest

HERE = Path(__file__).parent


def main(
    name: str,
    runs: Annotated[Path, typer.Option(help="Where the replications are kept.")] = Path("runs"),
    run: Annotated[bool, typer.Option(help="Compute the replications that are missing.")] = True,
    redraw: Annotated[bool, typer.Option(help="Use the page's CSV files, and no runs.")] = False,
) -> None:
    names = [file.stem.replace("_", "-") for file in HERE.glob("pages/[!_]*.py")]
    if name not in names:
        raise typer.BadParameter(f"No study with a page is called {name!r}. {suggest(name, names)}")
    module = import_module(f"results.pages.{name.replace('-', '_')}")
    source, run = None if redraw else runs / name, run and not redraw
    if hasattr(module, "compute"):  # A page on real tables has no study file.
        if run:
            module.compute(runs / name)
        module.write(Document(source, HERE / name))
        return
    study = HERE.parent / "studies" / f"{name}.toml"
    is_map = name in glance.MAPS
    if run:
        (sdsim.stress if is_map else sdsim.run)(study, runs / name)
    page = (MapPage if is_map else Page)(source, HERE / name)
    module.write(page)
    page.save()
    if is_map:
        glance.redraw(HERE)


if __name__ == "__main__":
    typer.run(main)
