"""What the runner asks of a design."""

from abc import abstractmethod
from typing import Any

import numpy as np

from sdsim.data.outputs import Outputs
from sdsim.spec import Spec


class DGP(Spec):
    """A data-generating process. Its fields are its parameters, and a study can vary any of them.

    If an estimand differs by sample, also give it a method `sample_estimands(sample)`.
    """

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Any:
        """One sample, with all its randomness from `rng`."""

    @abstractmethod
    def estimands(self) -> Outputs:
        """The population's values: `truth`, and any others to store beside it."""
