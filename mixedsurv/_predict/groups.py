"""The random effects to use for rows whose groups the fit may or may not have seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._data.frame import Frame, Table
from .._data.hierarchy import Grouping, find_units
from .._data.messages import check_choice
from .._integrate.rules import nodes_and_weights
from .._likelihood.marginal import BLOCK_SIZE, Posterior
from .._likelihood.term import Nodes
from .._model.fitting import MarginalFit
from .._model.records import Spells
from .._model.survival import SurvivalOutcome
from .._storage import make_index
from .._typing import Array
from .expectations import cumulative_hazard, expectation, prediction_rule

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


def population(sizes: Sequence[int], dfs: Sequence[float | None]) -> tuple[Array, Array]:
    """Return nodes and weights for the standardised effects of some levels."""
    points, log_weights = nodes_and_weights(prediction_rule(sum(sizes)))
    levels = np.split(points.copy(), np.cumsum(sizes)[:-1]) if sizes else [points]
    for own, df in zip(levels, dfs, strict=False):
        if df is not None and len(own):  # move each node along its ray, to the same quantile
            squares = np.maximum((own**2).sum(axis=0), 1e-12)
            tail = np.maximum(stats.chi2.sf(squares, len(own)), 1e-12)
            own *= np.sqrt(len(own) * stats.f.isf(tail, len(own), df) / squares)
    return np.vstack(levels), np.exp(log_weights)


@dataclass(frozen=True)
class RowPredictor:
    """Predictions for `rows` of a frame, with NaN for its other rows."""

    fit: MarginalFit
    frame: Frame
    table: Table
    rows: Array
    effects: str

    @cached_property
    def _posteriors(self) -> list[tuple[Array, Posterior]]:
        """Rows with their effects: a known group's own, else the population's."""
        check_choice("effects", self.effects, EFFECTS)
        model, n, result = self.fit.model, len(self.rows), []
        mean, unknown = [np.zeros((n, 0))], np.zeros((n, len(model.levels)), bool)
        for k, level in enumerate(model.levels):
            table, units = self.fit.modes[level.name], np.full(n, -1)
            if self.effects == "auto":
                units = known_units(self.frame, level.grouping, table.index, self.rows)
            mean.append(np.where(units[:, None] < 0, 0.0, table.to_numpy()[units]))
            unknown[:, k] = (units < 0) & (self.effects != "fixed")
        means, pattern = np.hstack(mean), unknown @ 2 ** np.arange(unknown.shape[1])
        for first in np.unique(pattern, return_index=True)[1]:
            sizes = [level.size for level in model.levels]
            points, weights = population(
                (sizes * unknown[first].astype(int)).tolist(), [r.df for r in self.fit.plan.rules]
            )
            nodes, root = (
                Nodes.at(points),
                np.eye(sum(sizes))[:, None, np.repeat(unknown[first], sizes)],
            )
            alike = np.flatnonzero(pattern == pattern[first])
            for which in np.array_split(
                alike, min(len(alike), 1 + len(alike) * nodes.size // BLOCK_SIZE)
            ):
                placement = np.concatenate(
                    [means[which].T[:, :, None], root.repeat(len(which), 1)], 2
                )
                spread = np.broadcast_to(weights, (len(which), nodes.size))
                result.append(
                    (self.rows[which], Posterior(slice(0, len(which)), placement, nodes, spread))
                )
        return result

    def mean(self, outcome: Any, time: float | None) -> Array:
        result, model = np.full(len(self.frame), np.nan), self.fit.model
        for rows, posterior in self._posteriors:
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

    def cumulative_hazard(self, outcomes: Sequence[SurvivalOutcome], times: Array) -> Array:
        result, fit = np.full((len(self.frame), len(times)), np.nan), self.fit
        for rows, posterior in self._posteriors:
            zero = np.zeros(len(rows))
            paths = Spells(rows, np.arange(len(rows)), zero, zero + np.inf, zero > 0)
            result[rows] = cumulative_hazard(
                fit, outcomes, self.table, paths, posterior, zero, times
            )
        return result
