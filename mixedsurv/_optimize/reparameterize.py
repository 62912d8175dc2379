"""An objective in other coordinates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from .._typing import Array
from .newton import Evaluation, Objective


@dataclass(frozen=True)
class Reparameterized:
    """``objective(function(x))``, for a cheap smooth map that is differentiated numerically.

    Second derivatives of the map are taken only for pairs with a coordinate in `curved`.
    """

    objective: Objective
    function: Callable[[Array], Array]
    curved: Sequence[int]

    def jacobian(self, x: Array) -> Array:
        steps = 1e-6 * np.eye(len(x))
        return np.array([self.function(x + h) - self.function(x - h) for h in steps]).T / 2e-6

    def __call__(self, x: Array) -> Evaluation:
        theta = self.function(x)
        if not np.isfinite(theta).all():
            return Evaluation.impossible(len(x))
        inner = self.objective(theta)
        if not inner.finite:
            return Evaluation.impossible(len(x))
        jacobian = self.jacobian(x)
        steps = 1e-4 * np.eye(len(x))
        information = jacobian.T @ inner.information @ jacobian
        for i, j in combinations_with_replacement(range(len(x)), 2):
            if i in self.curved or j in self.curved:
                plus = steps[i] + steps[j]
                minus = steps[i] - steps[j]
                f = self.function
                bend = inner.score @ (f(x + plus) + f(x - plus) - f(x + minus) - f(x - minus))
                information[i, j] = information[j, i] = information[i, j] - bend / 4e-8
        return Evaluation(inner.value, jacobian.T @ inner.score, information)


@dataclass(frozen=True)
class OnPlane:
    """``objective(base + axes @ x)``."""

    objective: Objective
    base: Array
    axes: Array

    def __call__(self, x: Array) -> Evaluation:
        inner = self.objective(self.base + self.axes @ x)
        information = self.axes.T @ inner.information @ self.axes
        return Evaluation(inner.value, self.axes.T @ inner.score, information)
