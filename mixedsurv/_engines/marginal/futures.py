"""What lies ahead of some rows or subjects, under the general model."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._algebra.leaf_design import pieces
from ..._algebra.normal import log_mean_exp
from ..._data.frame import Table
from ..._data.records import Spells, regroup
from ..._integrate.plan import TIME_POINTS
from ..._spec.survival import SurvivalOutcome
from ..._typing import Array
from ..futures import Futures, Transitions
from .estimate import MarginalEstimate
from .expectations import at_nodes
from .posterior import Posterior
from .states import propagate
from .terms.build import build_terms

_CELL_PAIRS, _CELL_POINTS = 16, 4
_CACHED = 20_000  # subjects whose posteriors are kept between calls


class Group(NamedTuple):
    """Positions in the result, with their covariates over all time and their effects."""

    positions: Array
    paths: Spells
    posterior: Posterior


def constant_paths(rows: Array) -> Spells:
    zero = np.zeros(len(rows))
    return Spells(rows, np.arange(len(rows)), zero, zero + np.inf, zero > 0)


@dataclass(frozen=True)
class ModelFutures(Futures):
    """`outcomes` are the hazards that end survival; positions in no group are NaN."""

    fit: MarginalEstimate
    table: Table
    source: Callable[[MarginalEstimate], Iterator[Group]]
    start: Array
    outcomes: Sequence[SurvivalOutcome]

    def given_start(self) -> "ModelFutures":
        """Weigh the effects by the chance of surviving to the start, which they do not reflect yet."""

        def source(fit: MarginalEstimate) -> Iterator[Group]:
            for positions, paths, posterior in self.source(fit):
                spells = paths.clipped(0.0, self.start[positions[paths.leaf]])
                records = {own.name: spells for own in self.outcomes}
                terms = build_terms(
                    fit.model, self.table, records, len(positions), fit.plan.time_points
                )
                alive = at_nodes(fit.model, fit.theta, terms, posterior.placement, posterior.nodes)
                weights = special.softmax(
                    alive + np.log(np.maximum(posterior.weights, 1e-300)), axis=1
                )
                yield Group(positions, paths, replace(posterior, weights=weights))

        return replace(self, source=source) if self.start.any() else self

    @property
    def event_times(self) -> Array:
        return np.unique(np.concatenate([own.event_times for own in self.outcomes]))

    def at(self, fit: MarginalEstimate) -> "ModelFutures":
        return replace(self, fit=fit)

    @cached_property
    def _groups(self) -> list[Group]:
        return list(self.source(self.fit))

    def _increments(
        self, edges: Array, sets: Sequence[Sequence[SurvivalOutcome]], n_points: int
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield positions, (sets, n, cells, k) hazards between their edges, and (n, k) weights."""
        model, m = self.fit.model, edges.shape[1] - 1
        for positions, paths, posterior in (
            self._groups if len(edges) <= _CACHED else self.source(self.fit)
        ):
            for leaves in pieces(
                len(positions), m * (n_points + len(sets)) * (posterior.nodes.size + 20)
            ):
                own, cells = edges[positions[leaves]], regroup(paths, np.repeat(leaves, m))
                cells = cells.clipped(
                    own[:, :-1].ravel()[cells.leaf], own[:, 1:].ravel()[cells.leaf]
                )
                placement, steps = np.repeat(posterior.placement[:, leaves], m, axis=1), []
                for outcomes in sets:
                    terms = build_terms(
                        model,
                        self.table,
                        {o.name: cells for o in outcomes},
                        len(leaves) * m,
                        n_points,
                    )
                    steps.append(
                        -at_nodes(model, self.fit.theta, terms, placement, posterior.nodes)
                    )
                if min(own.min() for own in steps) < -1e-6 and self.fit.covariance.size:
                    warnings.warn(
                        "The fitted cumulative hazard falls at some of these times, and is held flat there. "
                        'Predict within the range of the data, or use baseline="spline".',
                        stacklevel=2,
                    )
                shaped = np.maximum(steps, 0).reshape(len(sets), len(leaves), m, -1)
                yield positions[leaves], shaped, posterior.weights[leaves]

    def _edges(self, times: Array) -> Array:
        return np.maximum(np.column_stack([self.start, times]), self.start[:, None])

    def cumulative_hazard(self, times: Array) -> Array:
        """Hazards are summed over successive intervals, so a curve never rises through rounding."""
        # Predictions may reach further than the data for which the fit's nodes were checked.
        result, n_points = np.full(times.shape, np.nan), max(self.fit.plan.time_points, TIME_POINTS)
        for positions, (steps,), weights in self._increments(
            self._edges(times), [self.outcomes], n_points
        ):
            result[positions] = -log_mean_exp(-steps.cumsum(axis=1), weights[:, None, :])
        return result + 0.0

    def occupation(self, times: Array, transitions: Transitions) -> Array:
        """Hazards are taken to be proportional within short cells; halving them extrapolates."""
        roots = np.cbrt(np.r_[0.0, times])
        counts = 2 * np.ceil(_CELL_PAIRS * np.diff(roots) / (roots[-1] or 1.0) + 1e-9).astype(int)
        interval = np.repeat(np.arange(len(times)), counts)
        share = (np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]) / counts[
            interval
        ]
        ends = self._edges(np.broadcast_to(times, (len(self.start), len(times))))
        lower, upper = ends[:, interval], ends[:, interval + 1]
        inner = (np.cbrt(lower) * (1 - share) + np.cbrt(upper) * share) ** 3
        edges = np.column_stack(
            [np.where(share > 0, np.clip(inner, lower, upper), lower), ends[:, -1]]
        )
        result = np.full((len(self.start), len(times), transitions.n_states), np.nan)
        sets = [[self.fit.model.outcomes[name]] for name in transitions.moves]
        for positions, steps, weights in self._increments(edges, sets, _CELL_POINTS):
            fine = propagate(steps, weights, transitions)[:, np.cumsum(counts) - 1]
            coarse = propagate(steps[:, :, ::2] + steps[:, :, 1::2], weights, transitions)
            own = np.maximum(4 * fine - coarse[:, np.cumsum(counts) // 2 - 1], 0)
            result[positions] = own / own.sum(axis=2, keepdims=True)
        return result


def futures_at_points(
    fit: MarginalEstimate, outcome: str, table: Table, group: Group, start: Array
) -> ModelFutures:
    """Return one hazard's futures for a group whose effects are known."""
    return ModelFutures(fit, table, lambda _: iter([group]), start, [fit.model.outcomes[outcome]])
