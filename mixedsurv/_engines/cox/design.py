"""From episodes to the arrays of the partial likelihood."""

from dataclasses import replace

import numpy as np

from ..._algebra.leaf_design import LeafDesign
from ..._algebra.tree import Tree
from ..._data.episodes import Episodes, FrailtyRoles
from ..._data.frame import Table
from ..._data.records import Measurements, Spells
from ..._spec.linear_rows import LinearRows
from ..._spec.model import Model
from ..._typing import Array
from .curvature import FrailtyData
from .partial import RiskSets

MAX_CELLS = 2e8  # effects times bins, which grow with the strata


def n_bins(n_events: int, n_effects: int) -> int:
    """Return as many bins as are cheap; small data get one per event, which is exact."""
    if n_effects > 2000:
        return 32 if n_effects > 10_000 else 64
    return n_events if n_events <= 256 else 128


def cox_design(model: Model, table: Table, rows: Array) -> LinearRows:
    design = LinearRows.of(model, "survival", table, Measurements(rows, rows, 0.0 * rows))
    return replace(design, x=design.x[:, 1:])


def frailty_data(episodes: Episodes, model: Model, roles: FrailtyRoles) -> FrailtyData:
    sample = episodes.sample
    spells = sample.records["survival"]
    assert isinstance(spells, Spells)
    design = cox_design(model, sample.table, spells.row)
    weights = sample.weights_of(spells)
    sets = RiskSets(
        entry=spells.start,
        time=spells.stop,
        event=spells.event,
        stratum=episodes.stratum,
        weights=weights,
        efron=roles.efron,
    )

    # The subject's level is left out where it has only the frailties.
    depth = len(model.levels)
    leaf = np.zeros(len(spells.leaf), int)
    outer = Tree.flat(1)
    if depth:
        leaf = sample.tree.units[depth - 1][spells.leaf]
        first = sample.tree.first_leaves[depth - 1]
        outer = Tree(tuple(units[first] for units in sample.tree.units[:depth]))

    n_effects = outer.n_leaves * design.z.shape[1]
    gaps = None
    if roles.serial:
        n_effects += len(leaf)
        follows = np.diff(spells.leaf, prepend=-1) == 0
        gaps = np.where(follows, np.diff(episodes.order, prepend=0), 0).astype(int)
    bins = sets.bins(n_bins(len(sets.mass), n_effects))
    if n_effects and (n_effects + bins[-1]) * bins[-1] > MAX_CELLS:
        raise ValueError(
            f"{episodes.stratum.max() + 1} strata are too many for {n_effects} random effects. Merge "
            "strata, or make them a cluster level."
        )
    z = LeafDesign(np.ascontiguousarray(design.z), leaf, outer.n_leaves)
    return FrailtyData(
        sets=sets,
        bins=bins,
        x=design.x,
        offset=design.offset,
        z=z,
        tree=outer,
        sizes=model.dimensions,
        gaps=gaps,
    )
