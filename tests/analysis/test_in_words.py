import numpy as np
import pytest
import xarray as xr

from sdsim.analysis.in_words import detectable_effect, in_words


def results(cells=1):
    """`sharp` is precise but biased, and `sound` is right with a standard error of 0.1."""
    noise = np.random.default_rng(0).normal(size=(cells, 2, 2000)) * [[0.01], [0.1]]
    estimate = xr.DataArray(noise + np.array([[0.05], [0]]), dims=("n", "estimator", "replication"))
    margin = xr.DataArray([0.0196, 0.196], dims="estimator")
    outputs = {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}
    outputs |= {"effect_lower": outputs["lower"] + 0.5, "effect_upper": outputs["upper"] + 0.5}
    coordinates = {"n": 100 + np.arange(cells), "estimator": ["sharp", "sound"]}
    return xr.Dataset(outputs | {"truth": 0.0, "true_effect": 0.5}, coordinates)


def test_the_smallest_detectable_effect_is_the_textbooks():
    errors = np.random.default_rng(0).normal(size=100_000)
    found = detectable_effect(errors - 1.96, errors + 1.96, np.zeros(len(errors)))
    assert found == pytest.approx(1.96 + 0.8416, abs=0.02)
    assert np.isnan(detectable_effect(np.zeros(3), np.zeros(3), np.ones(3)))


def test_the_sentences_give_what_to_expect_and_who_did_best():
    ((heading, (effect, sharp, sound, best)),) = in_words(results())
    assert (heading, effect) == ("n = 100", "The true effect is 0.5.")
    assert "bias of +0.05" in sharp and "too rarely" in sharp and "smallest" not in sharp
    assert "95% interval is 0.39 long" in sound and "is about 0.28" in sound
    assert best == (
        "sharp has the lowest RMSE. "
        "Among the estimators whose interval covers often enough, sound does best."
    )


def test_a_large_study_is_left_to_its_tables():
    assert len(in_words(results(2))) == 2 and not in_words(results(13))
