"""Logs of the normal and t distributions on jets, accurate far into the tails."""

import numpy as np
from scipy import special

from .._algebra.jet import Jet
from .._algebra.normal import HALF_LOG_2PI
from .._typing import Array

_LOG_DF_STEP = 1e-3
_LARGEST_LOG_DF = 40.0  # beyond it t is normal to rounding


def log_gamma_function(x: Jet) -> Jet:
    return x.chain(
        special.gammaln(x.value), lambda: (special.digamma(x.value), special.zeta(2, x.value))
    )


def log_normal_density(z: Jet) -> Jet:
    return z.chain(-0.5 * z.value**2 - HALF_LOG_2PI, lambda: (-z.value, -1.0))


def normal_density_over_cdf(z: Array) -> Array:
    return np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))


def log_normal_cdf(z: Jet) -> Jet:
    def derivatives() -> tuple[Array, Array]:
        slope = normal_density_over_cdf(z.value)
        far = np.minimum(z.value, -1e3)  # there z and the slope cancel
        return slope, np.where(z.value < -1e3, far**-2 - 1, -slope * (z.value + slope))

    return z.chain(special.log_ndtr(z.value), derivatives)


def _log1p(x: Jet) -> Jet:
    inverse = 1 / (1 + x.value)
    return x.chain(np.log1p(x.value), lambda: (inverse, -(inverse**2)))


def log_student_density(z: Jet, log_df: Jet) -> Jet:
    df = log_df.exp()
    inverse = (-log_df).exp()
    # Near the normal limit the gamma functions cancel, and Stirling's series does not.
    by_series = np.where(df.value > 200, 1.0, 0.0)
    half = df * (0.5 - 0.5 * by_series) + by_series
    exact = log_gamma_function(half + 0.5) - log_gamma_function(half) - half.log() * 0.5
    small = inverse * by_series
    series = small * (small * small * (1 / 24) - 0.25)
    constant = exact * (1 - by_series) + series - HALF_LOG_2PI
    return _log1p(z * z * inverse) * ((df + 1) * -0.5) + constant


def _student_tail(z: Array, log_df: Array) -> tuple[Array, Array]:
    """Return the log of the distribution function, and the density over that function."""
    log_df = np.minimum(log_df, _LARGEST_LOG_DF)
    df = np.exp(log_df)
    log_density = log_student_density(Jet(z, {}, None), Jet(log_df, {}, None)).value
    outer = special.stdtr(df, -np.abs(z))
    log_cdf = np.where(z > 0, np.log1p(-outer), np.log(np.maximum(outer, 1e-300)))
    log_ratio = log_density - log_cdf
    underflows = (z < 0) & (outer < 1e-280)
    if underflows.any():  # then z < -35, where the tail's series in 1 / z ** 2 is short
        square = np.maximum(z**2, 1.0)
        series = np.ones(square.shape)
        for k in (4, 3, 2, 1):
            series = 1 - series * (2 * k - 1) / (1 + 2 * k / df) / square
        with np.errstate(invalid="ignore", divide="ignore"):
            far = 0.5 * np.log(square) - np.log1p(square / df) - np.log(series)
        log_ratio = np.where(underflows, far, log_ratio)
        log_cdf = np.where(underflows, log_density - far, log_cdf)
    return log_cdf, np.exp(log_ratio)


def student_density_over_cdf(z: Array, log_df: Array) -> Array:
    return _student_tail(z, log_df)[1]


def log_student_cdf(z: Jet, log_df: Jet) -> Jet:
    value, slope = _student_tail(z.value, log_df.value)

    def derivatives() -> tuple[Array, Array]:
        inverse = np.exp(-log_df.value)
        of_density = -z.value * (1 + inverse) / (1 + z.value**2 * inverse)
        return slope, slope * (of_density - slope)

    result = z.chain(value, derivatives)
    if not log_df.first:
        return result
    # The derivatives in the degrees of freedom have no closed form.
    h = _LOG_DF_STEP
    up, slope_up = _student_tail(z.value, log_df.value + h)
    down, slope_down = _student_tail(z.value, log_df.value - h)
    in_df = (up - down) / (2 * h), (up + down - 2 * value) / h**2
    mixed = (z - z.value) * (log_df - log_df.value) * ((slope_up - slope_down) / (2 * h))
    return result + log_df.chain(np.zeros(()), lambda: in_df) + mixed
