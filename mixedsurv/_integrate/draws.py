"""Draws from a smooth distribution that is known only at weighted nodes."""

import numpy as np
from scipy import special

from .._algebra.normal import covariance_root
from .._typing import Array


def draw_among(points: Array, weights: Array, noise: Array) -> Array:
    """Turn (..., 1 + d) standard normal `noise` into (..., d) draws; `points` are (d, k).

    A node is picked by its weight, then blurred over half the nodes' spacing and shrunk, which
    keeps the mean and the covariance.
    """
    d, k = points.shape
    if d == 0:
        return noise[..., 1:]
    weights = np.maximum(weights, 0)
    weights = weights / weights.sum(axis=-1, keepdims=True)
    before = weights.cumsum(axis=-1) < special.ndtr(noise[..., :1])
    picked = points.T[np.minimum(before.sum(axis=-1), k - 1)]

    mean = weights @ points.T
    squares = weights @ (points.T[:, :, None] * points.T[:, None, :]).reshape(k, -1)
    covariance = squares.reshape(*mean.shape, d) - mean[..., None] * mean[..., None, :]
    blur = (covariance_root(np.nan_to_num(covariance)) @ noise[..., 1:, None])[..., 0]
    # Under a normal, nodes that are s deviations apart have squared weights that sum to (s / 2 sqrt(pi)) ** d.
    width = np.minimum(np.sqrt(np.pi) * (weights**2).sum(axis=-1, keepdims=True) ** (1 / d), 1)
    return mean + np.sqrt(1 - width**2) * (picked - mean) + width * blur
