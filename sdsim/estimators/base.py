"""What the runner asks of an estimator."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, Self, TypeVar

import numpy as np

from sdsim.data.outputs import Outputs
from sdsim.design.base import DGP
from sdsim.spec import Spec

Result = TypeVar("Result")

DEFAULT_ALPHA = 0.05


def stated_alpha(alpha: Any) -> float:
    """An option called `alpha` is one minus the level, if it can be."""
    return alpha if isinstance(alpha, float) and 0 < alpha < 1 else DEFAULT_ALPHA


@dataclass(frozen=True)
class Context:
    """What all the estimators that see one sample have in common."""

    seed: np.random.SeedSequence
    """Independent of the sample's stream."""
    design: DGP | None = None
    """The design that drew the sample; None for a user's table."""
    threads: int = 1
    _done: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    def rng(self) -> np.random.Generator:
        """A new generator, at the same state for every estimator."""
        return np.random.default_rng(self.seed)

    def shared(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """`compute()`, run once for all the estimators that ask with an equal key.

        Equal keys must stand for the same computation. In a study, each estimator gets a copy.
        """
        if key not in self._done:
            self._done[key] = compute()
        return self._done[key]

    def _about(self, sample: Any) -> "Context":
        """A context whose shared results are of this sample."""
        return self

    def __deepcopy__(self, memo: Any) -> Self:
        """A context within a shared result goes on sharing."""
        return self


class Estimator(Spec):
    """A method that a study compares. Its fields are its options."""

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        """Our keys do not name the sample, and a user's estimator may hand ours a changed one."""
        super().__pydantic_init_subclass__(**options)
        if cls.__module__.startswith("sdsim.") and (estimate := vars(cls).get("estimate")):

            @wraps(estimate)
            def on_own_sample(self: Estimator, sample: Any, context: Context) -> Outputs:
                own = context._about(sample) if isinstance(context, Context) else context
                return estimate(self, sample, own)

            cls.estimate = on_own_sample  # type: ignore[method-assign]

    def check(self, design: DGP) -> None:
        """Raise `InputError`, with the reason, if this estimator cannot apply to the design."""

    @abstractmethod
    def estimate(self, sample: Any, context: Context) -> Outputs:
        """`estimate`, and any of `se`, `lower`, `upper`, `p_value` and outputs of its own.

        An option called `alpha` is read as one minus the level of its intervals.
        """
