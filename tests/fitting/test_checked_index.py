"""What a user's own `IndexModel` returns never reaches a kernel unchecked."""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
import pytest

from dgps.minimum_wage import MinimumWage
from sdsim.errors import InputError
from sdsim.estimators.base import Context
from sdsim.estimators.synthetic import Synthetic
from sdsim.fitting.indices.base import IndexModel

SAMPLE = MinimumWage(n=100).sample(np.random.default_rng(0))
GAMMA = np.array([1.0, 0.3])


def refit(weights):
    return np.tile(GAMMA, (len(weights), 1))


def values(gamma, x, policy):
    return ((gamma[:, None] * x).sum(axis=2) - np.log(policy))[:, None]


class Own(IndexModel):
    make: Callable

    def fit(self, rows, covariates):
        return self.make()


def predict(**changes):
    members = {"names": ("a", "b"), "coefficients": GAMMA, "refit": refit, "values": values}
    given = {name: each for name, each in (members | changes).items() if each is not None}
    estimator = Synthetic(index=Own(make=lambda: SimpleNamespace(**given)), bootstrap=20)
    return estimator.estimate(SAMPLE, Context(np.random.SeedSequence(0)))


def test_lists_and_any_memory_order_give_the_same_result():
    loose = {"coefficients": [1, 0.3], "refit": lambda weights: refit(weights).tolist()}
    found, expected = predict(**loose, values=lambda *a: np.asfortranarray(values(*a))), predict()
    assert all(found[key] == expected[key] for key in ("estimate", "lower", "upper"))
    assert abs(found["estimate"] - MinimumWage().truth().theta) < 4 * found["se"]


def test_a_draw_that_gets_nan_is_counted():
    def failing(weights):
        draws = refit(weights)
        draws[0] = np.nan
        return draws

    assert predict(refit=failing)["failed_draws"] == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"refit": None}, "without `refit`"),
        ({"names": ("a",)}, r"`coefficients` must give .* \(1,\), not of shape \(2,\)"),
        ({"refit": lambda weights: GAMMA[None]}, r"`refit` must give .* \(20, 2\)"),
        ({"refit": lambda weights: "none"}, "not a str"),
        ({"values": lambda *a: values(*a)[:, 0]}, r"shape \(draws, indices, rows\)"),
        ({"values": lambda *a: values(*a)[:1]}, r"here \(20, 1, \d+\)"),
        ({"values": lambda *a: values(*a)[..., 1:]}, r"here \(1, 1, 300\)"),
        ({"values": lambda g, x, v: np.repeat(values(g, x, v), len(g), 1)}, r"\(20, 20, "),
        ({"values": lambda g, x, v: np.where(v == 12, np.nan, values(g, x, v))}, "nan.*policy 12"),
        ({"values": lambda *a: 1e300 * values(*a)}, "at most 1e"),
    ],
)
def test_anything_else_is_refused(changes, message):
    with pytest.raises(InputError, match=f"The index Own, in region .*{message}"):
        predict(**changes)
