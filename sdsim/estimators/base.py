"""What the runner asks of an estimator."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import numpy as np

from sdsim.data.outputs import Outputs
from sdsim.design.base import DGP
from sdsim.spec import Spec

Result = TypeVar("Result")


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

    def __deepcopy__(self, memo: Any) -> Self:
        """A context within a shared result goes on sharing."""
        return self


class Estimator(Spec):
    """A method that a study compares. Its fields are its options."""

    def check(self, design: DGP) -> None:
        """Raise `InputError`, with the reason, if this estimator cannot apply to the design."""

    @abstractmethod
    def estimate(self, sample: Any, context: Context) -> Outputs:
        """`estimate`, and any of `se`, `lower`, `upper`, `p_value` and outputs of its own.

        An option called `alpha` is read as one minus the level of its intervals.
        """
