"""Every search for ends names itself, and counts its steps to the last."""

from contextlib import contextmanager

import numpy as np
import pytest

from sdsim.activity import activity
from sdsim.inference import robust, sets
from sdsim.inference.efficient import infer as efficient
from sdsim.inference.efficient import profile
from sdsim.inference.infer import infer
from sdsim.inference.options import InferenceOptions
from tests.inference.simulated import simulate
from tests.inference.test_exact_ends import without_the_walk


def exact_ends(levels, rng):
    with without_the_walk():
        infer(levels, InferenceOptions(), rng)


def robust_ends(levels, rng):
    infer(levels, InferenceOptions(robust=True), rng)


def efficient_ends(levels, rng):
    efficient.infer(levels, 0.05, (), True, rng)


@pytest.mark.parametrize(
    ("module", "work", "last_words"),
    [
        (sets, exact_ends, "Finding the interval's endpoints (6/6)"),
        (robust, robust_ends, "Searching for the robust interval's endpoints (18/18)"),
        (profile, efficient_ends, "Searching for the weights' limits (6/6)"),
    ],
)
def test_a_search_counts_its_steps(module, work, last_words, monkeypatch):
    heard, rng = [], np.random.default_rng(0)

    @contextmanager
    def listen(name, total=None):
        with activity(name, total) as current:
            heard.append(current)
            yield current

    monkeypatch.setattr(module, "activity", listen)
    work([simulate(rng, [0.5, 0.3, 0.2])], rng)
    assert str(heard[-1]) == last_words
