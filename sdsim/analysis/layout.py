"""Where a table's entries go: in which panel, row and column."""

from collections.abc import Mapping, Sequence
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.analysis.cells import keys, label
from sdsim.analysis.names import capital, estimator_name, field_labels, given_label, measure_words
from sdsim.document import Table, WithError
from sdsim.errors import InputError, suggest

MEASURE = "measure"
_SELF_EXPLAINING = (MEASURE, "estimator")


def key_names(columns: Any, panels: Any, names: Sequence[str]) -> tuple[list[str], list[str]]:
    """What runs across and what heads the panels, checked against the `names` of the rows."""
    known, found = [MEASURE, *names], []
    for option, given in (("columns", columns), ("panels", panels or ())):
        chosen = list(given) if isinstance(given, list | tuple) else [given]
        for name in chosen:
            if name not in known:
                raise InputError(
                    f'`{option}` takes "measure", "estimator" or a swept field, and these results '
                    f"have no {name!r}. {suggest(str(name), known)}"
                )
        found.append(chosen)
    across, above = found
    if not 1 <= len(across) <= 2:
        raise InputError(f"`columns` takes one name or two, not {across}.")
    if twice := [name for name in across + above if (across + above).count(name) > 1]:
        raise InputError(f"{twice[0]!r} is named twice in `columns` and `panels`. Name it once.")
    return across, above


def arranged(
    summary: xr.Dataset,
    frame: pd.DataFrame,
    entries: Mapping[str, Sequence[WithError]],
    across: Sequence[str],
    above: Sequence[str],
) -> Table:
    """`entries` has, by measure, one for each row of `frame`."""
    names, words = keys(summary), field_labels(summary)
    if MEASURE in names and ([*across] != [MEASURE] or MEASURE in above):
        raise InputError('A field is called "measure". Rename it, with results.rename(...).')
    # Keys go by their position, with the measure last, and their values by their order of coming.
    texts = [[label(value) for value in frame[name]] for name in names]
    codes = [pd.factorize(np.array(own, object))[0] for own in texts]
    values = [list(dict.fromkeys(own)) for own in texts]
    if "estimator" in names:
        values[-1] = [estimator_name(each, summary) for each in values[-1]]
    values.append([measure_words(name, summary) for name in entries])
    titles = [words.get(name, name) for name in names] + [given_label(MEASURE, summary) or ""]
    position = {name: at for at, name in enumerate([*names, MEASURE])}
    heads, tops = ([position[name] for name in part] for part in (across, above))
    # A lone measure is named once, above the rows.
    is_lone = len(entries) == 1 and MEASURE not in [*across, *above]
    is_lettered, tops = bool(tops), [*tops, position[MEASURE]] if is_lone else tops
    stubs = [at for at in range(len(values)) if at not in heads + tops]

    def described(key: int, code: int) -> str:
        """A field's value needs the field's name, outside a column that has it as its heading."""
        text, is_clear = values[key][code], [*names, MEASURE][key] in (*_SELF_EXPLAINING, "kind")
        return text if is_clear or not text else f"{titles[key]} = {text}"

    grid: dict[tuple[int, ...], dict[tuple[int, ...], WithError]] = {}
    for which, own in enumerate(entries.values()):
        for row, entry in enumerate(own):
            place = (*(int(each[row]) for each in codes), which)
            line = grid.setdefault(tuple(place[key] for key in tops + stubs), {})
            line[tuple(place[key] for key in heads)] = entry
    columns = sorted({column for line in grid.values() for column in line})
    # A measure that an estimator lacks makes no row.
    lines = [
        (place, line)
        for place, line in sorted(grid.items())
        if list(across) == [MEASURE] or any(entry.value for entry in line.values())
    ]
    body: list[list[str | WithError]] = []
    panels: dict[int, str] = {}
    for at, (place, line) in enumerate(lines):
        panel, stub = place[: len(tops)], place[len(tops) :]
        if tops and (at == 0 or panel != lines[at - 1][0][: len(tops)]):
            heading = ", ".join(filter(None, map(described, tops, panel)))
            count = len(panels)
            letter = ascii_uppercase[count] if count < len(ascii_uppercase) else count + 1
            panels[at] = f"Panel {letter}: {heading}" if is_lettered else capital(heading)
        labels = [values[key][code] for key, code in zip(stubs, stub, strict=True)]
        body.append([*labels, *(line.get(column, WithError("")) for column in columns)])

    header = [titles[key] for key in stubs]
    if len(heads) == 1 and across[0] not in _SELF_EXPLAINING:
        spanners = [titles[heads[0]]] * len(columns)
        header += [values[heads[0]][code] for (code,) in columns]
    else:
        spanners = [described(heads[0], column[0]) for column in columns if len(heads) > 1]
        header += [described(heads[-1], column[-1]) for column in columns]
    spanners = [""] * len(stubs) + spanners if spanners else []
    return Table(header, body, len(stubs), spanners=spanners, panels=panels)
