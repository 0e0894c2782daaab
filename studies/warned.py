"""The estimator with which studies count the misses that a fit gives no warning of."""

import math

from sdsim.applied.weaknesses import find_weaknesses
from sdsim.data.outputs import Outputs
from sdsim.data.sample import Sample
from sdsim.estimators.base import Context
from sdsim.estimators.synthetic import Synthetic


class CoversOrWarns(Synthetic):
    """`synthetic`, with an interval that holds everything whenever a fit would name a weakness.

    One minus its coverage is then the share of samples that miss without a warning.
    """

    def estimate(self, sample: Sample, context: Context) -> Outputs:
        analysis = self.analyse(sample, context)
        found = find_weaknesses(self, sample, context, analysis)
        outputs = {name: analysis.outputs[name] for name in ("estimate", "lower", "upper")}
        everything = {"lower": -math.inf, "upper": math.inf} if found else {}
        return outputs | everything | {"warned": float(bool(found))}
