"""Prentice's log-gamma variable ``w``, for which ``exp(q w)`` is gamma with mean 1 and variance ``q ** 2``.

At ``q = 0`` it is standard normal, and everything here is smooth through that point.
"""

from collections.abc import Callable
from functools import cache
from math import factorial

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from .._algebra.jet import Jet, numerical
from .._typing import Array

_SMALL = 0.2  # below this q, series replace the gamma functions
_FURTHEST = 8.0  # normal quantile

# Stirling's series and its derivatives, in powers of the variance.
_STIRLING = Polynomial([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680])
_DIGAMMA = Polynomial([-1 / 2, -1 / 12, 0, 1 / 120, 0, -1 / 252, 0, 1 / 240])
_TRIGAMMA = Polynomial([1, 1 / 2, 1 / 6, 0, -1 / 30, 0, 1 / 42, 0, -1 / 30])


def _kappa(q: Array) -> Array:
    return np.maximum(np.abs(q), _SMALL) ** -2.0


def _log_constant(q: Array) -> Array:
    """Return by how much the log of the normalising constant exceeds the normal's."""
    k = _kappa(q)
    direct = special.gammaln(k) - (k - 0.5) * np.log(k) + k - np.log(2 * np.pi) / 2
    return np.where(np.abs(q) < _SMALL, _STIRLING(q * q), direct)


def mean(q: Array) -> Array:
    k = _kappa(q)
    return q * np.where(np.abs(q) < _SMALL, _DIGAMMA(q * q), k * (special.digamma(k) - np.log(k)))


def sd(q: Array) -> Array:
    k = _kappa(q)
    return np.sqrt(np.where(np.abs(q) < _SMALL, _TRIGAMMA(q * q), k * special.polygamma(1, k)))


def of_shape(function: Callable[[Array], Array], q: Jet) -> Jet:
    return numerical(function, [q], [3.0], ())


@cache
def _series(order: int) -> Polynomial:
    return Polynomial([1 / factorial(n + 2) for n in range(14)]).deriv(order)


def _exp_remainder(x: Jet) -> Jet:
    """Return ``(exp(x) - 1 - x) / x ** 2``."""
    at = np.minimum(x.value, 200.0)
    is_small = np.abs(at) < 0.3
    small = at[is_small]
    far = np.where(is_small, 1.0, at)
    growth = np.expm1(far)
    value = (growth - far) / far**2

    def near_zero(values: Array, order: int) -> Array:
        values[is_small] = _series(order)(small)
        return values

    def derivatives() -> tuple[Array, Array]:
        slope = (growth / far - 2 * value) / far
        curvature = (growth + 1 - 2 * value - 4 * far * slope) / far**2
        return near_zero(slope, 1), near_zero(curvature, 2)

    return x.chain(near_zero(value.copy(), 0), derivatives)


def log_density(w: Jet, q: Jet) -> Jet:
    """Return the log density, but for the constant of the normal's."""
    return -(w * w * _exp_remainder(q * w)) - of_shape(_log_constant, q)


def from_normal(points: Array, q: float) -> Array:
    """Return the same quantiles as these standard normal values are."""
    if abs(q) < 1e-3:
        return points - q * (points**2 + 2) / 6
    k = q**-2
    x = np.clip(np.sign(q) * points, -_FURTHEST, _FURTHEST)
    tail = special.ndtr(-np.abs(x))
    gamma = np.where(x < 0, special.gammaincinv(k, tail), special.gammainccinv(k, tail))
    # Near 0 the distribution function is a power, and its inverse underflows.
    tiny = (np.log(tail) + special.gammaln(k + 1)) / k
    return (np.where(gamma > 1e-200, np.log(np.maximum(gamma, 1e-200)), tiny) - np.log(k)) / q
