"""Objectives of a few parameters whose derivatives are taken numerically."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from .._typing import Array
from .newton import Evaluation


def by_differences(
    function: Callable[[Array], float], x: Array, free: Array, step: float
) -> Evaluation:
    """Differentiate twice in the free coordinates, by central differences."""
    centre = function(x)
    shifts = step * np.eye(len(x))
    if not np.isfinite(centre):
        return Evaluation.impossible(len(x))
    score = np.zeros(len(x))
    hessian = np.zeros((len(x), len(x)))
    for i in np.flatnonzero(free):
        up = function(x + shifts[i])
        down = function(x - shifts[i])
        score[i] = (up - down) / (2 * step)
        hessian[i, i] = (up - 2 * centre + down) / step**2
    for i, j in combinations(np.flatnonzero(free), 2):
        both = shifts[i] + shifts[j]
        along = (function(x + both) - 2 * centre + function(x - both)) / step**2
        hessian[i, j] = hessian[j, i] = (along - hessian[i, i] - hessian[j, j]) / 2
    return Evaluation(centre, score, -hessian)


def jacobian(function: Callable[[Array], Array], theta: Array) -> Array:
    """Differentiate an analytic function to rounding error, by complex steps."""
    with np.errstate(all="ignore"):
        return np.array([function(theta + h).imag for h in 1e-30j * np.eye(len(theta))]).T * 1e30
