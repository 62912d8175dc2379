"""Terms that are quadratic in the effects, and so need no work per row and node."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._typing import Array
from .expression import Affine, Coefficient
from .index import Index, rows_of
from .term import Keys, Nodes, TermAtNodes

HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class GaussianTerm:
    """Normal measurements with standard deviation ``unit * exp(theta[log_sigma])``."""

    response: Array
    mean: Index
    fixed_keys: Keys  # those of the mean, then log sigma
    unit: float

    is_quadratic = True

    @classmethod
    def of(
        cls, response: Array, mean: Affine, log_sigma: int, unit: float, leaf: Array, n_leaves: int
    ) -> "GaussianTerm":
        index = Index.of(mean, leaf, n_leaves)
        keys = Keys.join([index.fixed_keys, Keys.of([Coefficient((log_sigma,))])])
        return cls(response, index, keys, unit)

    @property
    def random_keys(self) -> Keys:
        return self.mean.random_keys

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.mean.fixed.leaf, minlength=self.mean.random.n_leaves)[:, None]

    @cached_property
    def xz(self) -> Array:
        """(f, n, r)."""
        return self.mean.fixed.sums(self.mean.random.values)

    @cached_property
    def zz(self) -> Array:
        """(r, n, r)."""
        return self.mean.random.sums(self.mean.random.values)

    def work(self) -> Array:
        return np.full(self.mean.random.n_leaves, self.mean.random.width)

    def block(self, start: int, stop: int) -> "GaussianTerm":
        rows = rows_of(self.mean.fixed.leaf, start, stop)
        return replace(self, response=self.response[rows], mean=self.mean.block(rows, start, stop))

    def at(self, fixed: Array, random: Array, nodes: Nodes, order: int) -> "_GaussianAtNodes":
        return _GaussianAtNodes(self, fixed, random, nodes)


class _GaussianAtNodes:
    def __init__(self, term: GaussianTerm, fixed: Array, random: Array, nodes: Nodes) -> None:
        self.term, self.nodes = term, nodes
        x, z = term.mean.fixed, term.mean.random
        sigma = term.unit * np.exp(fixed[-1])
        self.precision = sigma**-2
        # Residuals at the centre of the nodes, so that nothing large cancels below.
        self.residual = term.response - term.mean.offset - x.dot(fixed[:-1])
        if z.width:
            self.residual -= z.times(random[:, :, :1])[:, 0]
        self.spread = random.copy()
        self.spread[:, :, 0] = 0
        ze = z.sums(self.residual)[:, :, None]
        self.random_gradient = self._normal_equations(ze, term.zz)
        explained = nodes.evaluate(self.spread) * (self.precision * ze + self.random_gradient)
        total = np.bincount(x.leaf, self.residual**2, z.n_leaves)[:, None]
        self.squares = self.precision * total - explained.sum(axis=0)
        self.value = -0.5 * self.squares - term.counts * (np.log(sigma) + HALF_LOG_2PI)

    def _normal_equations(self, at_centre: Array, cross_products: Array) -> Array:
        if self.spread.shape[2] == 1:  # a single node is the centre
            return self.precision * at_centre
        coefficients = -(cross_products.swapaxes(0, 1) @ self.spread.swapaxes(0, 1)).swapaxes(0, 1)
        coefficients[:, :, :1] = at_centre
        return self.nodes.evaluate(self.precision * coefficients)

    @cached_property
    def fixed_gradient(self) -> Array:
        xe = self.term.mean.fixed.sums(self.residual)[:, :, None]
        by_sigma = self.squares - self.term.counts
        return np.concatenate([self._normal_equations(xe, self.term.xz), by_sigma[None]])

    def fixed_curvature(self, weights: Array) -> tuple[Array, Array]:
        x, first = self.term.mean.fixed, self.nodes.project(weights)
        own = np.empty((x.width + 1, x.width + 1))
        own[:-1, :-1] = -self.precision * x.products(x, first[x.leaf, :1])
        own[-1, :-1] = own[:-1, -1] = -2 * np.tensordot(self.fixed_gradient[:-1], weights)
        own[-1, -1] = -2 * np.vdot(weights, self.squares)
        by_mean = -self.precision * self.term.xz[..., None] * first[:, None, :]
        by_sigma = -2 * self.nodes.project(weights * self.random_gradient).transpose(1, 0, 2)
        return own, np.concatenate([by_mean, by_sigma[None]])

    def random_curvature(self, weights: Array) -> Array:
        return -self.precision * self.term.zz.transpose(1, 0, 2)


@dataclass(frozen=True)
class NormalPrior:
    """The standard normal density of one level's standardised effects.

    An outer unit's density is a factor of each integral inside it, so it may sit in any
    one of the unit's leaves; `carries` marks those.
    """

    random_keys: Keys
    carries: Array

    is_quadratic = True
    fixed_keys = Keys.of([])

    def work(self) -> Array:
        return np.full(len(self.carries), len(self.random_keys))

    def block(self, start: int, stop: int) -> "NormalPrior":
        return replace(self, carries=self.carries[start:stop])

    def at(self, fixed: Array, random: Array, nodes: Nodes, order: int) -> TermAtNodes:
        return _PriorAtNodes(self.carries[:, None], random, nodes)


class _PriorAtNodes:
    def __init__(self, carries: Array, random: Array, nodes: Nodes) -> None:
        self.carries, self.nodes, self.size = carries, nodes, len(random)
        self.random_gradient = g = nodes.evaluate(random * -carries)
        self.fixed_gradient = g[:0]
        self.value = -0.5 * np.einsum("rnk,rnk->nk", g, g) - self.size * HALF_LOG_2PI * carries

    def fixed_curvature(self, weights: Array) -> None:
        return None

    def random_curvature(self, weights: Array) -> Array:
        return -self.carries[:, :, None] * np.eye(self.size)
