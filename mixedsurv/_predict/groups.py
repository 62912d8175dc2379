"""The random effects to use for rows whose groups the fit may or may not have seen."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame, Table
from .._data.hierarchy import Grouping, find_units
from .._data.messages import check_choice
from .._integrate.rules import covariance_root
from .._model.fitted import MarginalFit
from .._model.levels import effect_starts
from .._model.survival import SurvivalOutcome
from .._storage import make_index
from .._typing import Array
from .expectations import expectation
from .futures import Group, ModelFutures, constant_paths
from .population import averaging_nodes

EFFECTS = ("auto", "fixed", "marginal")


def known_units(frame: Frame, grouping: Grouping, known: pd.Index, rows: Array) -> Array:
    """Find each row's unit among those of the fit; -1 for a new unit or a missing id."""
    ids = [frame.labels(key)[rows] for key in grouping.keys]
    present = np.all([column.codes >= 0 for column in ids], axis=0)
    units = np.full(len(rows), -1)
    if present.any():
        wanted = make_index([np.asarray(column[present]) for column in ids], list(grouping.keys))
        units[present] = find_units(known, wanted)
    return units


def fitted_effects(fit: MarginalFit, frame: Frame, rows: Array, effects: str) -> Array:
    """Return the (rows, q) standardised effects, NaN where they are to be integrated out."""
    check_choice("effects", effects, EFFECTS)
    parts = [np.zeros((len(rows), 0))]
    for level in fit.model.levels:
        own = np.full((len(rows), level.size), 0.0 if effects == "fixed" else np.nan)
        if effects == "auto":
            units = known_units(frame, level.grouping, fit.modes[level.name].index, rows)
            own[units >= 0] = fit.modes[level.name].to_numpy()[units[units >= 0]]
        parts.append(own)
    return np.hstack(parts)


def unit_numbers(frame: Frame, grouping: Grouping, rows: Array) -> Array:
    """Number the units of rows in the order of their ids; a row without an id is a unit of its own."""
    if not set(grouping.keys) <= set(frame.names):
        return np.arange(len(rows))
    codes = np.array([frame.labels(key).codes[rows] for key in grouping.keys], dtype=np.int64)
    alone = np.where((codes < 0).any(axis=0), np.arange(len(rows)), -1)
    return np.unique(np.vstack([alone, codes]), axis=1, return_inverse=True)[1].ravel()


def drawn_effects(
    fit: MarginalFit, frame: Frame, rows: Array, effects: str, rng: np.random.RandomState
) -> Array:
    """Like `fitted_effects`, with a draw from the population for each unit that has none."""
    known, drawn = fitted_effects(fit, frame, rows, effects), [np.zeros((len(rows), 0))]
    for level, rule in zip(fit.model.levels, fit.plan.rules, strict=False):
        units = unit_numbers(frame, level.grouping, rows)
        own = rng.standard_normal((units.max(initial=-1) + 1, level.size))
        if rule.df is not None:
            own *= np.sqrt(rule.df / rng.chisquare(rule.df, (len(own), 1)))
        drawn.append(own[units])
    return np.where(np.isnan(known), np.hstack(drawn), known)


def row_groups(
    frame: Frame,
    table: Table,
    rows: Array,
    effects: str,
    outcomes: Sequence[Any],
    fit: MarginalFit,
    uncertain: bool = False,
) -> Iterator[Group]:
    """Yield rows with a known group's effects, else the population's, on nodes that suit `outcomes`.

    With `uncertain`, known effects keep their posterior spread, taken as normal.
    """
    levels = fit.model.levels
    known = fitted_effects(fit, frame, rows, effects)
    sizes = np.array([level.size for level in levels], int)
    starts = effect_starts(levels)
    unknown = np.isnan(known)[:, starts[:-1]]
    pattern = unknown @ 2 ** np.arange(len(sizes))
    for first in np.unique(pattern, return_index=True)[1]:
        alike = np.flatnonzero(pattern == pattern[first])
        is_new = unknown[first]
        varies = is_new | (uncertain and effects == "auto")
        root = np.tile(np.eye(starts[-1]), (len(alike), 1, 1))
        for k in np.flatnonzero(varies & ~is_new):
            level = levels[k]
            block = slice(starts[k], starts[k + 1])
            units = known_units(frame, level.grouping, fit.modes[level.name].index, rows[alike])
            root[:, block, block] = covariance_root(fit.spreads[level.name][units])
        placement = np.dstack([np.nan_to_num(known[alike]), root[:, :, np.repeat(varies, sizes)]])
        dfs = [rule.df if new else None for rule, new in zip(fit.plan.rules, is_new, strict=False)]
        varying = np.where(varies, sizes, 0).tolist()
        chosen = rows[alike]
        for which, posterior in averaging_nodes(
            fit, outcomes, table.take(chosen), placement, varying, dfs
        ):
            yield Group(chosen[which], constant_paths(chosen[which]), posterior)


@dataclass(frozen=True)
class RowPredictor:
    """Predictions for `rows` of a frame, with NaN for its other rows."""

    fit: MarginalFit
    frame: Frame
    table: Table
    rows: Array
    effects: str

    def groups(self, outcomes: Sequence[Any], uncertain: bool = False) -> Iterator[Group]:
        return row_groups(
            self.frame, self.table, self.rows, self.effects, outcomes, self.fit, uncertain
        )

    def mean(self, outcome: Any, time: float | None) -> Array:
        result, model = np.full(len(self.frame), np.nan), self.fit.model
        through_link = not isinstance(outcome, SurvivalOutcome) and outcome.link != "identity"
        for rows, _, posterior in self.groups([outcome] if through_link else []):
            table = self.table.take(rows)
            at = outcome.own_time(table, None) if time is None else np.full(len(rows), time)
            result[rows] = expectation(
                model, self.fit.theta, outcome.mean(model, table, at), posterior
            )
        return result

    def risk(self, outcome: SurvivalOutcome) -> Array:
        return outcome.baseline.risk_sign * self.mean(
            outcome, float(np.median(outcome.event_times))
        )

    def futures(self, outcomes: Sequence[SurvivalOutcome], start: Array) -> ModelFutures:
        source = partial(row_groups, self.frame, self.table, self.rows, self.effects, outcomes)
        return ModelFutures(self.fit, self.table, source, start, outcomes)
