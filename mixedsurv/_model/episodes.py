"""Recurrent episodes in clusters, read for the frailty model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame, Table, check_lengths, complete_rows
from .._data.hierarchy import Grouping, Hierarchy
from .._data.messages import some
from .._data.rows import WantedRows
from .._data.target import SurvivalTarget
from .._data.tree import Tree
from .._formula.parse import Formula, Link
from .._likelihood.frailty import FrailtyData
from .._likelihood.index import LeafDesign
from .._likelihood.partial import RiskSets
from .._storage import stored
from .._typing import Array
from .linear import LinearRows
from .model import Model
from .predictor import Builder, Leading, Predictor
from .records import Measurements, Sample, Spells

MAX_CELLS = 2e8  # effects times bins, which grow with the strata


@stored("frailty_roles")
@dataclass(frozen=True)
class FrailtyRoles:
    """`groupings` ends with the subject if `serial`, that is with a frailty for every row."""

    covariates: tuple[str, ...]
    groupings: tuple[Grouping, ...]
    serial: bool
    order: str | None
    strata: Grouping | None
    efron: bool


@stored("cox_outcome")
@dataclass(frozen=True)
class CoxOutcome:
    """A predictor whose first parameter is an intercept, there only to centre the others."""

    name: str
    predictor: Predictor

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return (self.predictor,)


@dataclass(frozen=True)
class CoxSpec:
    name: str
    formula: Formula

    @property
    def links(self) -> list[Link]:
        return []

    def build(self, builder: Builder, sample: Sample) -> CoxOutcome:
        rows = sample.records[self.name].row
        leading = Leading([("baseline", "Intercept")], np.ones((len(rows), 1)))
        table = sample.table.take(rows)
        return CoxOutcome(
            self.name,
            builder.predictor(self.name, self.formula, table, None, 0.0 * rows, leading=leading)[0],
        )


def cox_design(model: Model, table: Table, rows: Array) -> LinearRows:
    design = LinearRows.of(model, "survival", table, Measurements(rows, rows, 0.0 * rows))
    return replace(design, x=design.x[:, 1:])


def read_order(frame: Frame, name: str) -> Array:
    order = frame.numbers(name)
    fractional = np.nan_to_num(order) % 1 != 0
    if fractional.any():
        raise ValueError(
            f"Column {name!r} must count episodes in whole numbers, but has {some(order[fractional])}. "
            "Rank it within subjects first."
        )
    return order


@dataclass(frozen=True)
class Episodes:
    """Rows sorted by subject and order."""

    sample: Sample
    hierarchy: Hierarchy
    order: Array
    stratum: Array
    strata: pd.Index | None

    @classmethod
    def read(
        cls, frame: Frame, y: Any, sample_weight: Any, roles: FrailtyRoles, missing: str
    ) -> "Episodes":
        target = SurvivalTarget.of(y).single_cause("MultilevelFrailtyAR1")
        check_lengths(frame, target, "y")
        table = frame.table(roles.covariates)
        groupings: Sequence[Grouping] = (*roles.groupings, *filter(None, [roles.strata]))
        ids = {key: frame.labels(key) for grouping in groupings for key in grouping.keys}
        order = {roles.order: read_order(frame, roles.order)} if roles.order else {}
        wanted = WantedRows.of_target(frame, sample_weight, target, missing)
        rows = np.flatnonzero(
            complete_rows({**table.columns, **ids, **order}, wanted.mask, missing)
        )
        hierarchy = Hierarchy.of(roles.groupings, ids, rows, order.get(roles.order or ""), wanted)
        rows, leaf = hierarchy.rows, hierarchy.leaf
        if roles.order:
            position = order[roles.order][rows]
            repeated = np.flatnonzero((np.diff(position) == 0) & (np.diff(leaf) == 0))
            if len(repeated):
                raise ValueError(
                    f"Column {roles.order!r} repeats the value {some(position[repeated], 1)} within "
                    f"{hierarchy.name_leaves(leaf[repeated])}. Number each subject's episodes once, or "
                    "drop the duplicated rows."
                )
        else:
            position = np.arange(len(rows)) - hierarchy.first_rows[leaf] + 1.0
        own = target.take(rows)
        if (own.lower < own.time).any():
            raise ValueError(
                "A partial likelihood needs event times. For interval censoring use GeneralHazard."
            )
        if not own.event.any():
            raise ValueError(
                "There are no events: every time is censored. Check the coding of the event, and in "
                "cross-validation use ClusterKFold(stratify=True)."
            )
        stratum, strata = np.zeros(len(frame), int), None
        if roles.strata:
            by_stratum = Hierarchy.of([roles.strata], ids, rows)
            stratum[by_stratum.rows], (strata,) = by_stratum.leaf, by_stratum.labels.values()
        spells = Spells(rows, leaf, own.entry, own.time, own.event)
        weights = hierarchy.cluster_weights(sample_weight, len(frame))
        sample = Sample(table, hierarchy.tree, weights, {"survival": spells})
        return cls(sample, hierarchy, position, stratum[rows], strata)

    def data(self, model: Model, roles: FrailtyRoles) -> FrailtyData:
        spells, tree = self.sample.records["survival"], self.hierarchy.tree
        assert isinstance(spells, Spells)
        design = cox_design(model, self.sample.table, spells.row)
        sets = RiskSets(
            spells.start,
            spells.stop,
            spells.event,
            self.stratum,
            self.sample.weights_of(spells),
            roles.efron,
        )
        depth = len(model.levels)  # the subject's level is left out where it has only the frailties
        leaf = tree.units[depth - 1][spells.leaf] if depth else 0 * spells.leaf
        outer = (
            Tree(tuple(u[tree.first_leaves[depth - 1]] for u in tree.units[:depth]))
            if depth
            else Tree.flat(1)
        )
        gaps = None
        if roles.serial:
            gaps = (
                np.diff(self.order, prepend=0) * (np.diff(spells.leaf, prepend=-1) == 0)
            ).astype(int)
        n_effects = outer.n_leaves * design.z.shape[1] + roles.serial * len(leaf)
        bins = sets.bins(n_bins(len(sets.mass), n_effects))
        if n_effects and (n_effects + bins[-1]) * bins[-1] > MAX_CELLS:
            raise ValueError(
                f"{self.stratum.max() + 1} strata are too many for {n_effects} random effects. Merge "
                "strata, or make them a cluster level."
            )
        z = LeafDesign(np.ascontiguousarray(design.z), leaf, outer.n_leaves)
        return FrailtyData(sets, bins, design.x, design.offset, z, outer, model.dimensions, gaps)


def n_bins(n_events: int, n_effects: int) -> int:
    """Return as many bins as are cheap; small data get one per event, which is exact."""
    if n_effects > 2000:
        return 32 if n_effects > 10_000 else 64
    return n_events if n_events <= 256 else 128
