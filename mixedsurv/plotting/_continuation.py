"""How the follow-up of a subject would have gone on, had its event not ended it.

The subject takes over from a donor, drawn from those still followed at its event, and from a further
donor if that one has an event too. The last donor's censoring is its own. Without delayed entry
that is a draw from the reverse Kaplan-Meier estimate beyond the event. It comes with the donors' visits.
"""

from dataclasses import dataclass

import numpy as np

from .._algebra.leaf_design import ranges
from .._predict.follow_up import FollowUp
from .._typing import Array


@dataclass(frozen=True)
class Continuation:
    """Each subject's `end` of follow-up, and the stretches from `since` on that a `taker` has of a `donor`."""

    end: Array
    taker: Array
    donor: Array
    since: Array

    @classmethod
    def draw(cls, follow_up: FollowUp, group: Array, rng: np.random.RandomState) -> "Continuation":
        """Donors come from the subject's own group."""
        end = follow_up.time.copy()
        stretches = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for code in np.unique(group):
            members = np.flatnonzero(group == code)
            pool = _Pool(follow_up.take(members))
            takers = members[follow_up.event[members]]
            while len(takers):
                found = pool.draw(end[takers], rng)
                takers = takers[found >= 0]
                donors = members[found[found >= 0]]
                stretches.append((takers, donors, end[takers]))
                end[takers] = follow_up.time[donors]
                takers = takers[follow_up.event[donors]]
        return cls(end, *map(np.concatenate, zip(*stretches, strict=True)))

    def visits(self, subject: Array, time: Array) -> tuple[Array, Array]:
        """From visits in the order of their subjects, return those that are taken over, and by whom."""
        first = np.searchsorted(subject, self.donor)
        counts = np.searchsorted(subject, self.donor, "right") - first
        stretch, visit = ranges(first, counts)
        is_later = time[visit] > self.since[stretch]
        return visit[is_later], self.taker[stretch[is_later]]


class _Pool:
    """Those who can be donors. At a tie, the censored outlast those with an event."""

    def __init__(self, follow_up: FollowUp) -> None:
        self.follow_up = follow_up
        exits = np.where(follow_up.event, follow_up.time, np.nextafter(follow_up.time, np.inf))
        self.order = np.argsort(exits)
        self.exits = exits[self.order]
        self.entries = np.sort(follow_up.entry)

    def draw(self, times: Array, rng: np.random.RandomState) -> Array:
        """Return for each time one of those who are followed beyond it, or -1."""
        n_gone = np.searchsorted(self.exits, times, "right")
        donors = np.full(len(times), -1)
        waiting = np.flatnonzero(np.searchsorted(self.entries, times) > n_gone)
        while len(waiting):
            drawn = self.order[rng.randint(n_gone[waiting], len(self.order))]
            has_entered = self.follow_up.entry[drawn] < times[waiting]
            donors[waiting[has_entered]] = drawn[has_entered]
            waiting = waiting[~has_entered]
        return donors
