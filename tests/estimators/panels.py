"""Linear panels in which fixed effects are right. Run as a module, it prints their coverage."""

import numpy as np

from sdsim.data.sample import Rows, Sample
from sdsim.estimators.base import Context
from sdsim.estimators.fixed_effects import FixedEffects

NEW_POLICY = 12.0
SHARED_PATH = [(6.5, 7, 7.25, 7.25)] + [(6, 8, 11, 13)] * 3
TARGET_ALONE = [[7] * 5 + [9] * 5] + [[7] * 10] * 4
STAGGERED = [[7 if t <= (3 * k + 2) % 7 else 8 + k for t in range(8)] for k in range(6)]


def panel(rng, paths, sizes, shock, persistence):
    """y = region + period + x − log v + a shock that follows an AR(1) + N(0, 1)."""
    periods, regions = len(paths[0]), []
    for k, (path, size) in enumerate(zip(paths, sizes, strict=True)):
        shocks = rng.normal(size=periods)
        for t in range(1, periods):
            shocks[t] = persistence * shocks[t - 1] + np.sqrt(1 - persistence**2) * shocks[t]
        period = np.repeat(np.arange(periods), size)
        x, policy = rng.normal(size=(len(period), 1)), np.array(path, dtype=float)[period]
        mean = k + period / (periods - 1) + x[:, 0] - np.log(policy) + shock * shocks[period]
        regions.append(Rows(str(k), x, policy, period, rng.normal(mean)))
    target, *sources = regions
    last = target.period == periods - 1
    return Sample(target.take(~last), tuple(sources), target.take(last), ("x",), NEW_POLICY)


def coverage(paths, sizes, shock, persistence, draws):
    rng, context = np.random.default_rng(1), Context(np.random.SeedSequence(0))
    samples = (panel(rng, paths, sizes, shock, persistence) for _ in range(draws))
    fits = [FixedEffects().estimate(sample, context) for sample in samples]
    found = {name: np.array([fit[name] for fit in fits]) for name in fits[0]}
    truth, effect = 1 - np.log(NEW_POLICY), np.log(paths[0][-1] / NEW_POLICY)
    return {
        "prediction": np.mean((found["lower"] <= truth) & (truth <= found["upper"])),
        "effect": np.mean((found["effect_lower"] <= effect) & (effect <= found["effect_upper"])),
        "bias": found["estimate"].mean() - truth,
        "sd": found["estimate"].std(),
        "se": found["se"].mean(),
    }


if __name__ == "__main__":
    for name, paths, sizes in [
        ("shared path", SHARED_PATH, [50] * 4),
        ("staggered", STAGGERED, [30] * 6),
        ("staggered, large target", STAGGERED, [200, 20, 30, 20, 60, 30]),
        ("target alone", TARGET_ALONE, [30] * 5),
    ]:
        for shocks in [(0, 0), (0.3, 0), (0.3, 0.8)]:
            found = coverage(paths, sizes, *shocks, draws=1000)
            print(name, shocks, *(f"{key} {value:.3f}" for key, value in found.items()), flush=True)
