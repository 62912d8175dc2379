"""Integrals and derivatives in time, as weighted sums of values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from .breaks import INSIDE

_legendre = cache(special.roots_sh_legendre)
_SLIVER = 1e-7


@dataclass(frozen=True)
class TimeNodes:
    """Flat quadrature nodes, each with the number of the interval that it serves."""

    interval: Array
    time: Array
    weight: Array


def time_nodes(start: Array, stop: Array, n_points: int, power: float, cuts: Array) -> TimeNodes:
    """Lay Gauss-Legendre nodes in ``t ** (1 / power)`` on intervals split at `cuts`.

    The substitution tames hazards like ``t ** (shape - 1)`` near zero.
    """
    edges = np.clip(np.r_[0.0, cuts, np.inf], start[:, None], stop[:, None])
    interval, piece = np.nonzero(edges[:, 1:] > edges[:, :-1])
    lower, upper = (edges[interval, piece + k, None] ** (1 / power) for k in (0, 1))
    line, weights = _legendre(n_points)
    root = lower + (upper - lower) * line
    time = root**power
    weight = (upper - lower) * weights * power * time / root
    return TimeNodes(np.repeat(interval, n_points), time.ravel(), weight.ravel())


class IntervalPieces(NamedTuple):
    interval: Array  # which one each piece is of
    start: Array
    stop: Array


def split_at_breaks(start: Array, stop: Array, breaks: Array) -> IntervalPieces:
    """Cut intervals at their (n, m) rising breaks.

    Pieces keep just clear of the breaks, so that their ends have the values of their insides.
    """
    lower = np.maximum(np.column_stack([start, breaks * (1 + INSIDE)]), start[:, None])
    upper = np.minimum(np.column_stack([breaks * (1 - INSIDE), stop]), stop[:, None])
    is_piece = upper > lower
    is_piece[:, 0] |= ~is_piece.any(axis=1)  # an interval that lies on a break
    interval, piece = np.nonzero(is_piece)
    return IntervalPieces(
        interval, lower[interval, piece], np.maximum(upper, lower)[interval, piece]
    )


def split_around_breaks(start: Array, stop: Array, breaks: Array) -> IntervalPieces:
    """Like `split_at_breaks`, with a sliver for each break, since an event may lie right on it."""
    cuts = np.sort(np.hstack([breaks * (1 - _SLIVER), breaks * (1 + _SLIVER)]), axis=1)
    edges = np.column_stack([start, np.clip(cuts, start[:, None], stop[:, None]), stop])
    is_piece = edges[:, 1:] > edges[:, :-1]
    is_piece[:, 0] = True
    interval, piece = np.nonzero(is_piece)
    return IntervalPieces(interval, edges[interval, piece], edges[interval, piece + 1])


def area_stencil(start: Array, stop: Array, breaks: Array) -> list[tuple[Array, Array]]:
    """Return (weight, time) pairs that give a function's integral; at `start` it may be steep."""
    line, weights = _legendre(20)
    earliest = start + 1e-7 * (stop - start)
    edges = np.column_stack([np.clip(breaks, earliest[:, None], stop[:, None]), stop]).T
    first = edges[0] - start
    stencil = [
        (2 * u * w * first, start + u**2 * first) for u, w in zip(line, weights, strict=True)
    ]
    for lower, upper in pairwise(edges):
        length = upper - lower
        stencil += [(w * length, lower + u * length) for u, w in zip(*_legendre(10), strict=True)]
    return stencil


def difference_stencil(
    kind: str, time: Array, unit: float, breaks: Callable[[Array, Array], Array]
) -> tuple[list[Array], Array]:
    """Return three even times for a "slope" or a "curvature", and the step between them.

    They keep to one side of the `breaks` within intervals; at a break, to the earlier side.
    """
    step = (1e-4 if kind == "slope" else 3e-3) * np.maximum(time, 0.1 * unit)
    centre = np.maximum(time, 2 * step)  # stay on positive times, where logs and roots are defined
    for column in breaks(centre - 1.5 * step, centre + 1.5 * step).T:
        side = np.where(time > column * (1 + 10 * INSIDE), 1.001, -1.001)
        centre = np.where(np.abs(centre - column) < 1.001 * step, column + side * step, centre)
    return [centre - step, centre, centre + step], step
