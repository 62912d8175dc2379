"""Nested clusters as a tree, and its division into blocks."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._typing import Array


@dataclass(frozen=True)
class Tree:
    """For each level, outermost first, the unit that each leaf belongs to.

    Leaves are the units of the last level. Every unit's leaves are consecutive.
    """

    units: tuple[Array, ...]

    @classmethod
    def flat(cls, n_leaves: int) -> "Tree":
        return cls((np.arange(n_leaves),))

    @property
    def n_leaves(self) -> int:
        return len(self.units[0])

    @property
    def n_clusters(self) -> int:
        return len(self.first_leaves[0])

    @cached_property
    def first_leaves(self) -> list[Array]:
        return [np.flatnonzero(np.diff(units, prepend=-1)) for units in self.units]

    def parents(self, level: int) -> Array:
        """Return the unit one level up for each unit of `level`."""
        return self.units[level - 1][self.first_leaves[level]]

    def sum_to_parents(self, level: int, values: Array, axis: int = 0) -> Array:
        """Sum values of the units of `level` within their parents."""
        return np.add.reduceat(values, self.units[level][self.first_leaves[level - 1]], axis=axis)

    def sum_to_clusters(self, values: Array) -> Array:
        """Sum values of leaves within top-level clusters."""
        return values if len(self.units) == 1 else np.add.reduceat(values, self.first_leaves[0])

    def block(self, start: int, stop: int) -> "Tree":
        return Tree(tuple(units[start:stop] - units[start] for units in self.units))

    def cut(self, work: Array, budget: float) -> list[tuple[int, int]]:
        """Cut the leaves into ranges of whole clusters, each with about `budget` work at most."""
        by_cluster = self.sum_to_clusters(work)
        before = np.cumsum(by_cluster) - by_cluster
        share = by_cluster.sum() / np.ceil(by_cluster.sum() / budget)
        starts = self.first_leaves[0][np.flatnonzero(np.diff(before // share, prepend=-1))]
        return list(pairwise([*starts.tolist(), self.n_leaves]))
