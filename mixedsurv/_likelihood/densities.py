"""Log densities of measured outcomes, as functions of the predictor and of log ancillary parameters."""

import numpy as np
from scipy import special

from .._typing import Array
from .jet import Jet
from .quadratic import HALF_LOG_2PI


def _log_gamma(x: Jet) -> Jet:
    return x.chain(
        special.gammaln(x.value), lambda: (special.digamma(x.value), special.zeta(2, x.value))
    )


def expit(x: Jet) -> Jet:
    p = special.expit(x.value)
    return x.chain(p, lambda: (p * (1 - p), p * (1 - p) * (1 - 2 * p)))


def gaussian(eta: Jet, log_sigma: Jet, y: Array) -> Jet:
    z = (eta - y) * (-log_sigma).exp()
    return z.chain(-0.5 * z.value**2 - HALF_LOG_2PI, lambda: (-z.value, -1.0)) - log_sigma


def bernoulli(eta: Jet, y: Array) -> Jet:
    return eta * y - eta.softplus()


def binomial(eta: Jet, y: Array, trials: Array) -> Jet:
    ways = -np.log1p(trials) - special.betaln(trials - y + 1, y + 1)
    return eta * y + eta.softplus() * -trials + ways


def poisson(eta: Jet, y: Array) -> Jet:
    return eta * y - eta.exp() - special.gammaln(y + 1)


def negative_binomial(eta: Jet, log_alpha: Jet, y: Array) -> Jet:
    """The variance is ``mu + alpha mu ** 2``."""
    size = (-log_alpha).exp()
    # Near the Poisson limit the gamma functions cancel, and Stirling's series does not.
    large = 1.0 * (size.value > 1e3)
    small = size * (1 - large) + large
    exact = _log_gamma(small + y) - _log_gamma(small) - small.log() * y
    growth = (log_alpha + np.log(np.maximum(y, 1e-300))).softplus()
    series = (size + (y - 0.5)) * growth - y + ((size + y) ** -1 - size**-1) * (1 / 12)
    constant = exact * (1 - large) + series * large - special.gammaln(y + 1)
    return eta * y + (eta + log_alpha).softplus() * -(size + y) + constant


def beta(eta: Jet, log_precision: Jet, y: Array) -> Jet:
    precision = log_precision.exp()
    a, b = expit(eta) * precision + 1e-100, expit(-eta) * precision + 1e-100
    constant = _log_gamma(precision) - np.log(y * (1 - y))
    return a * np.log(y) + b * np.log1p(-y) - _log_gamma(a) - _log_gamma(b) + constant


def gamma(eta: Jet, log_shape: Jet, y: Array) -> Jet:
    shape, ratio = log_shape.exp(), np.log(y) - eta
    return (ratio - ratio.exp()) * shape + (shape * log_shape - _log_gamma(shape) - np.log(y))


def ordinal(above: Jet, below: Jet, gap: Jet, has_above: Array, has_below: Array) -> Jet:
    """A cumulative logit; the arguments are the predictor less the cut points around the category."""
    both = has_above * has_below
    return (
        above.softplus() * -has_above
        + (-below).softplus() * -has_below
        + log1mexp(gap + (1 - both)) * both
    )


def log1mexp(x: Jet) -> Jet:
    """Return ``log(1 - exp(-x))``."""
    return x.chain(-np.expm1(-x.value), lambda: (np.exp(-x.value), -np.exp(-x.value))).log()
