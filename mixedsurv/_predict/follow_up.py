"""Product-limit weights: how many subjects each observed one stands for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array


def _weight_from(values: Array, weight: Array, limits: Array) -> Array:
    """Sum the weights of the values that are at least each limit."""
    order = np.argsort(values)
    tails = np.r_[np.cumsum(weight[order][::-1])[::-1], 0.0]
    return tails[np.searchsorted(values[order], limits)]


@dataclass(frozen=True)
class FollowUp:
    """Intervals ``(entry, time]``, of which `event` marks those that end in an event of any cause.

    Each counts as `weight` copies of itself, which is positive.
    """

    entry: Array
    time: Array
    event: Array
    weight: Array

    def take(self, rows: Array) -> "FollowUp":
        return FollowUp(self.entry[rows], self.time[rows], self.event[rows], self.weight[rows])

    def at_risk(self, times: Array) -> Array:
        not_yet_in = _weight_from(self.entry, self.weight, times)
        return _weight_from(self.time, self.weight, times) - not_yet_in

    @cached_property
    def _curve(self) -> tuple[Array, Array]:
        times, group = np.unique(self.time[self.event], return_inverse=True)
        surviving = 1 - np.bincount(group, self.weight[self.event]) / self.at_risk(times)
        # Sums of weights are rounded, yet the curve must reach 0 where nobody is left.
        return times, np.r_[1.0, np.cumprod(np.where(surviving < 1e-12, 0.0, surviving))]

    def survival(self, time: float) -> float:
        return float(self._curve[1][np.searchsorted(self._curve[0], time, "right")])

    @cached_property
    def masses(self) -> Array:
        """The Kaplan-Meier curve's fall per copy of an event: its inverse chance of being seen, over n."""
        times = self.time[self.event]
        before = self._curve[1][np.searchsorted(self._curve[0], times)]
        masses = np.zeros(len(self.time))
        masses[self.event] = before / self.at_risk(times)
        return masses

    def weights(self, time: float) -> Array:
        """Weigh the events up to `time` and those still at risk then; the weights sum to one."""
        alive = (self.entry < time) & ((self.time > time) | (self.time == time) & ~self.event)
        if not alive.any() and self.survival(time) > 0:
            raise ValueError(
                f"Nobody is followed at time {time:g}; follow-up ends at {self.time.max():g}. Use an "
                "earlier time, or larger folds."
            )
        per_copy = np.where(self.time <= time, self.masses, 0.0)
        if alive.any():
            per_copy[alive] = self.survival(time) / self.weight[alive].sum()
        return per_copy * self.weight

    def incidence(self, time: float, case: Array) -> tuple[float, float]:
        """Return the Aalen-Johansen estimate for the events marked in `case`, and its standard error."""
        seen = self.event & (self.time <= time)
        if not seen.any():
            return 0.0, 0.0
        times, group = np.unique(self.time[seen], return_inverse=True)
        case_weight = np.where(case, self.weight, 0.0)
        n = self.at_risk(times)
        events = np.bincount(group, self.weight[seen])
        cases = np.bincount(group, case_weight[seen])
        rises = np.bincount(group, (self.masses * case_weight)[seen])
        before = self._curve[1][: len(times)]
        ahead = rises.sum() - np.cumsum(rises)
        variance = (
            ahead**2 * events / (n * np.maximum(n - events, 1))
            + before**2 * cases * (n - cases) / n**3
            - 2 * ahead * before * cases / n**2
        )
        return float(rises.sum()), float(np.sqrt(max(variance.sum(), 0)))
