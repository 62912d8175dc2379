"""The posterior of random effects with a log-gamma component."""

import numpy as np

from .._likelihood.log_gamma import Kernel
from .._typing import Array


def effect_moments(kernel: Kernel, basis: Array) -> tuple[Array, Array]:
    """Return each subject's posterior means and standard deviations, (n, q)."""
    mean, slope, covariance = kernel.effects_given_skewed()
    first, second = kernel.posterior().moments()[:, :, None]
    variance = np.einsum("ij,njk,ik->ni", basis, covariance, basis)
    variance += (slope @ basis.T) ** 2 * (second - first**2)
    return (mean + slope * first) @ basis.T, np.sqrt(np.maximum(variance, 0))


def draw_effects(kernel: Kernel, basis: Array, n_draws: int, rng: np.random.RandomState) -> Array:
    """Draw the skewed component by inverting its distribution, then the rest given it; (n, draws, q)."""
    mean, slope, covariance = kernel.effects_given_skewed()
    posterior, (n, q) = kernel.posterior(points=40), mean.shape
    # One interpolation serves all subjects, each on its own stretch of the axis.
    levels = np.cumsum(posterior.weights, axis=1) - posterior.weights / 2
    uniform = np.clip(rng.uniform(size=(n, n_draws)), levels[:, :1], levels[:, -1:])
    stretch = 2.0 * np.arange(n)[:, None]
    skewed = np.interp(uniform + stretch, (levels + stretch).ravel(), posterior.nodes.ravel())
    values, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(values, 0))[:, None, :]
    normal = rng.standard_normal((n, n_draws, q)) @ root.swapaxes(1, 2)
    return (mean[:, None] + skewed[:, :, None] * slope[:, None] + normal) @ basis.T
