"""What every summand of the conditional log-likelihood offers to the engine.

A *leaf* is an innermost cluster. Given its effects, its log density is a sum of terms. A
term sees only its own coefficients: ``f`` fixed ones, and ``r`` random ones that are
affine in the integration node. With ``basis`` the (c, k) matrix of a one above each of
the ``k`` nodes, the random coefficients of the ``n`` leaves are ``random @ basis``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from .._typing import Array
from .expression import Affine, Coefficient


@dataclass(frozen=True)
class Nodes:
    """Integration nodes that all leaves share."""

    basis: Array  # (c, k)

    @classmethod
    def at(cls, points: Array) -> "Nodes":
        return cls(np.vstack([np.ones((1, points.shape[1])), points]))

    @cached_property
    def products(self) -> Array:
        """Products of pairs of basis rows, (k, c * c); the first c columns are the basis."""
        return (self.basis.T[:, :, None] * self.basis.T[:, None, :]).reshape(self.size, -1)

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    def evaluate(self, coefficients: Array) -> Array:
        """Turn (..., c) coefficients into (..., k) values."""
        flat = coefficients.reshape(-1, len(self.basis))
        return np.dot(flat, self.basis).reshape(*coefficients.shape[:-1], self.size)

    def project(self, values: Array) -> Array:
        """Sum (..., k) values against the basis, giving (..., c)."""
        flat = values.reshape(-1, self.size)
        return np.dot(flat, self.basis.T).reshape(*values.shape[:-1], len(self.basis))


ORIGIN = Nodes(np.ones((1, 1)))


class TermAtNodes(Protocol):
    """A term and its derivatives; second derivatives are summed with (n, k) node weights."""

    @property
    def value(self) -> Array:
        """(n, k)."""

    @property
    def fixed_gradient(self) -> Array:
        """(f, n, k)."""

    @property
    def random_gradient(self) -> Array:
        """(r, n, k)."""

    def fixed_curvature(self, weights: Array) -> tuple[Array, Array]:
        """Fixed by fixed, (f, f), and fixed by random, (f, n, r, c)."""

    def random_curvature(self, weights: Array) -> Array:
        """Random by random, (n, r, c, r, c)."""


class Term(Protocol):
    """Rows of data, sorted by leaf, with the coefficients that they depend on."""

    @property
    def fixed_keys(self) -> list[Coefficient]: ...

    @property
    def random_keys(self) -> list[Coefficient]: ...

    @property
    def is_quadratic(self) -> bool:
        """Whether the log density is quadratic in the effects."""

    def work(self) -> Array:
        """Return how many numbers each leaf needs per node."""

    def block(self, start: int, stop: int) -> "Term":
        """Return the term for a range of leaves."""

    def at(self, fixed: Array, random: Array, nodes: Nodes, order: int) -> TermAtNodes:
        """Evaluate at (f,) and (r, n, c) coefficients, with derivatives up to `order`."""


@dataclass(frozen=True)
class LeafDesign:
    """Design columns whose products with other columns are summed within leaves."""

    values: Array  # (rows, m)
    leaf: Array
    n_leaves: int

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @cached_property
    def _spread(self) -> sparse.csr_array:
        # Rows stay flat, so a giant cluster costs its neighbours no padding.
        n_rows, m = self.values.shape
        kind: type = np.int32 if max(n_rows, self.n_leaves) * m < 2**31 else np.int64
        places: Array = self.leaf.astype(kind)[:, None] + self.n_leaves * np.arange(m, dtype=kind)
        parts = (self.values.ravel(), places.ravel(), m * np.arange(n_rows + 1, dtype=kind))
        return sparse.csr_array(parts, shape=(n_rows, m * self.n_leaves))

    @cached_property
    def gather(self) -> sparse.csc_array:
        return self._spread.T

    def times(self, coefficients: Array) -> Array:
        """Multiply each row by its leaf's (m, n, c) coefficients, giving (rows, c)."""
        return self._spread @ coefficients.reshape(
            self.width * self.n_leaves, coefficients.shape[-1]
        )

    def sums(self, other: Array) -> Array:
        """Sum each column times (rows, ...) values within leaves, giving (m, n, ...)."""
        shape = (self.width, self.n_leaves, *other.shape[1:])
        if self.width == 0 or other.size == 0:
            return np.zeros(shape)
        return (self.gather @ other.reshape(len(other), -1)).reshape(shape)

    def block(self, rows: slice, start: int, stop: int) -> "LeafDesign":
        return LeafDesign(self.values[rows], self.leaf[rows] - start, stop - start)


@dataclass(frozen=True)
class Index:
    """An `Affine` laid out for computation."""

    offset: Array
    fixed: LeafDesign
    random: LeafDesign
    fixed_keys: list[Coefficient]
    random_keys: list[Coefficient]

    @classmethod
    def of(cls, affine: Affine, leaf: Array, n_leaves: int) -> "Index":
        def design(keys: list[Coefficient]) -> LeafDesign:
            columns = np.array([affine.columns[key] for key in keys], dtype=float)
            values = np.ascontiguousarray(columns.reshape(len(keys), len(leaf)).T)
            return LeafDesign(values, leaf, n_leaves)

        used = [key for key, column in affine.columns.items() if column.any()]
        fixed = [key for key in used if key.effect is None and key.parameters]
        random = [key for key in used if key.effect is not None]
        offset = affine.columns.get(Coefficient(), np.zeros(len(leaf)))
        return cls(offset, design(fixed), design(random), fixed, random)

    def block(self, rows: slice, start: int, stop: int) -> "Index":
        fixed, random = (part.block(rows, start, stop) for part in (self.fixed, self.random))
        return Index(self.offset[rows], fixed, random, self.fixed_keys, self.random_keys)


def rows_of(leaf: Array, start: int, stop: int) -> slice:
    """Find the rows of a range of leaves."""
    return slice(*np.searchsorted(leaf, [start, stop]))


def kronecker(curvature: Array, weights: Array, nodes: Nodes) -> Array:
    """Sum an (n, r, r) curvature that is the same at every node, giving (n, r, c, r, c)."""
    c = len(nodes.basis)
    moments = (weights @ nodes.products).reshape(-1, 1, c, 1, c)
    return curvature[:, :, None, :, None] * moments
