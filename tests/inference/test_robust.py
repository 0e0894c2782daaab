import numpy as np
import pytest
from scipy.stats import binom, iqr, norm

from sdsim.inference.infer import interval
from sdsim.inference.options import InferenceOptions
from sdsim.inference.robust import RobustSet
from tests.inference.simulated import MATCHED, POINTS, simulate, waves
from tests.twins import weight_set as twin

ROBUST = InferenceOptions(robust=True)


def plainly_contains(level, confidence, w):
    V = level.n * np.cov((level.H @ w - level.h)[1:].T, ddof=0)
    return twin.contains(level.H[0], level.h[0], V, level.n, confidence, w)


def test_membership_is_its_twins():
    rng = np.random.default_rng(0)
    level = simulate(rng, [0.6, 0.4, 0, 0], noise=0.2)
    points = rng.dirichlet([3, 2, 1, 1], 200) * (rng.random((200, 4)) < [1, 0.8, 0.5, 0.5])
    points /= points.sum(axis=1, keepdims=True)
    expected = [plainly_contains(level, 0.9, w) for w in points]
    assert list(map(RobustSet(level, 0.9, rng).contains, points)) == expected
    assert any(expected) and not all(expected)


@pytest.mark.parametrize("weights", [[0.5, 0.3, 0.2], [0.7, 0.3, 0], [1, 0, 0]])
def test_the_search_finds_the_ends_of_a_fine_lattice(weights):
    rng, steps = np.random.default_rng(1), 120
    level = simulate(rng, weights, noise=0.1)
    lattice = np.array(
        [(i, j, steps - i - j) for i in range(steps + 1) for j in range(steps + 1 - i)]
    )
    lattice = np.vstack([lattice, lattice[lattice.min(axis=1) == 0] + 1e-9]) / steps
    members = np.array(list(filter(RobustSet(level, 0.995, rng).contains, lattice)))
    draws = level.a + members @ level.b.T
    reach = norm.ppf(1 - 0.045 / 2) * iqr(draws[:, 1:], axis=1, scale="normal")
    lower, upper = min(draws[:, 0] - reach), max(draws[:, 0] + reach)
    found, spacing = interval([level], ROBUST, rng), 2 * np.ptp(level.b[0]) / steps
    assert lower - spacing <= found.lower <= lower + 0.01 * (upper - lower)
    assert upper + spacing >= found.upper >= upper - 0.01 * (upper - lower)


def test_levels_add_up_as_with_one_covariance_when_noise_is_small():
    rng = np.random.default_rng(2)
    levels = [simulate(rng, w, noise=0.002) for w in ([0.5, 0.3, 0.2], [0.2, 0.2, 0.6])]
    robust, plain = (interval(levels, options, rng) for options in (ROBUST, InferenceOptions()))
    assert robust == pytest.approx(plain, abs=0.01 * (plain.upper - plain.lower))


def test_the_whole_identified_set_is_covered():
    rng, curves, replications = np.random.default_rng(3), waves(2)[[0, 1, 1]], 60
    curves[2, MATCHED:] += 0.3
    lowest = np.mean([0.5, 0.5, 0] @ curves)
    highest = lowest + 0.5 * 0.3 * (1 - MATCHED / POINTS)
    samples = (simulate(rng, [0.5, 0.5, 0], curves=curves) for _ in range(replications))
    fits = [interval([level], ROBUST, rng) for level in samples]
    for theta in (lowest, highest):
        covered = sum(fit.lower <= theta <= fit.upper for fit in fits)
        assert covered >= binom.ppf(0.001, replications, 0.95)
