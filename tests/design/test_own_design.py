"""A user's design, with no wages, two indices and a field that cannot be hashed."""

import numpy as np
import pytest
from scipy.special import expit

from sdsim.design import (
    Aggregate,
    Bernoulli,
    Discrete,
    Mixture,
    Region,
    RegionalDGP,
    Shock,
    Uniform,
)
from sdsim.errors import InputError

PEOPLE = {"income": Uniform(0, 1), "age": Uniform(0, 2)}


class Own(RegionalDGP):
    new_policy: float = 0.3
    slopes: list[float] = [1.0, 3.0]  # noqa: RUF012

    def regions(self):
        return [Region(name, [0, 0, 0], PEOPLE) for name in ("home", "flat", "steep")]

    def index(self, k, x, policy):
        return np.array([x[:, 0] + policy, x[:, 1] - policy])

    def curve(self, k, index, x):
        flat, steep = (expit(slope * (index[0] - index[1])) for slope in self.slopes)
        return [0.25 * flat + 0.75 * steep, flat, steep][k]

    def index_model(self):
        return "own"


def test_weights_and_truth_follow_from_the_curves():
    design = Own()
    assert design.true_weights() == pytest.approx({"flat": 0.25, "steep": 0.75})
    assert design.truth().pseudo_truth == pytest.approx(design.truth().theta)
    assert Own(slopes=[1, 2]).truth().theta != design.truth().theta


@pytest.mark.parametrize("policy", [0.3, 0.123, 0.77])
def test_a_row_is_matched_when_each_index_is_in_range(policy):
    share = Own(new_policy=policy).truth().matched_share
    assert share == pytest.approx((1 - policy) * (1 - policy / 2), abs=1e-8)


def test_outcomes_are_binary_by_default():
    design = Own(n=5000)
    sample = design.sample(np.random.default_rng(0))
    assert sample.index == "own"
    assert sample.target.wage is None
    assert set(sample.target.outcome) == {0, 1}
    assert sample.target.outcome.mean() == pytest.approx(design.truth().baseline, abs=4 * 0.005)


def test_an_unstated_distribution_is_refused():
    with pytest.raises(InputError, match="outcome_cdf"):
        Own().distribution_at(0.5)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (Region("home", [0], PEOPLE), "distinct names"),
        (Region("other", [0], {"income": Uniform()}), "the target's, in the same order"),
        (Region("other", [0], PEOPLE | {"age": Aggregate([1, 2])}), "each of its 1 periods"),
        (Region("other", [0], PEOPLE | {"age": 3}), "age .* is 3"),
    ],
)
def test_inconsistent_regions_are_refused(source, message):
    class Broken(Own):
        def regions(self):
            return [super().regions()[0], source]

    with pytest.raises(InputError, match=message):
        Broken()


@pytest.mark.parametrize("curve", [lambda index: index, lambda index: index[0] * np.nan])
def test_a_curve_must_give_a_number_for_each_row(curve):
    class Broken(Own):
        def curve(self, k, index, x):
            return curve(index)

    with pytest.raises(InputError, match="one finite number for each row"):
        Broken().truth()


@pytest.mark.parametrize(
    "law",
    [
        lambda: Uniform(1, 1),
        lambda: Bernoulli(1.2),
        lambda: Discrete([1, 2], [1]),
        lambda: Shock(1, 0),
        lambda: Shock(1, 1, "skew"),
        lambda: Mixture([Shock(0, 1)], [0.5]),
    ],
)
def test_impossible_laws_are_refused(law):
    with pytest.raises(InputError, match=r"needs|Did you mean 'skewed'"):
        law()
