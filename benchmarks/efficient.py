"""The last stage of `efficient`, against a whole replication of the reference design."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.timing import Row, analyse, side_by_side
from dgps.minimum_wage import MinimumWage
from sdsim.estimators.base import Context
from sdsim.estimators.efficient import Efficient


def measure() -> list[Row]:
    reference, rng, estimator = MinimumWage(), np.random.default_rng(0), Efficient()
    many = [MinimumWage(weights=weights) for weights in ((0.05,) * 20, (0.2,) * 5 + (0,) * 15)]
    works: list[Callable[[], object]] = [lambda: analyse(reference.sample(rng), reference)]
    for design in (reference, *many):
        context = Context(np.random.SeedSequence(0))
        moments = estimator.fitted(design.sample(rng), context).moments
        works.append(partial(estimator.infer, moments, rng))
    for work in works[:2]:
        work()  # Compiles.
    whole, few, *twenty = side_by_side(*works, rounds=7)
    return [
        (
            "The last stage of `efficient`, against a reference replication",
            "at most 20% of a reference replication",
            f"{few / whole:.0%} ({1000 * few:.0f} ms)",
            few <= 0.2 * whole,
        ),
        (
            "The same, K = 20, equal weights and 15 zero weights",
            "under 10 reference replications",
            " and ".join(f"{each / whole:.1f}×" for each in twenty),
            max(twenty) < 10 * whole,
        ),
    ]
