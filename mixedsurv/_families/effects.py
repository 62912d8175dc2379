"""Distributions of a level's standardised effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from .._algebra.normal import HALF_LOG_2PI
from .._messages import check_choice, check_positive
from .._storage import stored
from .._typing import Array


@stored("normal_effects")
@dataclass(frozen=True)
class NormalEffects:
    """Standard normal. Subclasses are other distributions that depend on the distance from 0 alone."""

    is_normal = True

    def describe(self) -> str:
        return "normal"

    def log_density(self, squares: Array, size: int) -> Array:
        """Return the log density at a squared distance from the origin."""
        return -squares / 2 - size * HALF_LOG_2PI

    def precision(self, squares: Array, size: int) -> Array:
        """Return minus twice the derivative of `log_density`."""
        return np.ones_like(squares)

    def flattening(self, squares: Array, size: int) -> Array:
        """Return minus twice the derivative of `precision`."""
        return np.zeros_like(squares)

    def stretched(self, points: Array, log_weights: Array) -> tuple[Array, Array]:
        """Adapt Gauss-Hermite nodes, (size, k), to this distribution's tails."""
        return points, log_weights

    def from_normal(self, points: Array) -> Array:
        """Move (size, k) normal nodes along their rays, to the same quantile of this distribution."""
        return points

    def draw(self, n: int, size: int, rng: np.random.RandomState) -> Array:
        return rng.standard_normal((n, size))


@stored("student_effects")
@dataclass(frozen=True)
class StudentEffects(NormalEffects):
    """Multivariate t."""

    df: float
    is_normal = False

    def describe(self) -> str:
        return f"t with {self.df:g} df"

    def log_density(self, squares: Array, size: int) -> Array:
        power = (self.df + size) / 2
        constant = special.gammaln(power) - special.gammaln(self.df / 2)
        return constant - size / 2 * np.log(self.df * np.pi) - power * np.log1p(squares / self.df)

    def precision(self, squares: Array, size: int) -> Array:
        return (self.df + size) / (self.df + squares)

    def flattening(self, squares: Array, size: int) -> Array:
        return 2 * self.precision(squares, size) / (self.df + squares)

    def stretched(self, points: Array, log_weights: Array) -> tuple[Array, Array]:
        rate = min(0.6 / np.sqrt(self.df), 5 / points.max(initial=1.0))
        moved = np.sinh(rate * points) / rate
        change = np.log(np.cosh(rate * points)) + (points**2 - moved**2) / 2
        return moved, log_weights + change.sum(axis=0)

    def from_normal(self, points: Array) -> Array:
        size = len(points)
        squares = np.maximum((points**2).sum(axis=0), 1e-12)
        tail = np.maximum(stats.chi2.sf(squares, size), 1e-12)
        return points * np.sqrt(size * stats.f.isf(tail, size, self.df) / squares)

    def draw(self, n: int, size: int, rng: np.random.RandomState) -> Array:
        return super().draw(n, size, rng) * np.sqrt(self.df / rng.chisquare(self.df, (n, 1)))


EffectDistribution = NormalEffects
NORMAL = NormalEffects()


def effect_distribution(name: Any, df: Any) -> EffectDistribution:
    check_choice("random_distribution", name, ("normal", "t"))
    check_positive("random_df", df)
    return StudentEffects(float(df)) if name == "t" and df < np.inf else NORMAL
