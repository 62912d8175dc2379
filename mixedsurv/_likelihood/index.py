"""Linear indexes laid out for computation: as few columns as possible, summed within leaves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._typing import Array
from .expression import Affine, Coefficient
from .term import Keys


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
        own, shared = np.split(coefficients, [self.varying.width - 1])
        return self.varying.dot(np.r_[0.0, own]) + self.shared.dot(shared)[self.leaf]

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


@dataclass(frozen=True)
class Index:
    """An `Affine` laid out for computation."""

    offset: Array
    fixed: LeafDesign | SplitDesign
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
        whole, fixed_keys = design([key for key in used if key.effect is None and key.parameters])
        random, random_keys = design([key for key in used if key.effect is not None])
        offset = affine.columns.get(Coefficient(), np.zeros(len(leaf)))
        if whole.width > 6 and len(leaf) > 6 * n_leaves and (split := _split(whole)):
            return cls(
                offset,
                split[0],
                random,
                Keys(fixed_keys.keys, split[1] @ fixed_keys.mix),
                random_keys,
            )
        return cls(offset, whole, random, fixed_keys, random_keys)

    def block(self, rows: slice, start: int, stop: int) -> "Index":
        fixed, random = self.fixed.block(rows, start, stop), self.random.block(rows, start, stop)
        return Index(self.offset[rows], fixed, random, self.fixed_keys, self.random_keys)


def rows_of(leaf: Array, start: int, stop: int) -> slice:
    """Find the rows of a range of leaves."""
    return slice(*np.searchsorted(leaf, [start, stop]))


def _split(design: LeafDesign) -> tuple[SplitDesign, Array] | None:
    """Part each column into its leaf's first value and the rest, if the rests are much alike."""
    leaf, n = design.leaf, design.n_leaves
    shared = design.values[np.minimum(np.searchsorted(leaf, np.arange(n)), len(leaf) - 1)]
    kept, mix = _spanning((design.values - shared[leaf]).T, np.linalg.norm(design.values, axis=0))
    if 2 * len(kept) > design.width:
        return None
    varying = LeafDesign(np.column_stack([np.ones(len(leaf)), *kept]), leaf, n)
    return SplitDesign(varying, shared), np.vstack([mix, np.eye(design.width)])


def _spanning(columns: Array, size: Array | None = None) -> tuple[Array, Array]:
    """Pick from (m, rows) columns a few that span them all, and say how: ``mix.T @ kept``.

    Markers that are all linear in time give a hazard two distinct columns, however many they are.
    Rounding errors are judged against `size`, by default the columns' own.
    """
    m = len(columns)
    if m > 1:
        gram = np.dot(columns, columns.T)
        size = np.sqrt(np.diag(gram)) if size is None else size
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
