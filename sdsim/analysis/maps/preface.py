"""What a map adds to the report of its worst designs."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from sdsim.analysis.figures.maps import plot_map
from sdsim.analysis.figures.selection import Picture, picture
from sdsim.analysis.maps import MAP
from sdsim.analysis.maps.fitted import Map
from sdsim.analysis.maps.tallies import LENGTH
from sdsim.analysis.maps.verdicts import sentences
from sdsim.analysis.maps.words import parts, space_in_words
from sdsim.analysis.names import capital, measure_words
from sdsim.analysis.report import Preface, Section
from sdsim.errors import InputError


def preface(found: Map, worst: pd.DataFrame, confirmed: Section) -> Preface:
    if not set(zip(worst["estimator"], worst["measure"], strict=True)) <= found.tallies.keys():
        raise InputError(f"{MAP} is of another study. Run `sdsim stress` in its folder again.")
    sections = [Section(title, note, table, len(table.body)) for title, note, table in parts(found)]
    return Preface(
        [sections[0], confirmed, *sections[1:]],
        f"{capital(space_in_words(found))}.",
        sentences(found, worst),
        list(_pictures(found)),
    )


def _pictures(found: Map) -> Iterator[Picture]:
    fields = found.fields().values()
    triangles = [a for a in fields if a.kind == "simplex" and a.values[0] <= 3 <= a.values[1]]
    measures = dict.fromkeys(measure for _, measure in found.tallies)
    for measure in measures:
        words, draw = capital(measure_words(measure)), partial(plot_map, found, measure=measure)
        if any(axis.kind != "simplex" for axis in fields):
            yield picture(f"{words} against each parameter, with a 95% band.", draw)
        for axis in triangles if measure != LENGTH or len(measures) == 1 else []:
            yield picture(f"{words} over three {axis.label}.", partial(draw, axis.name))
