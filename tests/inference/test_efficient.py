"""The efficient estimator's inference, on moments whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest

from sdsim.errors import EstimationError
from sdsim.fitting.moments import Moments
from sdsim.inference import infer as paper
from sdsim.inference.efficient.infer import infer, interval
from sdsim.inference.options import InferenceOptions
from tests.inference.simulated import INDEX, simulate, true_theta, waves

INTERIOR = (0.5, 0.3, 0.2)
NUMBERS = ("theta", "se", "lower", "upper", "effect", "effect_lower", "effect_upper")


def run(*levels, alpha=0.05, tests=("residual",), weight_limits=True):
    return infer(levels, alpha, tests, weight_limits, np.random.default_rng(0))


def one(weights=INTERIOR, seed=0, **options):
    return simulate(np.random.default_rng(seed), weights, **options)


def numbers(found):
    return np.array([getattr(found, name) for name in NUMBERS])


@pytest.mark.parametrize("weights", [INTERIOR, (1, 0, 0)])
def test_it_covers_and_its_test_has_its_size(weights):
    """At 20%, where 200 samples tell more than at 5%. The allowance for bias adds to coverage."""
    rng, count = np.random.default_rng(0), 200
    samples = (simulate(rng, weights, draws=60) for _ in range(count))
    fits = [run(each, alpha=0.2, weight_limits=False) for each in samples]
    error = 3 * (0.2 * 0.8 / count) ** 0.5
    covered = np.mean([fit.lower <= true_theta(weights) <= fit.upper for fit in fits])
    assert covered == pytest.approx(0.85, abs=error)
    assert np.mean([fit.covers(weights) for fit in fits]) > 0.8 - error
    assert np.mean([fit.p_value < 0.2 for fit in fits]) == pytest.approx(0.2, abs=error)


def test_it_is_shorter_than_the_papers_and_finds_a_violation():
    ours, theirs = run(one()), paper.infer([one()], InferenceOptions(), None)
    assert ours.upper - ours.lower < 0.8 * (theirs.upper - theirs.lower)
    assert run(one(gap=0.2 * INDEX)).p_value < 0.001 < ours.p_value


def test_the_interval_alone_is_that_of_the_whole_inference():
    assert interval([one()], 0.05, None) == tuple(numbers(run(one()))[:4])


def test_the_order_of_the_sources_does_not_matter():
    moments = replace(one((0.7, 0.3, 0), noise=0.1), binary=True)
    found, turned = run(moments), run(moments.of_sources([2, 0, 1]))
    assert numbers(turned) == pytest.approx(numbers(found), abs=1e-5)
    assert turned.weight_upper[0] == pytest.approx(found.weight_upper[0, [2, 0, 1]], abs=1e-4)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e4), (-1, 0)])
def test_the_outcomes_unit_and_origin_do_not_matter(scale, shift):
    moments = one()
    change = np.diag([1.0, *[scale] * 4])
    change[1:, 0] = shift
    unmatched = 1 - moments.matched_share[:, None]
    binned, b = change @ moments.binned @ change.T, scale * moments.b + shift * unmatched
    found, moved = run(moments), run(Moments(500, binned, b, scale * moments.baseline + shift))
    limits = np.sort((np.array([moved.lower, moved.upper]) - shift) / scale)
    assert limits == pytest.approx([found.lower, found.upper], abs=1e-6)
    assert moved.effect / scale == pytest.approx(found.effect, abs=1e-6)
    assert moved.p_value == pytest.approx(found.p_value, abs=1e-4)


def test_a_copy_of_a_source_leaves_the_estimate_and_frees_the_weights_of_the_two():
    moments = one((0.6, 0.4), bins=3)
    found, copied = run(moments), run(moments.of_sources([0, 1, 1]))
    assert copied.theta == pytest.approx(found.theta, abs=0.05 * found.se)
    assert copied.weight_lower[0, 1:].tolist() == [0, 0] and copied.nearly_singular


def test_it_covers_when_only_weights_that_are_not_identified_decide_the_prediction():
    """The sources differ only on the unmatched, and the truth is at the end of what they allow."""
    curves = waves(1) + np.linspace(0, 0.5, 4)[:, None] * (INDEX > 0.8)
    rng, count = np.random.default_rng(0), 200
    samples = (simulate(rng, (1, 0, 0, 0), curves=curves, draws=60) for _ in range(count))
    fits = [interval([each], 0.05, None) for each in samples]
    covered = np.mean([fit.lower <= curves[0].mean() <= fit.upper for fit in fits])
    assert covered > 0.95 - 3 * (0.05 * 0.95 / count) ** 0.5


def test_one_source_has_all_the_weight_and_a_test():
    found = run(one((1,)))
    assert found.weights == found.weight_lower == found.weight_upper == 1
    assert found.covers([1]) and 0 < found.p_value < 1
    assert found.upper - found.theta == pytest.approx(found.theta - found.lower)


def test_levels_have_their_own_weights_and_one_joint_set():
    truth = np.array([INTERIOR, (0, 0.2, 0.8)])
    found = run(one(truth[0]), one(truth[1], seed=1, bins=5), alpha=0.001)
    assert (found.weight_lower <= truth).all() and (truth <= found.weight_upper).all()
    assert found.covers(truth) and not found.covers(truth[::-1]) and not found.covers([1, 1, -1])
    for held, w, lower in zip(found.sets, truth, found.weight_lower, strict=True):
        assert held.contains(w) and not held.contains(w[::-1].copy())
        assert held.minima(np.eye(3)) == pytest.approx(lower, abs=1e-4)
    assert found.lower < sum(map(true_theta, truth)) < found.upper


def test_a_target_without_events_is_not_taken_as_certain():
    """Its draws never vary. The true weights expect two events in all its six bins together."""
    rng, rows, rates = np.random.default_rng(0), 50, np.array([0.0, 0.0, 0.2])
    means = rng.binomial(rows, rates, (201, 6, 3)) / rows
    means[0] = rates
    z, truth = np.dstack([np.ones((201, 6)), means]), np.array([29, 1]) / 30
    moments = Moments(300, z[..., None] * z[..., None, :] / 7, means[:, 0, 1:] / 7, np.zeros(201))
    assert run(replace(moments, binary=True)).covers(truth) and not run(moments).covers(truth)


def test_without_a_baseline_there_is_no_effect():
    found = run(replace(one(), baseline=np.full(201, np.nan)))
    assert np.isfinite(numbers(found)).tolist() == [True] * 4 + [False] * 3


def test_only_what_is_asked_for_is_computed():
    found = run(one(), tests=("placebo",), weight_limits=False)
    theirs = paper.infer([one()], InferenceOptions(tests="placebo"), None)
    assert np.isnan(found.p_value) and np.isnan(found.weight_lower).all()
    assert found.p_value_placebo == theirs.p_value_placebo


def test_without_draws_it_is_the_papers_estimate_and_says_so():
    moments = one().without_draws()
    found = run(moments)
    assert found.theta == paper.interval([moments], InferenceOptions(), None).theta
    assert found.theta == interval([moments], 0.05, None).theta and np.isnan(found.lower)
    assert "as `synthetic` does" in found.warnings[0]


def test_fewer_clusters_lengthen_the_interval():
    fits = [run(replace(one(), freedom=freedom)) for freedom in (np.inf, 30, 7)]
    assert (np.diff([fit.upper - fit.lower for fit in fits]) > 0).all()
    assert [len(fit.warnings) for fit in fits] == [0, 0, 1]
    assert "Use more clusters" in fits[-1].warnings[0]


@pytest.mark.parametrize(
    ("moments", "remedy"),
    [
        (one(draws=5), "Set bootstrap to at least 40"),
        (replace(one(), freedom=3), "Use more clusters, fewer sources, or the estimator"),
        (one(noise=0), "Check that the outcome is not constant"),
    ],
)
def test_it_refuses_without_a_covariance(moments, remedy):
    with pytest.raises(EstimationError, match=remedy):
        run(moments)


def test_few_draws_or_bins_are_warned_of():
    assert run(one()).warnings == ()
    assert "Set bootstrap to at least 40" in run(one(draws=6)).warnings[0]
    for bins in (1, 2):
        found = run(one(bins=bins))
        assert np.isnan(found.p_value) and found.lower < true_theta(INTERIOR) < found.upper
        assert "Use fewer sources, or covariates with more values" in found.warnings[0]
        assert ("does not identify" in found.warnings[0]) == (bins == 1)
