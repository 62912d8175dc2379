"""The distributions of measurements given their predictors, to draw from and to invert."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from .._typing import Array


@dataclass(frozen=True)
class Ordinal:
    """The little of SciPy's interface that is needed; `above` is each chance of a higher category."""

    categories: Array
    above: Array  # (categories - 1, ...)

    def _moment(self, power: int) -> Array:
        return self.categories[0] ** power + np.tensordot(
            np.diff(self.categories**power), self.above, 1
        )

    def mean(self) -> Array:
        return self._moment(1)

    def var(self) -> Array:
        return self._moment(2) - self._moment(1) ** 2

    def cdf(self, x: Array) -> Array:
        passed = (x[None] >= self.categories.reshape(-1, *[1] * x.ndim)).astype(float)
        return passed[0] + (np.diff(passed, axis=0) * self.above).sum(axis=0)

    def ppf(self, share: Array | float) -> Array:
        return self.categories[(1 - self.above < share).sum(axis=0)]


def law(family: str, arguments: list[Array], categories: Array, trials: Array | float) -> Any:
    """Return the distribution, given the predictor and the log of the second parameter."""
    if family == "ordinal":
        return Ordinal(categories, special.expit(arguments))
    eta, second = arguments[0], np.exp(arguments[-1].clip(-200, 200))
    if family == "gaussian":
        return stats.norm(eta, second)
    share, mean = special.expit(eta.clip(-35, 35)), np.exp(eta.clip(-35, 35))
    if family in ("bernoulli", "binomial"):
        return stats.binom(np.asarray(trials, int), share)
    if family == "beta":
        return stats.beta(share * second, (1 - share) * second)
    if family == "gamma":
        return stats.gamma(second, scale=mean / second)
    if family == "poisson" or second.max() < 1e-8:
        return stats.poisson(mean)
    return stats.nbinom(1 / second, 1 / (1 + second * mean))


def mixture_quantile(own: Any, weights: Array, share: float) -> Array:
    """Invert the mixture over (n, k) nodes by bisection, on a scale that spans any magnitude."""
    each = np.broadcast_to(own.ppf(share), weights.shape)
    matters = weights > 1e-12
    lower, upper = (
        np.arcsinh(f(each, axis=1, where=matters, initial=x))
        for f, x in ((np.min, np.inf), (np.max, -np.inf))
    )
    discrete = isinstance(own, Ordinal) or isinstance(own.dist, stats.rv_discrete)
    lower = lower - 1e-6 * discrete
    for _ in range(45):
        middle = (lower + upper) / 2
        reached = (own.cdf(np.sinh(middle)[:, None]) * weights).sum(axis=1) >= share
        lower, upper = np.where(reached, [lower, middle], [middle, upper])
    return np.sinh(upper).round(6) + 0.0 if discrete else np.sinh(upper)
