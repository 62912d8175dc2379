"""Survival curves as a frame, or as one callable per row."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import as_series, read_numbers
from .._data.messages import some
from .._typing import Array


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

    def __init__(self, curves: _AllCurves, row: int, x: Array) -> None:
        self._curves, self._row, self.x = curves, row, x

    @property
    def y(self) -> Array:
        return self(self.x)

    def __call__(self, times: Any) -> Any:
        values = self._curves(read_times(times))[self._row].copy()
        return values if np.ndim(times) else float(values[0])


def present_curves(
    function: Callable[[Array], Array],
    times: Any,
    index: pd.Index,
    event_times: Array,
    name: str = "time",
) -> Any:
    """Evaluate a function of times as a frame, or without times wrap its rows as callables."""
    if times is not None:
        values = function(read_times(times))
        return pd.DataFrame(values, index=index, columns=pd.Index(np.atleast_1d(times), name=name))
    curves = _AllCurves(function)
    return np.array([Curve(curves, row, event_times) for row in range(len(index))], dtype=object)


def row_index(X: Any, n_rows: int) -> pd.Index:
    return X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)
