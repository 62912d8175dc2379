"""Product-limit weights: how many subjects each observed one stands for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array


@dataclass(frozen=True)
class FollowUp:
    """Intervals ``(entry, time]``, of which `event` marks those that end in an event of any cause."""

    entry: Array
    time: Array
    event: Array

    def at_risk(self, times: Array) -> Array:
        return np.searchsorted(np.sort(self.entry), times) - np.searchsorted(
            np.sort(self.time), times
        )

    @cached_property
    def _curve(self) -> tuple[Array, Array]:
        times, counts = np.unique(self.time[self.event], return_counts=True)
        return times, np.r_[1.0, np.cumprod(1 - counts / self.at_risk(times))]

    def survival(self, time: float) -> float:
        return float(self._curve[1][np.searchsorted(self._curve[0], time, "right")])

    @cached_property
    def masses(self) -> Array:
        """Each event's share of the Kaplan-Meier curve's fall: its inverse chance of being seen, over n."""
        before = self._curve[1][np.searchsorted(self._curve[0], self.time)]
        return np.where(self.event, before / np.maximum(self.at_risk(self.time), 1), 0.0)

    def weights(self, time: float) -> Array:
        """Weigh the events up to `time` and those still at risk then; the weights sum to one."""
        alive = (self.entry < time) & ((self.time > time) | (self.time == time) & ~self.event)
        if not alive.any() and self.survival(time) > 0:
            raise ValueError(
                f"Nobody is followed at time {time:g}; follow-up ends at {self.time.max():g}. Use an "
                "earlier time, or larger folds."
            )
        return np.where(
            alive, self.survival(time) / max(alive.sum(), 1), self.masses * (self.time <= time)
        )

    def incidence(self, time: float, case: Array) -> tuple[float, float]:
        """Return the Aalen-Johansen estimate for the events marked in `case`, and its standard error."""
        seen = self.event & (self.time <= time)
        if not seen.any():
            return 0.0, 0.0
        times, group, counts = np.unique(self.time[seen], return_inverse=True, return_counts=True)
        n, own = self.at_risk(times), np.bincount(group, case[seen])
        rises, before = np.bincount(group, (self.masses * case)[seen]), self._curve[1][: len(times)]
        ahead = rises.sum() - np.cumsum(rises)
        variance = (
            ahead**2 * counts / (n * np.maximum(n - counts, 1)) + before**2 * own * (n - own) / n**3
        )
        return float(rises.sum()), float(
            np.sqrt(max((variance - 2 * ahead * before * own / n**2).sum(), 0))
        )
