"""A fit's later stages on toy numbers, so that other cores can compile their kernels ahead."""

from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np

from sdsim.compiling.parallel import Rehearsal, compiling_ahead
from sdsim.data.sample import Rows, Sample
from sdsim.estimators.base import Context
from sdsim.fitting.matching import assign_bins, sum_over_population
from sdsim.fitting.moments import Moments
from sdsim.fitting.resampling import draw_keys, split_into_blocks
from sdsim.fitting.smoothers.base import Smoother
from sdsim.fitting.smoothers.quartic import Quartic
from sdsim.fitting.smoothers.smoothing_spline import SmoothingSpline

_ROWS, _DRAWS, _SOURCES = 60, 40, 2
_QUARTIC = Quartic()


def rehearsing(estimator: Any, context: Context) -> AbstractContextManager[None]:
    in_study = context.design is not None
    return compiling_ahead(partial(rehearsals, estimator, in_study), context.threads - 1, in_study)


def rehearsals(estimator: Any, in_study: bool) -> list[Rehearsal]:
    """The last stage first, since the fit itself works from the other end.

    Only sdsim's own code sees the toy numbers: a user's subclass or index takes no part.
    """
    kinds: tuple[Any, ...] = type(estimator).__mro__
    own = next(kind for kind in kinds if kind.__module__.startswith("sdsim."))
    stages: list[Rehearsal] = [partial(_weights, estimator.bootstrap), _curve, _bandwidth]
    if estimator.smoother == "spline":
        stages[1:] = [partial(_curve, SmoothingSpline(effective_rows=_ROWS))]
    if own.__abstractmethods__:
        return stages
    options = {name: getattr(estimator, name) for name in own.model_fields if name != "index"}
    return [partial(_inference, own, options, in_study), *stages]


def _inference(kind: Any, options: dict[str, Any], in_study: bool) -> None:
    rng = np.random.default_rng(0)
    draws, index = 1 + (_DRAWS if options["bootstrap"] else 0), np.linspace(0, 1, _ROWS)
    powers = np.arange(1.0, _SOURCES + 1)[:, None, None]
    sources = index**powers + rng.normal(0, 0.01, (_SOURCES, draws, _ROWS))
    target = sources.mean(axis=0) + rng.normal(0, 0.01, (draws, _ROWS))
    shares = rng.dirichlet(np.full(_ROWS, 50), draws)
    matched = np.tile(index > 0.2, (draws, 1))
    bins = assign_bins(index, shares[0], matched[0], _SOURCES)
    binned, b = sum_over_population([target, *sources], shares, matched, bins, int(bins.max()) + 1)
    found = kind(**options).infer([Moments(_ROWS, binned, b, (shares * target).sum(axis=1))], rng)
    if in_study and found.sets:
        found.covers(found.weights)


def _weights(draws: int) -> None:
    values, period = np.linspace(0, 1, _ROWS), np.zeros(_ROWS, int)
    rows = Rows(region="", x=values[:, None], policy=values, period=period, outcome=values)
    sample = Sample(target=rows, sources=(), population=rows, covariates=("x",), new_policy=1.0)
    if draws:
        split_into_blocks(sample)[0].weights(draw_keys(np.random.SeedSequence(0), 2, 2))


def _curve(smoother: Smoother = _QUARTIC) -> None:
    index, ones = np.linspace(0, 1, _ROWS)[None, None], np.ones((1, _ROWS))
    smoother.curve(index, index[0, 0] ** 2, ones, index, ones, np.array([0.2]))


def _bandwidth() -> None:
    index = np.linspace(0, 1, _ROWS)[None]
    _QUARTIC.cross_validate(index, index[0] ** 2, np.ones(_ROWS))
