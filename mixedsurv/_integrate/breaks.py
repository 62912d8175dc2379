"""Where a function of time steps or bends sharply, found from its values alone.

A second difference shrinks with the square of its width where the function is smooth, with the
width at a kink, and not at all at a step. So only at a break does it stay above the rounding
error, while a window closes in on the largest one.
"""

from collections.abc import Callable

import numpy as np

from .._typing import Array

Function = Callable[[Array, Array], Array]  # from (n,) owners and times to (n, columns)

MAX_BREAKS = 200  # of one owner
INSIDE = 1e-11  # a relative step that surely leaves a break, and changes nothing else

_NOISE = 1e-12
_SHARP = 2e-8  # the relative width at which a smooth function's differences are long lost
_ZOOM = 8
_ROUNDS = 12


def find_breaks(
    function: Function, owner: Array, start: Array, stop: Array, n_cells: int
) -> tuple[Array, Array]:
    """Search positive intervals; return the owner and the time of each break, in that order.

    A cell can hold several breaks, so the intervals on both sides of one are searched again.
    """
    owners = [np.zeros(0, int)]
    times = [np.zeros(0)]
    for _ in range(_ROUNDS):
        start = start * (1 + 100 * INSIDE)
        stop = stop * (1 - 100 * INSIDE)
        searched = np.flatnonzero(stop > start * (1 + 1e-6))
        if len(searched) == 0:
            break
        interval, time = _search(
            function, owner[searched], start[searched], stop[searched], n_cells
        )
        interval = searched[interval]
        owners.append(owner[interval])
        times.append(time)
        if np.bincount(np.concatenate(owners)).max(initial=0) > MAX_BREAKS:
            raise ValueError(
                f"A function of time in the formula has over {MAX_BREAKS} steps or kinks. Use "
                "fewer, or a smooth function."
            )
        is_first = np.diff(interval, prepend=-1) > 0
        is_last = np.diff(interval, append=-1) != 0
        before = np.where(is_first, start[interval], np.roll(time, 1))
        owner = np.r_[owner[interval], owner[interval[is_last]]]
        start = np.r_[before, time[is_last]]
        stop = np.r_[time, stop[interval[is_last]]]
        n_cells = _ZOOM
    found_owners = np.concatenate(owners)
    found_times = np.concatenate(times)
    order = np.lexsort([found_times, found_owners])
    return found_owners[order], found_times[order]


def _search(
    function: Function, owner: Array, start: Array, stop: Array, n_cells: int
) -> tuple[Array, Array]:
    """Return the interval and the time of the sharpest break near each point of a grid."""
    grid = np.linspace(start, stop, n_cells + 1, axis=1)
    values = _on_grid(function, owner, grid)
    # The rounding error of time itself reaches the values through their slope.
    slope = np.median(np.abs(np.diff(values, axis=1)), axis=1) * n_cells / (stop - start)[:, None]
    size = (np.abs(values).max(axis=1) + slope * stop[:, None] + 1e-300)[:, None]
    interval, cell = np.nonzero(_roughness(values / size) > _NOISE)
    centre = grid[interval, cell + 1]
    width = (stop - start)[interval] / n_cells

    active = np.arange(len(centre))
    while len(active):
        grid = centre[active, None] + width[active, None] * np.linspace(-1, 1, 2 * _ZOOM + 1)
        values = _on_grid(function, owner[interval[active]], grid)
        roughness = _roughness(values / size[interval[active]])
        rough = roughness.max(axis=1) > _NOISE
        active = active[rough]
        centre[active] = grid[rough, 1 + roughness[rough].argmax(axis=1)]
        width[active] /= _ZOOM
        active = active[width[active] > 1e-13 * centre[active]]

    sharp = np.flatnonzero(width < _SHARP * centre)
    sharp = sharp[np.lexsort([centre[sharp], interval[sharp]])]
    interval = interval[sharp]
    centre = centre[sharp]
    distinct = (np.diff(interval, prepend=-1) > 0) | (np.diff(centre, prepend=0) > 1e-7 * centre)
    return interval[distinct], centre[distinct]


def _on_grid(function: Function, owner: Array, grid: Array) -> Array:
    return function(np.repeat(owner, grid.shape[1]), grid.ravel()).reshape(*grid.shape, -1)


def _roughness(values: Array) -> Array:
    """Return the largest second difference of (n, points, columns) values at each inner point."""
    return np.abs(np.diff(values, 2, axis=1)).max(axis=2)
