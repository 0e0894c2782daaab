"""Whether two computations of one record agree."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from sdsim.experiment.study.outputs import Record

RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-6, 1e-12
"""Another processor rounds differently, and iterative solvers magnify that."""


class Difference(NamedTuple):
    """One output of one record, as it was stored and as it is now."""

    cell: str
    estimator: str
    """Empty for a cell's true values."""
    replication: int
    output: str
    stored: float | str
    now: float | str

    def __str__(self) -> str:
        what = f"the true value `{self.output}`"
        if self.estimator:
            what = f"`{self.output}` of {self.estimator} in replication {self.replication}"
        where = f" of the cell {self.cell}" if self.cell else ""
        return f"{what}{where} was {self.stored}, and is now {self.now}"


def _outputs(record: Record) -> dict[str, float]:
    return {
        column[0] if len(column) == 1 else f"{column[0]}[{column[2]}]": value
        for column, value in record.values.items()
    }


def usual_sizes(records: Iterable[Record]) -> dict[str, dict[str, float]]:
    """By estimator, each output's usual size, so that a value near zero may be rounded too."""
    sizes: defaultdict[tuple[str, str], list[float]] = defaultdict(list)
    for record in records:
        own: defaultdict[str, float] = defaultdict(float)
        for (name, *_), value in record.values.items():  # a vector goes by its largest entry
            if math.isfinite(value):
                own[name] = max(own[name], abs(value))
        for name, size in own.items():
            sizes[record.estimator, name].append(size)
    scales: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for (label, name), values in sizes.items():
        scales[label][name] = float(np.quantile(values, 0.5, method="lower"))
    return scales


def differences_between(
    cell: str, old: Record, new: Record, scales: Mapping[str, float]
) -> list[Difference]:
    def difference(output: str, stored: float | str, now: float | str) -> Difference:
        return Difference(cell, old.estimator, old.replication, output, stored, now)

    if old.status != new.status:
        before, after = (
            one.status + (f" ({one.reason})" if one.reason else "") for one in (old, new)
        )
        return [difference("status", before, after)]
    stored, now = _outputs(old), _outputs(new)
    names = sorted(stored | now, key=lambda name: (name not in ("estimate", "truth"), name))
    return [
        difference(name, stored.get(name, "absent"), now.get(name, "absent"))
        for name in names
        if not (name in stored and name in now)
        or not _agree(stored[name], now[name], scales.get(name.partition("[")[0], 0))
    ]


def _agree(one: float, other: float, scale: float) -> bool:
    """Whether two numbers differ by rounding at most. `scale` is the usual size of such numbers."""
    least = max(ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE * scale)
    is_close = math.isclose(one, other, rel_tol=RELATIVE_TOLERANCE, abs_tol=least)
    return is_close or (math.isnan(one) and math.isnan(other))
