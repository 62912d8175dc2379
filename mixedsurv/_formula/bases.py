"""Spline and polynomial bases."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform
from scipy.interpolate import BSpline

from .._messages import check_count
from .._typing import Array

MAX_DF = 200


def quantile_knots(x: Array, df: int, weights: Array | None = None) -> Array:
    """Return the extremes and the ``df - 1`` quantiles between them; ties leave fewer.

    A whole weight counts as that many copies of its value.
    """
    order = np.argsort(x)
    copies = np.ones(len(x)) if weights is None else weights[order] / min(weights.min(), 1)
    last = np.cumsum(copies) - 1
    ranks = np.column_stack([last - copies + 1, last]).ravel()
    return np.unique(np.interp(np.linspace(0, last[-1], df + 1), ranks, np.repeat(x[order], 2)))


def restricted_powers(x: Array, knots: Array, order: int = 0) -> list[Array]:
    """Return Royston and Parmar's basis and its first `order` derivatives, (len(knots) - 1, ...).

    It is linear beyond the outer knots.
    """
    column = knots.reshape(-1, *[1] * x.ndim)
    above = np.maximum(x - column, 0)
    square = above * above
    mix = np.eye(len(knots))[:-1]
    mix[:, 0] = (knots[:-1] - knots[-1]) / (knots[-1] - knots[0])
    mix[:, -1] = -1 - mix[:, 0]
    parts = zip((1, 3, 6), (square * above, square, above), (x, 1.0, 0.0), strict=True)
    bases = []
    for factor, power, line in list(parts)[: order + 1]:
        bases.append(
            np.dot(factor * mix, power.reshape(len(knots), -1)).reshape(len(mix), *x.shape)
        )
        bases[-1][0] = line
    return bases


def restricted_cubic(x: Array, knots: Array, derivative: bool = False) -> Array:
    """Return the basis or its slope as columns, (n, len(knots) - 1)."""
    return restricted_powers(x, knots, int(derivative))[-1].T


def b_spline(x: Array, knots: Array, degree: int) -> Array:
    """Return the B-splines on a full knot vector, continued linearly beyond the boundary."""
    spline = BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    inside = np.clip(x, knots[degree], knots[-degree - 1])
    basis = spline(inside)
    outside = np.flatnonzero(x != inside)
    if degree and len(outside):
        basis[outside] += (x - inside)[outside, None] * spline(inside[outside], 1)
    return basis


def _numbered(basis: Array) -> dict[int, Array]:
    return dict(enumerate(basis.T, 1))


@stateful_transform
def rcs(x: Any, df: int = 3, knots: Sequence[float] | None = None, _state: Any = None) -> Any:
    """Restricted cubic spline with `df` columns; `knots` includes the two boundary knots."""
    x = np.asarray(x, float)
    if "knots" not in _state:
        check_count("df", df, most=MAX_DF)
        _state["knots"] = (quantile_knots(x, df) if knots is None else np.unique(knots)).tolist()
        if len(_state["knots"]) < 2:
            raise ValueError("a spline needs at least two distinct values")
    return _numbered(restricted_cubic(x, np.array(_state["knots"], float)))


@stateful_transform
def bs(
    x: Any,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    _state: Any = None,
) -> Any:
    """B-spline with `df` columns, or with the interior `knots` given."""
    x = np.asarray(x, float)
    if "knots" not in _state:
        lower = x.min() if lower_bound is None else lower_bound
        upper = x.max() if upper_bound is None else upper_bound
        if knots is None:
            least = degree + include_intercept
            check_count("df", least if df is None else df, least, MAX_DF)
            knots = np.quantile(x, np.linspace(0, 1, (df or least) - least + 2)[1:-1]).tolist()
        interior = sorted({knot for knot in knots if lower < knot < upper})
        _state["knots"] = [
            float(k) for k in [lower] * (degree + 1) + interior + [upper] * (degree + 1)
        ]
    return _numbered(b_spline(x, np.array(_state["knots"]), degree)[:, 1 - include_intercept :])


@stateful_transform
def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    Boundary_knots: Any = None,
    _state: Any = None,
) -> Any:
    """Natural cubic spline in R's basis, with `df` columns or with the interior `knots` given."""
    x = np.asarray(x, float)
    if "knots" not in _state:
        lower, upper = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if not lower < upper:
            raise ValueError("a spline needs at least two distinct values")
        if knots is None:
            df = 1 if df is None else df
            check_count("df", df, most=MAX_DF)
            knots = np.quantile(x[(lower <= x) & (x <= upper)], np.linspace(0, 1, df + 1)[1:-1])
        interior = sorted({knot for knot in np.atleast_1d(knots) if lower < knot < upper})
        sequence = np.array([lower] * 4 + interior + [upper] * 4, float)
        curvature = BSpline(sequence, np.eye(len(sequence) - 4), 3)([lower, upper], 2)[:, 1:]
        _state["knots"] = sequence.tolist()
        _state["natural"] = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    return _numbered(b_spline(x, np.array(_state["knots"]), 3)[:, 1:] @ _state["natural"])


def fp(x: Any, *powers: Any) -> Any:
    """Fractional polynomial: power 0 is the log, and a repeated power adds a factor log(x)."""
    x = np.asarray(x, float)
    flat = np.hstack(powers).tolist()
    columns = [
        (np.log(x) if power == 0 else x**power) * np.log(x) ** flat[:k].count(power)
        for k, power in enumerate(flat)
    ]
    return columns[0] if len(columns) == 1 else _numbered(np.column_stack(columns))
