"""The confidence level that an estimator states. Fits and the analysis of studies both read it."""

from typing import Any

USUAL_ALPHA = 0.05


def stated_alpha(alpha: Any) -> float:
    """An option called `alpha` is one minus the level, if it can be."""
    return alpha if isinstance(alpha, float) and 0 < alpha < 1 else USUAL_ALPHA
