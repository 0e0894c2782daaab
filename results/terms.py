"""Our words that the paper does not have. A page defines the ones that it uses."""

TERMS = {
    "synthetic": "`synthetic` is the paper's estimator, with "
    "[our defaults](../../docs/method.md#departures-from-the-paper).",
    "paper": "The *paper's recipe* follows the paper in its cross-validated bandwidth, its matched "
    "group and its grid of weights.",
    "efficient": "`efficient` is [our variant](../../docs/inference.md#the-efficient-estimator). "
    "It also uses the sources to correct the target's own curve on the matched group.",
    "robust": "`robust` is `synthetic` with the inference of the paper's Appendix A.4, which does "
    "not need identified weights.",
    "naive": "The *naive* interval treats the estimated weights as known.",
    "weight set": "The *weight set* is the 95% confidence set for the weights.",
    "effect": "θ is the target's mean outcome under the new policy. The *effect* is θ minus that "
    "mean under the current policy.",
    "curve": "A region's *curve* is its mean outcome as a function of the index.",
    "reference design": "The *[reference design](../../docs/designs.md#minimum-wage)* simulates "
    "employment under a higher minimum wage. It has three sources unless stated.",
    "n": "The sample size n counts the people in each region and period.",
    "strength": "The policy's *strength* scales how far the policy moves the index. The paper's "
    "model has a strength of 1, and at 0 the policy does nothing.",
    "no change": "*No change* predicts that the target's mean outcome stays where it is.",
}
