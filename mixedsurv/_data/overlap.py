"""Whether data that are scored share clusters with those of the fit.

A fit keeps a fingerprint: hashes of its clusters' ids, when each was last seen, and a checksum of
its rows. Covariates play no part in the checksum, since a pipeline may have changed them.
"""

import hashlib
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from .._messages import warn
from .._storage import stored
from .._typing import Array
from .frame import Frame, check_lengths

_MOST_CLOCKS = 4
_CLOCK_NAME = re.compile(
    r"time|visit|episode|occasion|period|wave|round|session|order|enum|seq|spell|cycle|start|post"
    r"|day|week|month|year|^t$|^obs|^rep",
    re.I,
)


@dataclass(frozen=True)
class Observations:
    """An estimator's responses by row of X, NaN where there is none, and what may order them."""

    responses: list[Array]
    clocks: tuple[str, ...] = ()  # the columns of times or episode numbers that the model names
    variables: tuple[str, ...] = ()  # of the formula; one of them may be a time

    def present(self, frame: Frame) -> Array:
        for values in self.responses:
            check_lengths(frame, values, "y")
        return np.count_nonzero(~np.isnan(self.responses), axis=0) > 0


@stored("fingerprint")
@dataclass(frozen=True)
class Fingerprint:
    """What a fit remembers of its rows, at the innermost level of clusters."""

    keys: tuple[str, ...]
    clusters: Array  # hashed ids, sorted
    last_seen: dict[str, Array]  # by clock, each cluster's latest value
    checksums: tuple[str, ...]  # of all rows, and of those that have weight

    @classmethod
    def of(
        cls, frame: Frame, keys: tuple[str, ...], observed: Observations, weights: Array
    ) -> "Fingerprint":
        ids, identified = _hashed_ids(frame, keys)
        present = identified & observed.present(frame)
        used = present & (weights > 0)
        clusters, cluster = np.unique(ids[used], return_inverse=True)
        last_seen = {
            name: pd.Series(_numbers(frame, name)[used]).groupby(cluster).max().to_numpy()
            for name in observed.clocks or _likely_clocks(frame, used, cluster, observed)
        }
        checksums = tuple(_checksum(ids, observed, rows) for rows in (present, used))
        return cls(keys, clusters, last_seen, checksums)

    def warn_if_shared(self, frame: Frame, observed: Observations, weights: Array) -> None:
        ids, identified = _hashed_ids(frame, self.keys)
        present = identified & observed.present(frame)
        used = present & (weights > 0)
        shared = used & np.isin(ids, self.clusters)
        if not shared.any():
            return
        if any(_checksum(ids, observed, rows) in self.checksums for rows in (present, used)):
            return
        cluster = np.searchsorted(self.clusters, ids[shared])
        if any(self._is_later(frame, name, shared, cluster, observed) for name in self.last_seen):
            return
        warn(
            f"{len(np.unique(cluster))} of the {len(np.unique(ids[used]))} clusters of "
            f"{'/'.join(self.keys)!r} that are scored were also in the fit, so the score is too "
            f"optimistic for new ones. Split with ClusterKFold({self.keys[0]!r}), or with "
            "LaterVisitsSplit to judge forecasts. If these are other clusters, give them other ids."
        )

    def _is_later(
        self, frame: Frame, clock: str, rows: Array, cluster: Array, observed: Observations
    ) -> bool:
        """Tell whether, by one clock, `rows` come after all that the fit saw of their clusters."""
        is_declared = clock in observed.clocks
        if clock not in frame.names or not (is_declared or _is_numeric(frame, clock)):
            return False
        times = _numbers(frame, clock)[rows]
        last = self.last_seen[clock]
        # Two codes may as well be two treatments, eyes or kinds of event; only the name tells.
        has_two_codes = len(np.union1d(times, last)) <= 2
        if has_two_codes and not is_declared and not _CLOCK_NAME.search(clock):
            return False
        first = pd.Series(times).groupby(cluster).min()
        return bool((first.to_numpy() > last[first.index]).all())


def _hashed_ids(frame: Frame, keys: tuple[str, ...]) -> tuple[Array, Array]:
    """Return a hash of each row's id, and whether it has one."""
    hashes = np.zeros(len(frame), np.uint64)
    identified = np.ones(len(frame), bool)
    for key in keys:
        labels = frame.labels(key)
        values = labels.categories.to_numpy()
        if values.dtype.kind in "iuf":
            # One missing id makes a column of floats, in which 7.0 is still the cluster 7.
            whole = (values % 1 == 0) & (np.abs(values) < 2.0**63)
            bits = values.astype(float).view(np.int64)
            values = np.where(whole, np.where(whole, values, 0).astype(np.int64), bits)
        else:
            values = labels.categories.astype(str).to_numpy(object)
        by_label = np.append(pd.util.hash_array(values), np.uint64(0))
        hashes = pd.util.hash_array(hashes) ^ by_label[labels.codes]
        identified &= labels.codes >= 0
    return hashes, identified


def _checksum(ids: Array, observed: Observations, rows: Array) -> str:
    """Sort each column by itself, so that `permutation_importance` still scores the same data."""
    checksum = hashlib.sha256(np.sort(ids[rows]).astype("<u8").tobytes())
    for response in observed.responses:
        values = response[rows & ~np.isnan(response)]
        with np.errstate(over="ignore"):  # single precision hides rounding error
            checksum.update((np.sort(values) + 0.0).astype("<f4").tobytes())
    return checksum.hexdigest()[:16]


def _is_numeric(frame: Frame, name: str) -> bool:
    dtype = frame.series(name).dtype
    return types.is_integer_dtype(dtype) or types.is_float_dtype(dtype)


def _numbers(frame: Frame, name: str) -> Array:
    return frame.series(name).to_numpy(dtype=float, na_value=np.nan)


def _likely_clocks(frame: Frame, used: Array, cluster: Array, observed: Observations) -> list[str]:
    """Find the columns that may order a cluster's rows, for a model that names none.

    A clock rises from row to row, counts the rows, or starts at one value for everyone.
    """
    if not used.any():
        return []
    order = np.argsort(cluster, kind="stable")
    rows = np.flatnonzero(used)[order]
    follows = np.diff(cluster[order]) == 0
    starts = np.flatnonzero(np.r_[True, ~follows])
    sizes = np.diff(starts, append=len(rows))
    clocks = []
    varying = []
    for name in frame.names:
        if not _is_numeric(frame, name):
            continue
        values = _numbers(frame, name)[rows]
        is_response = any(np.array_equal(values, response[rows]) for response in observed.responses)
        if is_response or not np.isfinite(values).all():
            continue
        steps = np.diff(values)[follows]
        if follows.any() and not steps.any():
            continue
        first = np.minimum.reduceat(values, starts)
        rises = follows.any() and (steps >= 0).all()
        counts = follows.any() and (np.maximum.reduceat(values, starts) - first + 1 == sizes).all()
        if rises or counts or np.ptp(first) == 0:
            clocks.append(name)
        elif name in observed.variables and follows.any():
            varying.append(name)
    clocks.sort(key=lambda name: (not _CLOCK_NAME.search(name), name not in observed.variables))
    return (clocks or varying)[:_MOST_CLOCKS]
