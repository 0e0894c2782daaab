"""Exact confidence limits for a rate."""

from typing import Any

import numpy as np
from scipy.special import betaincinv

CONFIDENCE = 0.95


def upper_limit(events: Any, trials: Any, confidence: float = CONFIDENCE) -> Any:
    """Clopper and Pearson's one-sided limit."""
    return np.where(events < trials, betaincinv(events + 1, trials - events, confidence), 1.0)[()]
