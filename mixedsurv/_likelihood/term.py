"""What every summand of the conditional log-likelihood offers to the engine.

A *leaf* is an innermost cluster. Given its effects, its log density is a sum of terms. A
term sees only its own coefficients: ``f`` fixed ones, and ``r`` random ones that are
affine in the integration node. With ``basis`` the (c, k) matrix of a one above each of
the ``k`` nodes, the random coefficients of the ``n`` leaves are ``random @ basis``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._typing import Array
from .expression import Affine, Coefficient, Monomials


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

    def moments(self, weights: Array) -> Array:
        """Sum products of basis rows with (n, k) weights, giving (n, c, c)."""
        return (weights @ self.products).reshape(-1, len(self.basis), len(self.basis))

    def evaluate(self, coefficients: Array) -> Array:
        """Turn (..., c) coefficients into (..., k) values."""
        if len(self.basis) == self.size == 1:
            return coefficients
        flat = coefficients.reshape(-1, len(self.basis))
        return np.dot(flat, self.basis).reshape(*coefficients.shape[:-1], self.size)

    def project(self, values: Array) -> Array:
        """Sum (..., k) values against the basis, giving (..., c)."""
        flat = values.reshape(-1, self.size)
        return np.dot(flat, self.basis.T).reshape(*values.shape[:-1], len(self.basis))


ORIGIN = Nodes(np.ones((1, 1)))


@dataclass(frozen=True)
class Keys:
    """A term's coefficients: ``mix`` times the values of `keys`."""

    keys: list[Coefficient]
    mix: Array

    @classmethod
    def of(cls, keys: list[Coefficient]) -> "Keys":
        return cls(keys, np.eye(len(keys)))

    @classmethod
    def join(cls, parts: Sequence["Keys"]) -> "Keys":
        keys = list(dict.fromkeys(key for part in parts for key in part.keys))
        mix, start = np.zeros((sum(map(len, parts)), len(keys))), 0
        for part in parts:
            mix[start : start + len(part), [keys.index(key) for key in part.keys]] = part.mix
            start += len(part)
        return cls(keys, mix)

    def __len__(self) -> int:
        return len(self.mix)

    @cached_property
    def products(self) -> Monomials:
        return Monomials([key.parameters for key in self.keys])

    @cached_property
    def effects(self) -> Array:
        return np.array([key.effect for key in self.keys], dtype=int)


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

    def fixed_curvature(self, weights: Array) -> tuple[Array, Array] | None:
        """Fixed by fixed, (f, f), and fixed by random, (f, n, r, c); None if both are 0."""

    def random_curvature(self, weights: Array) -> Array | None:
        """Random by random, (n, r, c, r, c); unsummed, (n, r, r), if the node does not matter."""


class Term(Protocol):
    """Rows of data, sorted by leaf, with the coefficients that they depend on."""

    @property
    def fixed_keys(self) -> Keys: ...

    @property
    def random_keys(self) -> Keys: ...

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
    fixed_keys: Keys
    random_keys: Keys

    @classmethod
    def of(cls, affine: Affine, leaf: Array, n_leaves: int) -> "Index":
        def design(keys: list[Coefficient]) -> tuple[LeafDesign, Keys]:
            columns = np.array([affine.columns[key] for key in keys], dtype=float)
            kept, mix = _spanning(columns.reshape(len(keys), len(leaf)))
            return LeafDesign(np.ascontiguousarray(kept.T), leaf, n_leaves), Keys(keys, mix)

        used = [key for key, column in affine.columns.items() if column.any()]
        fixed, fixed_keys = design([key for key in used if key.effect is None and key.parameters])
        random, random_keys = design([key for key in used if key.effect is not None])
        offset = affine.columns.get(Coefficient(), np.zeros(len(leaf)))
        return cls(offset, fixed, random, fixed_keys, random_keys)

    def block(self, rows: slice, start: int, stop: int) -> "Index":
        fixed, random = (part.block(rows, start, stop) for part in (self.fixed, self.random))
        return Index(self.offset[rows], fixed, random, self.fixed_keys, self.random_keys)


def rows_of(leaf: Array, start: int, stop: int) -> slice:
    """Find the rows of a range of leaves."""
    return slice(*np.searchsorted(leaf, [start, stop]))


def _spanning(columns: Array) -> tuple[Array, Array]:
    """Pick from (m, rows) columns a few that span them all, and say how: ``mix.T @ kept``.

    Markers that are all linear in time give a hazard two distinct columns, however many they are.
    """
    m = len(columns)
    if m > 1:
        gram = columns @ columns.T
        size = np.sqrt(np.diag(gram))
        gram = gram / np.outer(size, size)
        _, order, rank, _ = lapack.dpstrf(gram, tol=1e-12)
        if 0 < rank < m:
            keep, rest = order[:rank] - 1, order[rank:] - 1
            kept, mix = columns[keep], np.eye(m)[keep]
            shares = np.linalg.solve(gram[np.ix_(keep, keep)], gram[np.ix_(keep, rest)])
            mix[:, rest] = shares * size[rest] / size[keep, None]
            residual = np.linalg.norm(columns[rest] - mix[:, rest].T @ kept, axis=1)
            if (residual < 1e-11 * size[rest]).all():
                return kept, mix
    return columns, np.eye(m)
