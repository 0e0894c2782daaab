"""What the runner asks of a design."""

from abc import abstractmethod
from typing import Any

import numpy as np

from sdsim.data.outputs import Outputs
from sdsim.spec import Spec


class DGP(Spec):
    """A design, or data-generating process. Subclass it, and write `sample` and `estimands`.

    Its fields are its parameters, and a study can vary any of them. If an estimand differs by
    sample, also give it a method `sample_estimands(sample)`.

    Parameters
    ----------
    **fields
        Values of the subclass's fields. A wrong name or value raises `InputError`.

    Examples
    --------
    >>> import numpy as np, sdsim
    >>> class Skewed(sdsim.DGP):
    ...     n: int = 20
    ...
    ...     def sample(self, rng):
    ...         return rng.exponential(size=self.n)
    ...
    ...     def estimands(self):
    ...         return {"truth": 1.0}
    >>> len(Skewed(n=5).sample(np.random.default_rng(0)))
    5
    """

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Any:
        """One sample, with all its randomness from `rng`."""

    @abstractmethod
    def estimands(self) -> Outputs:
        """The population's values: `truth`, and any others to store beside it."""
