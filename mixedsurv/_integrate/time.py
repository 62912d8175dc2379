"""Integrals and derivatives in time, as weighted sums of values."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from .._typing import Array

_legendre = cache(special.roots_sh_legendre)


@dataclass(frozen=True)
class TimeNodes:
    """Flat quadrature nodes, each with the number of the interval that it serves."""

    interval: Array
    time: Array
    weight: Array


def time_nodes(start: Array, stop: Array, n_points: int, power: float, cuts: Array) -> TimeNodes:
    """Lay Gauss-Legendre nodes in ``t ** (1 / power)`` on intervals split at `cuts`.

    The substitution tames hazards like ``t ** (shape - 1)`` near zero.
    """
    edges = np.clip(np.r_[0.0, cuts, np.inf], start[:, None], stop[:, None])
    interval, piece = np.nonzero(edges[:, 1:] > edges[:, :-1])
    lower, upper = (edges[interval, piece + k, None] ** (1 / power) for k in (0, 1))
    line, weights = _legendre(n_points)
    root = lower + (upper - lower) * line
    time = root**power
    weight = (upper - lower) * weights * power * time / root
    return TimeNodes(np.repeat(interval, n_points), time.ravel(), weight.ravel())


def area_stencil(time: Array) -> list[tuple[Array, Array]]:
    """Return (weight, time) pairs that give a function's integral from 0."""
    line, weights = _legendre(20)
    return [(2 * u * w * time, u**2 * time) for u, w in zip(line, weights, strict=True)]


def difference_stencil(kind: str, time: Array, unit: float) -> tuple[list[Array], Array]:
    """Return three even times for a "slope" or a "curvature", and the step between them."""
    step = (1e-4 if kind == "slope" else 3e-3) * np.maximum(time, 0.1 * unit)
    centre = np.maximum(time, 2 * step)  # stay on positive times, where logs and roots are defined
    return [centre - step, centre, centre + step], step
