"""Random effects by level: their covariance structure, its report, and its boundary."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np
from scipy import linalg

from .._data.hierarchy import Grouping
from .._likelihood.factor import FactorLayout
from .._storage import stored
from .._typing import Array
from .parameters import Parameters

COVARIANCES = ("auto", "unstructured", "diagonal", "by_outcome")


@stored("level")
@dataclass(frozen=True)
class Level:
    """Effects ``basis @ L @ z``, with parameters at some entries of the triangular ``L``."""

    grouping: Grouping
    effects: tuple[str, ...]
    basis: Array
    rows: Array
    columns: Array
    parameters: Array

    @property
    def name(self) -> str:
        return self.grouping.name

    @property
    def size(self) -> int:
        return len(self.effects)

    def factor(self, theta: Array) -> Array:
        return FactorLayout(self.size, self.rows, self.columns, self.parameters).factor(theta)

    def covariance(self, theta: Array) -> Array:
        root = self.basis @ self.factor(theta)
        return root @ root.T

    def natural(self, theta: Array) -> Array:
        """Return standard deviations and correlations, in the order of `parameters`."""
        covariance = self.covariance(theta)
        present = np.diag(covariance).real > 0
        sd = np.sqrt(np.where(present, np.diag(covariance), 1.0))
        table = covariance / np.outer(sd, sd)
        table[~np.outer(present, present)] = np.nan
        np.fill_diagonal(table, sd * present)
        return table[self.rows, self.columns]

    def standardized(self, natural: Array) -> Array:
        """Invert `natural`, stepping a little inside where it lies on the boundary."""
        table = np.zeros((self.size, self.size))
        table[self.rows, self.columns] = table[self.columns, self.rows] = np.nan_to_num(natural)
        sd = np.diag(table).copy()
        np.fill_diagonal(table, 1.0)
        inverse = np.linalg.inv(self.basis)
        covariance = inverse @ (table * np.outer(sd, sd)) @ inverse.T
        least = np.linalg.eigvalsh(covariance)[0]
        covariance += (least < 1e-8) * (1e-3 - least) * np.eye(self.size)
        return np.linalg.cholesky(covariance)[self.rows, self.columns]

    def snap(self, theta: Array, negligible: Array) -> tuple[Array, Array]:
        """Zero each column of ``L`` with a negligible diagonal; return entries and which are 0."""
        factor = self.factor(theta)
        small = self.factor(negligible.astype(float)) > 0
        empty = np.flatnonzero(np.diag(small))
        if len(empty):
            factor[small & (np.isin(np.arange(self.size), empty)[:, None])] = 0.0
            rest = factor @ factor.T
            factor = np.zeros_like(factor)
            for k in range(self.size):  # a Cholesky factorisation that skips empty pivots
                if rest[k, k] > (1e-8 if k in empty else 0):
                    factor[k:, k] = rest[k:, k] / np.sqrt(rest[k, k])
                    rest -= np.outer(factor[:, k], factor[:, k])
        variances = (factor**2).sum(axis=1)
        fixed = (np.diag(factor) == 0)[self.columns] | (variances == 0)[self.rows]
        return factor[self.rows, self.columns], fixed

    def boundary(self, theta: Array) -> list[str]:
        """Describe what makes the covariance singular."""
        rank = np.count_nonzero(np.diag(self.factor(theta)))
        if rank == self.size:
            return []
        found = []
        for i, j, value in zip(self.rows, self.columns, self.natural(theta), strict=True):
            if (value == 0) if i == j else abs(abs(value) - 1) < 1e-9:
                found.append(f"{self.name}: {_term(self.effects, i, j)} = {value:.0f}")
        return found or [f"{self.name}: the covariance of {self.size} effects has rank {rank}"]


def _term(effects: Sequence[str], i: int, j: int) -> str:
    return f"sd({effects[i]})" if i == j else f"corr({effects[j]},{effects[i]})"


@dataclass
class _Draft:
    effects: list[str] = field(default_factory=list)
    bases: list[Array] = field(default_factory=list)
    blocks: list[object] = field(default_factory=list)
    starts: list[float] = field(default_factory=list)


class LevelBuilder:
    """Collects the effects that the outcomes ask for."""

    def __init__(self, groupings: Sequence[Grouping], covariance: str) -> None:
        self.groupings, self.covariance = groupings, covariance
        self.drafts = {grouping.name: _Draft() for grouping in groupings}

    def correlates(self, double_bar: bool) -> bool:
        return self.covariance != "diagonal" and not double_bar

    def add_bar(
        self, level: str, names: Sequence[str], basis: Array, outcome: str, shared: bool, sd: float
    ) -> None:
        block = outcome if self.covariance == "by_outcome" else "shared"
        for k, name in enumerate(names):
            if name in self.drafts[level].effects:
                raise ValueError(
                    f"The random effect {name!r} is given twice for {level}. Drop one."
                )
            self._add(level, name, block if shared else object(), sd if k == 0 else 0.4 * sd)
        self.drafts[level].bases.append(basis)

    def add_named(self, level: str, name: str, unit: float, sd: float) -> float:
        """Register a named effect at its first use, and return its unit."""
        draft = self.drafts[level]
        if name not in draft.effects:
            self._add(level, name, "shared" if self.covariance == "unstructured" else object(), sd)
            draft.bases.append(np.full((1, 1), unit))
        return float(np.concatenate([np.diag(b) for b in draft.bases])[draft.effects.index(name)])

    def _add(self, level: str, name: str, block: object, sd: float) -> None:
        draft = self.drafts[level]
        draft.effects.append(name)
        draft.blocks.append(block)
        draft.starts.append(sd)

    def finish(self, parameters: Parameters) -> tuple[Level, ...]:
        levels = []
        for grouping in self.groupings:
            draft = self.drafts[grouping.name]
            q = len(draft.effects)
            sds = [(i, i) for i in range(q)]
            pairs = [
                (i, j)
                for j in range(q)
                for i in range(j + 1, q)
                if draft.blocks[i] == draft.blocks[j]
            ]
            names = [(grouping.name, _term(draft.effects, i, j)) for i, j in sds + pairs]
            places = np.r_[
                parameters.add(names[:q], start=np.array(draft.starts), scale="sd"),
                parameters.add(names[q:], scale="correlation"),
            ]
            rows, columns = np.array(sds + pairs, int).reshape(-1, 2).T
            basis = linalg.block_diag(*draft.bases) if q else np.zeros((0, 0))
            levels.append(Level(grouping, tuple(draft.effects), basis, rows, columns, places))
        return tuple(levels)


def effect_starts(levels: Sequence[Level]) -> list[int]:
    """Return where each level's effects start among all effects, and their total last."""
    return list(accumulate((level.size for level in levels), initial=0))


def factor_layout(levels: Sequence[Level]) -> FactorLayout:
    """Join the levels' factors into one block diagonal."""
    *starts, size = effect_starts(levels)
    entries = [
        np.array([level.rows + start, level.columns + start, level.parameters])
        for level, start in zip(levels, starts, strict=True)
    ]
    return FactorLayout(size, *np.hstack([np.zeros((3, 0), int), *entries]))


def snap_levels(levels: Sequence[Level], theta: Array, information: Array) -> tuple[Array, Array]:
    """Move onto the boundary where that costs no likelihood; return theta and what stays free."""
    negligible = (np.abs(theta) < 0.03) & (theta**2 * np.abs(np.diag(information)) < 1e-5)
    snapped, free = theta.copy(), np.ones(len(theta), bool)
    for level in levels:
        snapped[level.parameters], fixed = level.snap(theta, negligible)
        free[level.parameters] = ~fixed
    return snapped, free
