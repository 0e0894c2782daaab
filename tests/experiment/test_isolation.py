"""A record depends on nothing that ran before it, whatever users' code does."""

import random
import threading
import warnings
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numba
import numpy as np
import pytest
from numpy.random import normal
from pydantic import PrivateAttr
from scipy import stats

import sdsim
from dgps.minimum_wage import MinimumWage
from sdsim.estimators import on_pipeline
from sdsim.estimators.synthetic import Synthetic
from sdsim.experiment.study import generators
from sdsim.experiment.study.identity import stream_key
from sdsim.experiment.study.originals import Original
from sdsim.experiment.study.replication import Replication
from tests.experiment.helpers import plain_loop, toy_study
from tests.experiment.toys import Mean, Normal

GENERATOR = np.random.default_rng(1)
LAW = stats.norm(0, 1)
TABLE = np.arange(5.0)


def records(design, estimators, replications=(0, 1, 2)):
    """What one process records, by label and replication, less the timings."""
    original, key = Original(design), stream_key(design)
    chosen = {label: Original(estimator) for label, estimator in estimators.items()}
    return {
        (record.estimator, record.replication): record._replace(seconds=0)
        for number in replications
        for record in Replication(original, 3, key, number).records(chosen)
        if record
    }


def assert_as_alone(design, **estimators):
    """The plain twin: each record computed by itself."""
    together = records(design, estimators)
    for (label, number), record in together.items():
        assert record.status == "ok", record.reason
        assert record == records(design, {label: estimators[label]}, [number])[label, number]
    return together


class Does(sdsim.Estimator):
    what: str
    seen: list[float] = []  # noqa: RUF012
    _calls: int = 0
    log: ClassVar[list[float]] = []

    def estimate(self, x, context):
        names = {"self": self, "x": x, "context": context, "np": np, "random": random, "y": 0}
        exec(self.what, names | {"warnings": warnings, "held": GENERATOR}, names)
        return {"estimate": x.mean(), "y": names["y"], "coin": np.random.random()}


HABITS = [
    "x -= x.mean()",
    "np.random.seed(1); random.seed(1)",
    "y = np.random.normal() + held.normal()",
    "self._calls += 1; self.seen.append(1); y = self._calls + len(self.seen)",
    "self.log.append(1); y = len(self.log)",
    "y = type(self).last = getattr(self, 'last', 0) + 1",
    "y = context.design.extra['a'] = context.design.extra['a'] + 1",
    "y = context.rng().spawn(1)[0].normal() + context.seed.spawn(1)[0].generate_state(1)[0]",
    "np.seterr(all='raise'); warnings.simplefilter('error')",
    "y = np.minimum(np.float64(1) / 0, 5)",
    "fit = context.shared('sorted', lambda: np.sort(x)); fit -= 1; y = fit[0]",
    "x *= 2; y = context.shared('sorted', lambda: np.sort(x))[0]",
    "context.shared('in place', x.sort); y = x[0]",
    "y = context.shared('global', np.random.normal)",
    "np.random.seed(5); y = context.shared('global', np.random.normal)",
    "g = context.rng(); y = context.shared('own', g.normal) + g.normal()",
    "y = context.shared('warns', lambda: warnings.warn('slow') or 1)",
    "y = context.shared('lock', __import__('threading').Lock).acquire(False)",
]


def test_no_habit_reaches_another_estimator_or_replication():
    habits = {str(number): Does(what=what) for number, what in enumerate(HABITS * 2)}
    assert_as_alone(Normal(extra={"a": 0}), **habits)
    assert Does.log == [] and not hasattr(Does, "last")


@numba.njit
def compiled_normal():
    return np.random.normal()


class Careless(Normal):
    """It leaves `rng` aside."""

    source: str
    _own: np.random.Generator = PrivateAttr(default_factory=lambda: np.random.default_rng(1))

    def sample(self, rng):
        draw = {
            "numpy": np.random.normal,
            "imported": normal,
            "random": random.random,
            "scipy": LAW.rvs,
            "module": GENERATOR.normal,
            "private": self._own.normal,
        }[self.source]
        return np.array([draw() for _ in range(self.n)])


def test_samples_from_other_generators_differ_and_can_be_drawn_again(run):
    sources = ["random", "numpy", "imported", "scipy", "module", "private"]
    estimators = {"seeds": Does(what="np.random.seed(1); random.seed(1)"), "mean": Mean()}
    study = toy_study(dgp={"kind": Careless}, sweep={"source": sources}, estimators=estimators)
    estimates = run(study)["estimate"].sel(estimator="mean").values
    assert len(np.unique(estimates)) == estimates.size
    np.random.seed(7)
    # In this process, Dask's threads draw from `random` too.
    np.testing.assert_array_equal(estimates[1:], plain_loop(study)[1:])
    alone = study.replace(sweep={"source": ["random"]}, estimators={"mean": Mean()})
    assert (run(alone, "alone")["estimate"] == estimates[0]).all()
    assert np.random.random() == np.random.RandomState(7).random()


@pytest.mark.parametrize("missing", [None, "rnd_get_np_state_ptr", "rnd_seed"])
def test_compiled_code_has_its_generator_seeded(missing, monkeypatch, request):
    if missing:
        compiled_normal()
        monkeypatch.delattr(f"numba._helperlib.{missing}")
        generators._fallback_if_needed.cache_clear()
        request.addfinalizer(generators._fallback_if_needed.cache_clear)

    class Compiled(Normal):
        def sample(self, rng):
            return np.array([compiled_normal(), 0])

    found = assert_as_alone(Compiled(), mean=Mean())
    assert len({record.values["estimate",] for record in found.values()}) == 3


@pytest.mark.parametrize("habit", ["hands out its own", "changes itself", "cannot be copied"])
def test_no_habit_of_a_design_reaches_another_replication(habit):
    class Locked(np.ndarray):
        def __deepcopy__(self, memo):
            return threading.Lock().__deepcopy__(memo)

    class Design(Normal):
        pool: tuple[list[float], ...] = ([1.0, 2.0, 4.0, 8.0],)

        def sample(self, rng):
            if habit == "changes itself":
                rng.shuffle(self.pool[0])
                return np.array(self.pool[0][:2])
            return TABLE if habit == "hands out its own" else rng.normal(size=4).view(Locked)

    assert_as_alone(Design(), mean=Mean(), centres=Does(what="x -= 1"), after=Mean())


def test_an_oracle_sees_what_the_design_noted_and_a_cached_property_is_kept(capsys):
    class Design(Normal):
        _noted: float = 0

        @cached_property
        def grid(self):
            print("computed")
            return np.arange(3.0)

        @cached_property
        def noise_of_its_own(self):
            return np.random.normal()

        def sample(self, rng):
            self._noted = rng.normal()
            return self.grid + self._noted + 0 * self.noise_of_its_own

    what = "y = context.design._noted + context.design.grid[1]; context.design.grid[1] = 9"
    found = records(Design(), {"oracle": Does(what=what)}, range(20)).values()
    assert capsys.readouterr().out.count("computed") == 2
    assert all(one.values["y",] == pytest.approx(one.values["estimate",]) for one in found)
    assert_as_alone(Design(), oracle=Does(what="y = context.design.noise_of_its_own"))


class Spoiler(Synthetic):
    def estimate(self, sample, context):
        outputs = super().estimate(sample, context)
        self.fitted(sample, context).moments[0].b[:] = 0
        sample.target.outcome[:] = 0
        return outputs


class Rescaled(Synthetic):
    def estimate(self, sample, context):
        sources = tuple(replace(rows, weight=1 + rows.outcome) for rows in sample.sources)
        return super().estimate(replace(sample, sources=sources), context)


def test_a_fit_of_a_changed_sample_is_not_shared():
    plain, changed = Synthetic(bootstrap=20), Rescaled(bootstrap=20)
    found = records(MinimumWage(n=150), {"changed": changed, "plain": plain}, [0])
    alone = records(MinimumWage(n=150), {"plain": plain}, [0])
    estimates = [one.values["estimate",] for one in (*found.values(), alone["plain", 0])]
    assert estimates[0] != estimates[1] == estimates[2]


def test_estimators_still_share_one_fit(monkeypatch):
    # In this process, Dask's threads may draw from `random`, which would pass for the fit's doing.
    monkeypatch.setattr("sdsim.experiment.study.replication.global_generators", list)
    fits, fit_sample = [], on_pipeline.fit_sample
    monkeypatch.setattr(on_pipeline, "fit_sample", lambda *a: fits.append(1) or fit_sample(*a))
    kinds = dict(zip("abcde", [Spoiler, "pooled", Spoiler, "pooled", "synthetic"], strict=True))
    study = sdsim.Study(
        seed=3,
        dgp={"kind": "minimum-wage", "n": 150},
        estimators={label: {"kind": kind, "bootstrap": 20} for label, kind in kinds.items()},
    )
    fits.clear()
    found = records(study.grid[0].design, study.compared, [0])
    assert len(fits) == 2  # of the sample, and of the pooled sample
    for label, estimator in study.compared.items():
        plain = estimator.estimate(*study.draw(0))
        for name in ("estimate", "lower", "upper"):
            assert found[label, 0].values[name,] == pytest.approx(plain[name], rel=1e-12)
