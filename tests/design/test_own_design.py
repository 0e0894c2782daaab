"""A user's design, with no wages, two indices and a field that cannot be hashed."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, ndtr

from sdsim.design import (
    Aggregate,
    Bernoulli,
    Beta,
    Correlated,
    Discrete,
    LogNormal,
    Mixture,
    Normal,
    Region,
    RegionalDGP,
    Shock,
    Uniform,
)
from sdsim.design.quadrature import nodes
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


class Twelve(RegionalDGP):
    """Twelve normal covariates, each correlated with the one before it, and a steep probit."""

    new_policy: float = 0.7

    def regions(self):
        people = {"x0": Normal()}
        people |= {f"x{j}": Correlated(Normal(sd=0.8), {f"x{j - 1}": 0.6}) for j in range(1, 12)}
        return [Region("T", [0, 0], people), Region("A", [0, 1], people)]

    def index(self, k, x, policy):
        return x @ np.linspace(0.4, -0.2, 12) + policy

    def curve(self, k, index, x):
        return ndtr(index / 0.2)

    def index_model(self):
        return "single-index"


def test_the_truth_is_good_to_four_decimals_with_twelve_covariates():
    gamma, lags = np.linspace(0.4, -0.2, 12), np.abs(np.subtract.outer(range(12), range(12)))
    sd = np.sqrt(gamma @ 0.6**lags @ gamma + 0.2**2)
    truth = Twelve().truth()
    assert [truth.theta, truth.baseline] == pytest.approx([ndtr(0.7 / sd), 0.5], abs=1e-4)
    loadings = np.triu(0.6**lags) @ gamma * np.append(1, np.full(11, 0.8))
    reach = 5 * np.abs(loadings).sum()
    assert Twelve().index_range(1)[:, 0] == pytest.approx([-reach, reach + 1])


@pytest.mark.parametrize(
    ("law", "plain"),
    [
        (Beta(1.5, 5, 0, 4.8), stats.beta(1.5, 5, scale=4.8)),
        (Beta(0.5, 0.5), stats.beta(0.5, 0.5)),
        (Normal(1, 2, low=0), stats.truncnorm(-0.5, 5, 1, 2)),
        (LogNormal(0, 0.9, 1e-9, 1e9), stats.lognorm(0.9)),
    ],
)
def test_a_law_with_tails_is_drawn_and_integrated_as_scipy_has_it(law, plain):
    drawn = law.draw(np.random.default_rng(0), np.zeros(5000, int))
    assert stats.kstest(drawn, plain.cdf).pvalue > 0.001
    x, mass = nodes([law], 0)
    assert mass @ x[:, 0] == pytest.approx(plain.mean(), abs=1e-5)
    assert mass @ expit(5 * x[:, 0] - 9) == pytest.approx(
        plain.expect(lambda value: expit(5 * value - 9)), abs=1e-5
    )


@pytest.mark.parametrize(
    "state",
    [
        lambda: Beta(0, 1),
        lambda: Normal(0, 0),
        lambda: Normal(low=2, high=1),
        lambda: LogNormal(low=0),
        lambda: Correlated(Normal(), 0.5),
    ],
)
def test_an_impossible_law_is_refused(state):
    with pytest.raises(InputError, match="needs"):
        state()
