"""Counting concordant pairs in O(n log n), without a loop over rows."""

import numpy as np

from .._typing import Array
from .follow_up import FollowUp

TIED = 1e-8  # risk scores this close are tied, as in scikit-survival


def count_below(ranks: Array, lengths: Array, limits: Array) -> Array:
    """Count, for each query, the values in ``ranks[:length]`` that are below its limit.

    All queries descend a wavelet matrix together, one bit of the ranks at a time.
    """
    low, high, count = np.zeros_like(lengths), lengths, np.zeros_like(lengths)
    for bit in reversed(range(int(max(ranks.max(initial=0), limits.max(initial=0))).bit_length())):
        is_zero = (ranks >> bit) & 1 == 0
        zeros = np.r_[0, np.cumsum(is_zero)]
        above = (limits >> bit) & 1 == 1
        count = count + np.where(above, zeros[high] - zeros[low], 0)
        low, high = (np.where(above, zeros[-1] + at - zeros[at], zeros[at]) for at in (low, high))
        ranks = np.r_[ranks[is_zero], ranks[~is_zero]]
    return count


def concordant_pairs(entry: Array, time: Array, event: Array, risk: Array) -> tuple[Array, Array]:
    """For each event, count the rows that outlive it while at risk, and those with a lower risk."""
    ordered = np.sort(risk)
    ranks = np.searchsorted(ordered, risk)
    limits = np.r_[
        np.searchsorted(ordered, risk[event] - TIED),
        np.searchsorted(ordered, risk[event] + TIED, "right"),
    ]

    def among(key: Array, threshold: Array) -> Array:
        """Count the rows whose key is at least the threshold, and their concordant share."""
        order = np.argsort(-key, kind="stable")
        lengths = np.searchsorted(-key[order], -threshold, "right")
        below = count_below(ranks[order], np.tile(lengths, 2), limits)
        return np.array([lengths, below.reshape(2, -1).mean(axis=0)])

    # A row censored at the time of an event outlives it; another event there does not.
    key = 2 * np.unique(time, return_inverse=True)[1] + ~event
    comparable, concordant = among(key, key[event] + 1) - among(entry, time[event])
    return comparable, concordant


def concordance(
    entry: Array, time: Array, event: Array, risk: Array, uno: bool = False, horizon: float = np.inf
) -> float:
    """Return the concordance on intervals ``(entry, time]``, for events up to `horizon`."""
    comparable, concordant = concordant_pairs(entry, time, event, risk)
    weights = (FollowUp(entry, time, event).masses[event] ** 2 if uno else 1.0) * (
        time[event] <= horizon
    )
    if comparable @ weights == 0:
        raise ValueError(
            "Concordance needs an event while another row is still at risk, and these data have "
            "none. Use larger folds, or ClusterKFold(stratify=True)."
        )
    return float(concordant @ weights / (comparable @ weights))
