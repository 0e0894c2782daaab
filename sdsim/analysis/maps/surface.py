"""A smooth surface through noisy rates or lengths, with its error.

The logit of a rate, or the log of a length, is a Gaussian process with a Matérn covariance and a
length scale for each feature. scikit-learn fits it, to the working values of iteratively reweighted
least squares. Neighbouring designs are pooled first, which bounds the cost and gives each group
enough replications for a normal approximation. The scales that are learnt decide who is a
neighbour, so the groups end up narrow in the features that matter.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.special import expit, logit, ndtri
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, Matern, WhiteKernel
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits

from sdsim.analysis.maps.tallies import Tally
from sdsim.arrays import Floats

Z = float(ndtri(0.975))
_GROUPS_TO_TUNE, _GROUPS_TO_FIT = (200, 300), 800
_REWEIGHTINGS, _MOST_STEPS = 3, 25
# Of the process's variance, a length scale and a group's own variance: the first guess, the median
# of a wide lognormal prior, and the bounds. The prior keeps many scales from fitting the noise.
_GUESS, _MEDIAN, _PRIOR_SD = (1.0, 0.7, 0.01), (1.0, 2.0, 0.01), 1.5
_BOUNDS = (1e-3, 100), (0.03, 50), (1e-5, 1)
_CLOSE, _MOST_COPIES = 0.02, 30
"""A near copy of a design lies about this far from it in each feature."""
_SUSPICION = 0.5
"""The variance, on the link, that a close look takes the surface to have missed."""
_TINY = 1e-9


class Estimate(NamedTuple):
    """With pointwise 95% limits."""

    value: Floats
    error: Floats
    lower: Floats
    upper: Floats


class Surface:
    def __init__(self, x: Floats, tally: Tally, is_rate: bool, tuned: Any = None) -> None:
        """`tuned` is that of an earlier fit to these data, which is then repeated cheaply."""
        self.is_rate = is_rate
        x, tally = x[tally.trials > 0], tally.of(tally.trials > 0)
        self._overall = (tally.total.sum() + 0.5 * is_rate) / (tally.trials.sum() + is_rate)
        self._centre = self._link(self._overall)
        freedom = tally.trials - (not is_rate)
        expected = freedom @ self._variance(tally.mean)
        self.dispersion = max(tally.scatter.sum() / expected, _TINY) if expected > 0 else 1.0
        """A replication's variance, over the binomial one or over the squared length."""
        kernel = _kernel(x.shape[1])
        with _reproducibly():
            for count in _GROUPS_TO_TUNE if tuned is None else ():
                kernel = self._fitted(kernel, x, tally, count, tune=True).kernel_
            self.tuned = kernel.theta if tuned is None else np.asarray(tuned)
            kernel = kernel.clone_with_theta(self.tuned)
            self._process = self._fitted(kernel, x, tally, _GROUPS_TO_FIT, tune=False)
        self._smooth = kernel.k1
        self.roughness = max(self._roughness(x, tally), kernel.k2.noise_level)
        """The variance of designs about the smooth surface, on the scale of the link."""

    @property
    def scales(self) -> Floats:
        """For each feature, the distance over which the surface changes."""
        return np.exp(self.tuned[1:-1])

    def value(self, x: Floats) -> Floats:
        return self._inverse(self._latent(self._smooth(x, self._process.X_train_)))

    def at(self, x: Floats) -> Estimate:
        """The measure at each design. Its error includes what the surface does not resolve."""
        near = self._smooth(x, self._process.X_train_)
        explained = (solve_triangular(self._process.L_, near.T, lower=True) ** 2).sum(axis=0)
        variance = np.maximum(self._smooth.diag(x) - explained, 0) + self.roughness
        return self._estimate(self._latent(near), np.sqrt(variance))

    def average(self, x: Floats) -> Estimate:
        """The mean over some designs, with its error by the delta method."""
        near = self._smooth(x, self._process.X_train_)
        values = self._inverse(self._latent(near))
        slopes = self._slope(values) / len(x) / self._slope(values.mean())
        explained = solve_triangular(self._process.L_, near.T @ slopes, lower=True)
        variance = slopes @ self._smooth(x) @ slopes - explained @ explained
        return self._estimate(self._link(values.mean()), np.sqrt(max(variance, 0)))

    def up_close(self, x: Floats, tally: Tally) -> Floats:
        """At designs that were run: the surface, moved towards what each and its near copies gave.

        It is noisier than the surface, and can show a dip that the surface has smoothed away.
        """
        smooth, copies = self.value(x), NearestNeighbors(n_neighbors=min(_MOST_COPIES, len(x)))
        with _reproducibly():
            distance, others = copies.fit(x).kneighbors(x)
        nearness = np.exp(-((distance / _CLOSE) ** 2) / (2 * x.shape[1]))
        excess = (nearness * (tally.total - tally.trials * smooth)[others]).sum(axis=1)
        worth = self.noise(smooth) / (max(self.roughness, _SUSPICION) * self._slope(smooth) ** 2)
        return smooth + excess / ((nearness * tally.trials[others]).sum(axis=1) + worth)

    def noise(self, values: Floats) -> Floats:
        """The variance of one replication."""
        return self.dispersion * self._variance(values)

    def _fitted(self, kernel: Kernel, x: Floats, tally: Tally, count: int, tune: bool) -> Any:
        x, trials, total = _pooled(x, tally, np.exp(kernel.theta[1:-1]), count)
        # Reweighting starts from the groups' own means, drawn towards the overall one.
        latent = self._link((total + 10 * self._overall) / (trials + 10))
        for step in range(_REWEIGHTINGS + tune):
            mean = self._inverse(latent)
            working = latent - self._centre + (total / trials - mean) / self._slope(mean)
            noise = self.noise(mean) / (trials * self._slope(mean) ** 2) + _TINY
            optimizer = _most_probable if step == _REWEIGHTINGS else None
            process = GaussianProcessRegressor(kernel, alpha=noise, optimizer=optimizer)
            latent = self._centre + process.fit(x, working).predict(x)
        return process

    def _roughness(self, x: Floats, tally: Tally) -> float:
        several = tally.trials > 1
        smooth = self.value(x[several])
        excess = excess_squares(smooth, tally.of(several)).sum()
        return excess / max((self._slope(smooth) ** 2).sum(), _TINY)

    def _latent(self, near: Floats) -> Floats:
        return self._centre + near @ self._process.alpha_

    def _estimate(self, latent: Floats, error: Floats) -> Estimate:
        value, lower, upper = (self._inverse(latent + z * error) for z in (0, -Z, Z))
        return Estimate(value, (upper - lower) / (2 * Z), lower, upper)

    def _link(self, values: Any) -> Any:
        return logit(values) if self.is_rate else np.log(np.maximum(values, _TINY))

    def _inverse(self, latent: Any) -> Any:
        return expit(np.clip(latent, -15, 15)) if self.is_rate else np.exp(latent)

    def _slope(self, values: Any) -> Any:
        return values * (1 - values) if self.is_rate else values

    def _variance(self, values: Any) -> Any:
        return values * (1 - values) if self.is_rate else values**2


def excess_squares(predicted: Floats, tally: Tally) -> Floats:
    """For each design, an unbiased estimate of the prediction's squared error."""
    return (tally.mean - predicted) ** 2 - tally.scatter / (tally.trials * (tally.trials - 1))


def _kernel(features: int) -> Kernel:
    process = ConstantKernel(_GUESS[0], _BOUNDS[0]) * Matern(
        np.full(features, _GUESS[1]), _BOUNDS[1], nu=1.5
    )
    return process + ConstantKernel(1.0, "fixed") + WhiteKernel(_GUESS[2], _BOUNDS[2])


def _pooled(x: Floats, tally: Tally, scales: Floats, count: int) -> tuple[Floats, Floats, Floats]:
    """The groups' centres, trials and totals."""
    distinct, group = np.unique(x, axis=0, return_inverse=True)
    if len(distinct) > count:
        means = KMeans(count, init="random", n_init=1, max_iter=10, random_state=0)
        group = np.unique(means.fit_predict(x / scales), return_inverse=True)[1]
    trials, total, *sums = (
        np.bincount(group.ravel(), part).astype(float)
        for part in (*tally[:2], *(x.T * tally.trials))
    )
    return np.column_stack(sums) / trials[:, None], trials, total


def _most_probable(objective: Callable[..., Any], start: Floats, bounds: Floats) -> Any:
    median = np.log([_MEDIAN[0], *[_MEDIAN[1]] * (len(start) - 2), _MEDIAN[2]])

    def penalised(theta: Floats) -> tuple[float, Floats]:
        value, gradient = objective(theta)
        off = (theta - median) / _PRIOR_SD
        return value + off @ off / 2, gradient + off / _PRIOR_SD

    options = {"maxiter": _MOST_STEPS, "ftol": 1e-4}
    found = minimize(penalised, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return found.x, found.fun


@contextmanager
def _reproducibly() -> Iterator[None]:
    """On one thread, whose sums come in one order: a resumed map must choose the same designs."""
    with threadpool_limits(1), warnings.catch_warnings():
        # A scale at its bound only says that a feature does not matter.
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield
