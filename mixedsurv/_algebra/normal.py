"""Normal densities, roots of covariances, and logs of means."""

import numpy as np
from scipy import special

from .._typing import Array

HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


def covariance_root(covariance: Array) -> Array:
    """Return roots of matrices that may be singular, the largest column first."""
    values, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(values, 0))[..., None, :])[..., ::-1]


def log_mean_exp(values: Array, weights: Array) -> Array:
    with np.errstate(all="ignore"):
        near_one = np.log1p((np.expm1(values) * weights).sum(axis=-1))  # exactly 0 without hazard
        small = ~(near_one > -1)
        by_cell = np.broadcast_to(weights, values.shape)
        if small.any():
            near_one[small] = special.logsumexp(values[small], b=by_cell[small], axis=1)
    return near_one
