"""An estimator: what it is given, what it returns, and what it declares of itself."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from sdsim.data.outputs import Labelled, Outputs
from sdsim.design.base import DGP
from sdsim.spec import Spec

Shared = TypeVar("Shared")


@dataclass(frozen=True)
class Context:
    """What all the estimators that see one sample have in common."""

    seed: np.random.SeedSequence
    """Independent of the sample's stream."""
    design: DGP | None = None
    """The design that drew the sample; None for a user's table."""
    threads: int = 1
    _done: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    _table: Any = field(default=None, repr=False)
    """The sample of a fit on a user's table."""

    def rng(self) -> np.random.Generator:
        """A new generator, at the same state for every estimator."""
        return np.random.default_rng(self.seed)

    def shared(self, key: Hashable, compute: Callable[[], Shared]) -> Shared:
        """`compute()`, run once for all the estimators that ask with an equal key.

        Equal keys must stand for the same computation. In a study, each estimator gets a copy.
        """
        if key not in self._done:
            self._done[key] = compute()
        return self._done[key]

    def _about(self, sample: Any) -> "Context":
        """A context whose shared results are of this sample.

        Our keys do not name the sample, and a user's estimator may hand ours a changed one. So
        each of ours that shares results calls this first.
        """
        if self._table is None or sample is self._table:
            return self
        return Context(self.seed, self.design, self.threads)

    def __deepcopy__(self, memo: Any) -> Self:
        """A context within a shared result goes on sharing."""
        return self


class Estimate(NamedTuple):
    """A number and its confidence limits."""

    value: float
    lower: float = np.nan
    upper: float = np.nan


class _Number:
    """The output that has the attribute's name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: "Result", owner: type) -> float:
        return self if result is None else result.number(self._name)


class Result(dict[str, Any]):
    """What an estimator found in one sample.

    It is the dict of named outputs that a study records, and our code reads it by its attributes.
    An output that does not apply to the estimator is absent. A number that is absent or not
    available reads as NaN.
    """

    def __init__(
        self, outputs: Outputs, warnings: Iterable[str] = (), analysis: Any = None
    ) -> None:
        super().__init__(outputs)
        self.warnings = tuple(warnings)
        """Doubts that a fit on a table shows."""
        self.analysis = analysis
        """On a table, the curves and weight set of an estimator that `fits_weights`."""

    se = _Number()
    p_value = _Number()
    p_value_placebo = _Number()
    matched_share = _Number()
    moved_share = _Number()
    condition_number = _Number()
    failed_draws = _Number()
    identified_lower = _Number()
    identified_upper = _Number()

    @property
    def prediction(self) -> Estimate:
        return Estimate(*map(self.number, ("estimate", "lower", "upper")))

    @property
    def effect(self) -> Estimate:
        return Estimate(*map(self.number, _with_limits("effect")))

    @property
    def policy_strength(self) -> Estimate:
        """NaN unless it was estimated."""
        return Estimate(*map(self.number, _with_limits("policy_strength")))

    def number(self, name: str) -> float:
        return _or_nan(self.get(name))

    def series(self, name: str) -> dict[str, Estimate]:
        """An output that is a vector, such as `weight`, by label."""
        given = (self.get(each) for each in _with_limits(name))
        plain = (each.values if isinstance(each, Labelled) else each for each in given)
        values, *limits = (each if isinstance(each, Mapping) else {} for each in plain)
        return {
            str(label): Estimate(_or_nan(value), *(_or_nan(end.get(label)) for end in limits))
            for label, value in values.items()
        }


def _with_limits(name: str) -> tuple[str, str, str]:
    return name, f"{name}_lower", f"{name}_upper"


def _or_nan(value: Any) -> float:
    return np.nan if value is None else value


class Capabilities(NamedTuple):
    """What an estimator does, which decides what a fit on a table checks and shows."""

    fits_curves: bool = False
    """It starts from each region's index and curve, and has the methods of `OnPipeline`."""
    fits_weights: bool = False
    """It also fits the sources' weights, and has the methods of `Decomposition`."""
    uses_sources: bool = True
    has_clusters: bool = False
    """It has the option `cluster_by`, as sdsim defines it."""
    allows_for_period_shocks: bool = False
    """Its interval does so whatever `cluster_by` says."""
    assumes_wage_index: bool = False
    """It fits no curves, but assumes the minimum-wage index, which can then be tested."""
    fits_wage_equation: bool = False
    """It fits one to the target's rows, which `missing_wages` reweights."""


class Estimator(Spec):
    """A method that turns a sample into named numbers. Subclass it, and write `estimate`.

    The fields of a subclass are its options. Each is a keyword, a key of the study file, and a flag
    of `sdsim estimate`. An option called `alpha` is read as one minus the level of the intervals.

    Parameters
    ----------
    **fields
        Values of the subclass's fields. A wrong name or value raises `InputError`.

    Examples
    --------
    >>> import numpy as np, sdsim
    >>> class Trimmed(sdsim.Estimator):
    ...     cut: int = 1
    ...
    ...     def estimate(self, sample, context):
    ...         return {"estimate": float(np.sort(sample)[self.cut : -self.cut].mean())}
    >>> Trimmed().estimate(np.array([0, 1, 2, 3, 100]), None)
    {'estimate': 2.0}
    >>> Trimmed().replace(cut=2)
    Trimmed(cut=2)
    """

    @property
    def capabilities(self) -> Capabilities:
        """What sdsim's own estimators declare of themselves. Yours need not."""
        return Capabilities()

    def check(self, design: DGP) -> None:
        """Raise `InputError`, with the reason, if this estimator cannot apply to the design."""

    @abstractmethod
    def estimate(self, sample: Any, context: Context) -> Outputs:
        """Estimate from one sample.

        Parameters
        ----------
        sample
            What the design drew, or the rows of a user's table.
        context : Context
            Random numbers, and results that the estimators of this sample share.

        Returns
        -------
        dict
            `estimate`, and any of `se`, `lower`, `upper`, `p_value` and outputs of your own.
        """
