"""The estimator of the study `weight-set`."""

from itertools import product

import numpy as np

from sdsim.data.outputs import Labelled, Outputs
from sdsim.data.sample import Sample
from sdsim.design.regional import RegionalDGP
from sdsim.estimators.base import Context
from sdsim.estimators.synthetic import Synthetic
from sdsim.inference.draws import condition_covariance


class WithParts(Synthetic):
    """Synthetic decomposition, with what decides whether its weight set holds the true weights."""

    def estimate(self, sample: Sample, context: Context) -> Outputs:
        assert isinstance(context.design, RegionalDGP)
        fitted, inference, outputs, _ = self.analyse(sample, context)
        (moments,), names = fitted.moments, sample.source_names
        truth = context.design.true_weights()
        phi = moments.H[0] @ np.array([truth[name] for name in names]) - moments.h[0]
        covariance = condition_covariance(moments, inference.weights[0])
        pairs = map(" ".join, product(names, repeat=2))
        return {
            **outputs,
            "phi": Labelled("source", dict(zip(names, phi.tolist(), strict=True))),
            "phi_covariance": Labelled("pair", dict(zip(pairs, covariance.flat, strict=True))),
        }
