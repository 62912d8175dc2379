"""The multivariate t density of one level's standardised effects."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._typing import Array
from .quadratic import NormalPrior
from .term import Nodes


def log_student(squares: Array, df: float, size: int) -> Array:
    """Return the log density at a squared distance from the origin."""
    constant = (
        special.gammaln((df + size) / 2) - special.gammaln(df / 2) - size / 2 * np.log(df * np.pi)
    )
    return constant - (df + size) / 2 * np.log1p(squares / df)


@dataclass(frozen=True)
class StudentPrior(NormalPrior):
    df: float

    is_quadratic = False

    def at(self, fixed: Array, random: Array, nodes: Nodes, order: int) -> "_StudentAtNodes":
        return _StudentAtNodes(self, random, nodes)


class _StudentAtNodes:
    def __init__(self, prior: StudentPrior, random: Array, nodes: Nodes) -> None:
        self.z, self.nodes, carries = nodes.evaluate(random), nodes, prior.carries[:, None]
        squares = np.einsum("rnk,rnk->nk", self.z, self.z)
        self.value = carries * log_student(squares, prior.df, len(random))
        self.spread = prior.df + squares
        self.precision = carries * (prior.df + len(random)) / self.spread
        self.random_gradient = -self.precision * self.z
        self.fixed_gradient = self.z[:0]

    def fixed_curvature(self, weights: Array) -> None:
        return None

    def random_curvature(self, weights: Array) -> Array:
        (r, n, k), c = self.z.shape, len(self.nodes.basis)
        scaled = self.z * np.sqrt(2 * weights * self.precision / self.spread)
        root = (scaled.transpose(1, 0, 2)[:, :, None] * self.nodes.basis).reshape(n, r * c, k)
        outer = (root @ root.swapaxes(1, 2)).reshape(n, r, c, r, c)
        moments = self.nodes.moments(weights * self.precision)
        return outer - np.eye(r)[:, None, :, None] * moments[:, None, :, None, :]
