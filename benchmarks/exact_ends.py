"""The exact ends over the weight set: against cvxpy, and with many sources."""

from collections.abc import Callable, Sequence
from functools import partial
from time import process_time
from typing import Any

import numpy as np

from benchmarks.rows import CPS, CPS_LAYOUT
from benchmarks.timing import Row, side_by_side
from sdsim import WeightSet, estimate
from tests.inference.simulated import weight_problem
from tests.twins.weight_set import all_faces, face_minimum

_LEVEL = 0.995
_SAMPLED_FACES = 60
_TARGET = 100
# States that raised their minimum wage; twenty of those at random; twenty of all at random.
_TWENTY_STATES = (
    "AK,AR,AZ,CA,CO,DE,FL,IL,MI,MN,MO,MT,NE,NM,NV,OH,SD,VA,WV,NJ",
    "AK,CA,CT,FL,HI,MA,MD,ME,MT,NJ,NM,NV,NY,OH,OR,RI,SD,VT,WA,WV",
    "AL,AZ,CA,DE,GA,HI,ID,KY,MA,MD,MN,MO,ND,NV,OK,SD,UT,VA,WI,WY",
)


def measure() -> list[Row]:
    rng = np.random.default_rng(0)
    _ends(weight_problem(rng, np.ones(3) / 3), np.arange(3.0))  # Compiles.
    return [
        _against_cvxpy("well identified", rng, smooth=False),
        _against_cvxpy("similar curves", rng, smooth=True),
        _twenty_sources("equal weights", rng, np.ones(20) / 20, n=20_000),
        _twenty_sources("15 zero weights", rng, np.repeat([0.2, 0.0], [5, 15]), n=20_000),
        _twenty_real_sources("three sets", _TWENTY_STATES),
        _twenty_real_sources("efficient", _TWENTY_STATES[:1], estimator="efficient"),
        _twenty_real_sources("robust", _TWENTY_STATES[:1], robust=True),
    ]


def _twenty_real_sources(name: str, sets: Sequence[str], **options: Any) -> Row:
    """The whole fit, from the file to the checks. Start-up would only lower the ratio."""
    work, target = f"Twenty sources against five in the CPS, {name}", "at most 10×"
    if not CPS.exists():
        return work, target, "not measured: it needs ../shared/data", False
    fits = [
        partial(estimate, CPS, threads=1, **CPS_LAYOUT | options | {"sources": sources})
        for sources in (CPS_LAYOUT["sources"], *sets)
    ]
    fits[1]()  # Compiles.
    five, *twenty = side_by_side(*fits, rounds=3)
    ratios = ", ".join(f"{each / five:.1f}×" for each in twenty)
    return work, target, f"{ratios} (five take {five:.2f} s)", max(twenty) <= 10 * five


def _against_cvxpy(name: str, rng: np.random.Generator, smooth: bool) -> Row:
    problem, slope = weight_problem(rng, np.ones(10) / 10, smooth=smooth), rng.random(10)
    faces = all_faces(10)
    sampled = [faces[i] for i in rng.choice(len(faces), _SAMPLED_FACES, replace=False)]
    H, h, V, n = problem
    solve = partial(face_minimum, H, h, V, n, _LEVEL, slope)
    solve(())  # Loads the solver.
    plain = _seconds(lambda: list(map(solve, sampled)))
    plain *= 2 * len(faces) / _SAMPLED_FACES
    ours = _seconds(lambda: _ends(problem, slope), repeats=20)
    measured = f"{plain / ours:,.0f}× ({1000 * ours:.1f} ms against {plain:.1f} s)"
    return (
        f"Exact ends, K = 10, {name}, against cvxpy",
        f"at least {_TARGET}× cvxpy",
        measured,
        plain >= _TARGET * ours,
    )


def _twenty_sources(name: str, rng: np.random.Generator, weights: np.ndarray, n: int) -> Row:
    problem, slope = weight_problem(rng, weights, n=n), rng.random(20)
    start = process_time()
    low, high = _ends(problem, slope)
    measured = f"{process_time() - start:.2f} s"
    return f"Exact ends, K = 20, {name}", "finishes", measured, bool(low < slope @ weights < high)


def _ends(problem: tuple, slope: np.ndarray) -> tuple[float, float]:
    H, h, V, n = problem
    return WeightSet(H, h, V, n, _LEVEL).linear_range(slope)


def _seconds(work: Callable[[], object], repeats: int = 1) -> float:
    start = process_time()
    for _ in range(repeats):
        work()
    return (process_time() - start) / repeats
