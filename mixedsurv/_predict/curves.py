"""Survival curves as a frame, or as one callable per row."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import as_series, read_numbers
from .._data.messages import some, warn
from .._data.ties import SLACK
from .._typing import Array


@dataclass(frozen=True)
class DefaultTimes:
    """Times that a plot chose. Nobody asked for them, so they may lie before a landmark."""

    values: Array


def warn_if_before(times: Array, landmarks: Array) -> None:
    """Warn of times before landmarks that the user did not choose."""
    passed = times.min() < landmarks * (1 - SLACK)
    if passed.any():
        warn(
            f"The time {times.min():g} is before the landmark of {np.count_nonzero(passed)} subject(s), "
            "which by default is the last visit, so they are certain to survive it. Pass landmark=, "
            "such as landmark=0 to predict from the first visit, or ask for later times."
        )


def read_times(times: Any, label: str = "times") -> Array:
    values = read_numbers(as_series(np.atleast_1d(times), label), label)
    if len(values) == 0:
        raise ValueError(f"{label} is empty. Give at least one.")
    if not (values >= 0).all():
        raise ValueError(
            f"{label} must not be negative or missing, but has {some(values[~(values >= 0)])}."
        )
    return values


def read_per_row(values: Any, n_rows: int, label: str) -> Array:
    """Read one time for all rows, or one for each."""
    times = read_times(values, label)
    if np.ndim(values) and len(times) != n_rows:
        raise ValueError(
            f"{label} must be one time or one per row of X ({n_rows}), but has {len(times)}."
        )
    return np.broadcast_to(times, n_rows).copy()


def read_by_subject(values: Any, subjects: pd.Index, label: str) -> Array:
    if isinstance(values, Mapping | pd.Series):
        return read_times(pd.Series(values).reindex(subjects), f"{label} (by subject)")
    if np.ndim(values):
        raise ValueError(f"{label} must be one time, or a Series or dict of times by subject.")
    return np.repeat(read_times(values, label), len(subjects))


class _AllCurves:
    """Evaluates every row at once, since callers ask each row for the same times in turn."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = function
        self.last: tuple[Array, Array] | None = None

    def __call__(self, times: Array) -> Array:
        last = self.last
        if last is None or not np.array_equal(last[0], times):
            last = self.last = times, self.function(times)
        return last[1]


class Curve:
    """A function of time. Like scikit-survival's, it has ``x`` (the event times) and ``y``."""

    domain = (0.0, np.inf)

    def __init__(self, curves: _AllCurves, row: int, x: Array, implicit_landmark: Array) -> None:
        self._curves = curves
        self._row = row
        self._implicit_landmark = implicit_landmark
        self.x = x

    @property
    def y(self) -> Array:
        return self._curves(self.x)[self._row].copy()

    def __call__(self, times: Any) -> Any:
        at = read_times(times)
        warn_if_before(at, self._implicit_landmark)
        values = self._curves(at)[self._row].copy()
        return values if np.ndim(times) else float(values[0])


def present_curves(
    function: Callable[[Array], Array],
    times: Any,
    index: pd.Index,
    event_times: Array,
    implicit_landmarks: Array,
    name: str = "time",
) -> Any:
    """Evaluate a function of times as a frame, or without times wrap its rows as callables.

    `implicit_landmarks` has a row of landmarks for each of `index`.
    """
    if times is not None:
        at = read_times(times)
        if name == "time":
            warn_if_before(at, implicit_landmarks)
        values = function(at)
        return pd.DataFrame(values, index=index, columns=pd.Index(np.atleast_1d(times), name=name))
    curves = _AllCurves(function)
    return np.array(
        [
            Curve(curves, row, event_times, landmark)
            for row, landmark in enumerate(implicit_landmarks)
        ],
        dtype=object,
    )


def row_index(X: Any, n_rows: int) -> pd.Index:
    return X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)
