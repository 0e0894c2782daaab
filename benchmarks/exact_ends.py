"""The exact ends of a linear function over the weight set, against one cvxpy problem a face."""

from collections.abc import Callable
from functools import partial
from time import process_time

import numpy as np

from sdsim import WeightSet
from tests.inference.simulated import weight_problem
from tests.twins.weight_set import all_faces, face_minimum

_LEVEL = 0.995
_SAMPLED_FACES = 60
_TARGET = 100


def measure() -> list[tuple[str, str, str, bool]]:
    rng = np.random.default_rng(0)
    _ends(weight_problem(rng, np.ones(3) / 3), np.arange(3.0))  # Compiles.
    return [
        _against_cvxpy("well identified", rng, smooth=False),
        _against_cvxpy("similar curves", rng, smooth=True),
        _twenty_sources("equal weights", rng, np.ones(20) / 20, n=20_000),
        _twenty_sources("15 zero weights", rng, np.repeat([0.2, 0.0], [5, 15]), n=20_000),
    ]


def _against_cvxpy(name: str, rng: np.random.Generator, smooth: bool) -> tuple[str, str, str, bool]:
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
        f"Exact ends, K = 10, {name}",
        f"at least {_TARGET}× cvxpy",
        measured,
        plain >= _TARGET * ours,
    )


def _twenty_sources(
    name: str, rng: np.random.Generator, weights: np.ndarray, n: int
) -> tuple[str, str, str, bool]:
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
