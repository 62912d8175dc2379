"""Design columns whose rows are sorted by leaf, and summed within leaves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from .._typing import Array

_PIECE_SIZE = 2**22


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
        spread = sparse.csr_array(parts, shape=(n_rows, m * self.n_leaves))
        spread.data = parts[0]  # SciPy has copied it, if it is a block's view
        return spread

    @cached_property
    def gather(self) -> sparse.csc_array:
        gather = self._spread.T
        gather.data = self._spread.data
        return gather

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

    def dot(self, coefficients: Array) -> Array:
        return self.values.dot(coefficients)

    def products(self, other: "LeafDesign | SplitDesign", weights: Array) -> Array:
        """Return the cross-products of all rows under (rows, 1) weights."""
        if isinstance(other, SplitDesign):
            return other.products(self, weights).T
        return np.dot(self.values.T, weights * other.values)

    def block(self, rows: slice, start: int, stop: int) -> "LeafDesign":
        return LeafDesign(self.values[rows], self.leaf[rows] - start, stop - start)


@dataclass(frozen=True)
class SplitDesign:
    """The columns of `varying` after its first, which is all ones, and then those of `shared`.

    `shared`, (n_leaves, m), holds once what a subject would repeat at every node in time.
    """

    varying: LeafDesign
    shared: Array

    @property
    def leaf(self) -> Array:
        return self.varying.leaf

    @property
    def width(self) -> int:
        return self.varying.width - 1 + self.shared.shape[1]

    def dot(self, coefficients: Array) -> Array:
        varying, shared = np.split(coefficients, [self.varying.width - 1])
        return (
            self.varying.dot(np.insert(varying, 0, 0.0, axis=0))
            + self.shared.dot(shared)[self.leaf]
        )

    def sums(self, other: Array) -> Array:
        sums = self.varying.sums(other)
        result = np.empty((self.width, *sums.shape[1:]))
        result[: len(sums) - 1] = sums[1:]
        shared = self.shared.T.reshape(*self.shared.T.shape, *[1] * (other.ndim - 1))
        np.multiply(shared, sums[0], out=result[len(sums) - 1 :])
        return result

    def products(self, other: "LeafDesign | SplitDesign", weights: Array) -> Array:
        if isinstance(other, LeafDesign):
            return self.sums(weights * other.values).sum(axis=1)
        sums = self.sums(weights * other.varying.values)
        return np.hstack([sums[:, :, 1:].sum(axis=1), sums[:, :, 0] @ other.shared])

    def block(self, rows: slice, start: int, stop: int) -> "SplitDesign":
        return SplitDesign(self.varying.block(rows, start, stop), self.shared[start:stop])


def rows_of(leaf: Array, start: int, stop: int) -> slice:
    """Find the rows of a range of leaves."""
    return slice(*np.searchsorted(leaf, [start, stop]))


def ranges(starts: Array, counts: Array) -> tuple[Array, Array]:
    """Lay ranges end to end; return each element's range number and its value."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + np.repeat(starts - np.cumsum(counts) + counts, counts)


def pieces(n: int, cost: float) -> list[Array]:
    """Split n items of `cost` numbers each into runs that fit in memory."""
    return np.array_split(np.arange(n), min(n, 1 + int(n * cost) // _PIECE_SIZE)) if n else []


def consecutive(widths: Sequence[int]) -> list[slice]:
    """Return the places of blocks that stand side by side."""
    return [slice(a, b) for a, b in pairwise(accumulate(widths, initial=0))]
