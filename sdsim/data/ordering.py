"""An order of rows and units that does not depend on the table's."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sdsim.arrays import Floats
from sdsim.data.sample import Rows


def in_order(rows: Rows, new_x: Floats | None = None) -> tuple[Rows, Floats | None]:
    last = (*(() if new_x is None else new_x.T), rows.cluster)
    keys = (rows.period, rows.policy, *rows.x.T, rows.outcome, rows.wage, rows.weight, rows.unit)
    order = np.lexsort([column for column in (*keys, *last) if column is not None][::-1])
    return rows.take(order), None if new_x is None else new_x[order]


def with_dense_units(*parts: Rows) -> list[Rows]:
    """Codes 0, 1, ... over one region's parts. A part with no units gets one for each row."""
    if parts[0].unit is None:
        return list(parts)
    start = int(parts[0].unit.max()) + 1
    units = [start + np.arange(len(rows)) if rows.unit is None else rows.unit for rows in parts]
    codes = np.split(pd.factorize(np.concatenate(units))[0], [len(parts[0])])
    return [replace(rows, unit=unit) for rows, unit in zip(parts, codes, strict=False)]
