"""Everything that follows from a cumulative hazard, for any estimator that can give one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .._data.ties import snap
from .._engines.futures import Futures, Transitions
from .._messages import some
from .._typing import Array

HORIZON = 100  # quantiles are sought up to this multiple of the last event time


class Averaged(Futures):
    """A member of a population, picked at random."""

    def __init__(self, members: Futures) -> None:
        self.members, self.start, self.is_step = (
            members,
            members.start.min(keepdims=True),
            members.is_step,
        )

    @property
    def event_times(self) -> Array:
        return self.members.event_times

    def cumulative_hazard(self, times: Array) -> Array:
        each = self.members.on(times[0])
        each = each[~np.isnan(each[:, 0])]
        near_one = -np.log1p(np.maximum(np.expm1(-each).mean(axis=0), -0.5))
        far = np.log(len(each)) - special.logsumexp(-each, axis=0)
        return np.where(far < 0.5, near_one, far)[None]

    def occupation(self, times: Array, transitions: Transitions) -> Array:
        return np.nanmean(self.members.occupation(times, transitions), axis=0, keepdims=True)

    def at(self, fit: Any) -> "Averaged":
        return Averaged(self.members.at(fit))


def survival(futures: Futures, times: Array) -> Array:
    return np.exp(-futures.on(times))


def hazard(futures: Futures, times: Array) -> Array:
    """Differentiate forwards; a step function is averaged over a tenth of the follow-up instead."""
    last = futures.event_times[-1]
    lower, upper = times, times * (1 + 1e-6) + 1e-9 * last
    if futures.is_step:
        lower = np.maximum(times - last / 20, 0)
        upper = np.maximum(np.minimum(times + last / 20, last), upper)
    grid, back = np.unique(np.r_[lower, upper], return_inverse=True)
    before, after = np.split(futures.on(grid)[:, back], 2, axis=1)
    return (after - before) / (upper - lower)


def restricted_mean(futures: Futures, times: Array) -> Array:
    """Integrate survival from 0, where it is 1 up to the start."""
    if futures.is_step:
        grid = np.unique(np.r_[0.0, futures.event_times[futures.event_times < times[-1]], times])
        areas = np.cumsum(survival(futures, grid)[:, :-1] * np.diff(grid), axis=1)
        return np.column_stack([0 * futures.start, areas])[:, np.searchsorted(grid, times)]
    # Panels halve towards the start, so that the horizon may be far beyond a short life.
    start = futures.start[:, None]
    halves = start + (times[-1] - start) * np.r_[0.0, 2.0 ** np.arange(-9, 0)]
    cuts = np.maximum(
        np.column_stack([np.broadcast_to(times, (len(start), len(times))), halves]), start
    )
    order = np.argsort(cuts, axis=1, kind="stable")
    edges, (line, weights) = np.take_along_axis(cuts, order, axis=1), special.roots_sh_legendre(5)
    nodes = edges[:, :-1, None] + np.diff(edges)[:, :, None] * line
    alive = np.exp(-futures.cumulative_hazard(nodes.reshape(len(start), -1))).reshape(nodes.shape)
    areas = np.column_stack([0 * start, np.cumsum(alive @ weights * np.diff(edges), axis=1)])
    return np.minimum(start, times) + np.take_along_axis(
        areas, np.argsort(order)[:, : len(times)], axis=1
    )


def reach(futures: Futures, levels: Array, limit: Array | None = None) -> Array:
    """Return when each cumulative hazard reaches its level; infinity if not by `limit`."""
    start, rows = futures.start[:, None], np.arange(len(levels))
    if futures.is_step:
        times = np.r_[futures.event_times, np.inf]
        lower, upper = np.zeros(len(rows), int), np.full(len(rows), len(times) - 1)
        for _ in range(len(times).bit_length()):
            middle = (lower + upper) // 2
            there = futures.cumulative_hazard(times[middle, None])[:, 0]
            lower, upper = np.where(
                there >= levels, [lower, middle], [np.minimum(middle + 1, upper), upper]
            )
        return np.where(np.isnan(there), np.nan, times[upper])
    far = (
        start + HORIZON * futures.event_times[-1]
        if limit is None
        else np.maximum(limit[:, None], start)
    )
    grid = start + (far - start) * np.r_[0.0, np.geomspace(1e-9, 1, 31)]
    values = futures.cumulative_hazard(grid)
    never, bracket = values[:, -1] < levels, None
    for _ in range(3):
        if bracket is not None:
            grid = bracket[:, :1] + np.diff(bracket) * np.linspace(0, 1, 13)
            # Halvings lead up to the bracket, since one long interval is integrated less well.
            lead = start + (grid[:, :1] - start) * np.array([1 / 8, 1 / 2])
            values = futures.cumulative_hazard(np.hstack([lead, grid]))[:, 2:]
        after = np.clip((values < levels[:, None]).sum(axis=1), 1, grid.shape[1] - 1)
        bracket, ends = (
            own[rows[:, None], after[:, None] + np.array([-1, 0])] for own in (grid, values)
        )
    assert bracket is not None
    share = np.clip((levels - ends[:, 0]) / np.maximum(np.diff(ends)[:, 0], 1e-300), 0, 1)
    return np.where(never, np.inf, bracket[:, 0] + share * np.diff(bracket)[:, 0])


def quantile(futures: Futures, shares: Array) -> Array:
    if not ((shares > 0) & (shares < 1)).all():
        raise ValueError(f"Quantiles must lie strictly between 0 and 1, not {some(shares)}.")
    return np.column_stack(
        [reach(futures, np.full(len(futures.start), -np.log1p(-q))) for q in shares]
    )


def incidence(futures: Futures, times: Array, causes: list[str], cause: str | None) -> Array:
    """Share out each fall of survival among the causes, so that all add up to one."""
    falls = -np.diff(survival(futures, times), axis=1, prepend=1.0)
    if cause is not None and len(causes) > 1:
        gained = np.diff(
            futures.occupation(times, Transitions.competing(causes))[:, :, 1:], axis=1, prepend=0.0
        )
        gained = np.maximum(gained, 1e-300)
        falls *= gained[:, :, causes.index(cause)] / gained.sum(axis=2)
    return falls.cumsum(axis=1) + 0.0


Quantity = Callable[[Futures, Array], Array]
QUANTITIES: dict[str, Quantity] = {
    "survival": survival,
    "cumulative_hazard": Futures.on,
    "hazard": hazard,
    "restricted_mean": restricted_mean,
    "quantile": quantile,
}


def in_any_order(quantity: Quantity, futures: Futures, at: Array) -> Array:
    if futures.is_step and quantity is not quantile:
        at = snap(at, futures.event_times)
    grid, back = np.unique(at, return_inverse=True)
    return quantity(futures, grid)[:, back]
