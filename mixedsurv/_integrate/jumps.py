"""Sums of a smooth function times the jumps of a step baseline, at a cost linear in the sums.

Over a range of jumps the function is replaced by its polynomial through a few nodes, whose weights
are then moments of the jumps. Those come from cumulative sums that all ranges share. Each runs
outwards from a jump inside the range, so nothing from outside enters it and has to cancel.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from .._algebra.leaf_design import pieces, ranges
from .._typing import Array

_MOST_POINTS = 15  # of one polynomial; beyond that its moments lose their digits


class JumpRanges(NamedTuple):
    """Each row is node number `slot` of the `n_points` that serve the jumps ``first:last``."""

    first: Array
    last: Array
    slot: Array
    n_points: Array

    @classmethod
    def whole(cls, first: Array, last: Array) -> "JumpRanges":
        """One node each, for functions that are constant."""
        return cls(first, last, np.zeros(len(first), int), np.ones(len(first), int))

    @classmethod
    def join(cls, parts: Sequence["JumpRanges"]) -> "JumpRanges":
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def shifted(self, offset: int) -> "JumpRanges":
        return self._replace(first=self.first + offset, last=self.last + offset)


class JumpNodes(NamedTuple):
    interval: Array  # the range that each row serves
    position: Array
    ranges: JumpRanges


@cache
def _line(n_points: int) -> Array:
    return special.roots_legendre(n_points)[0]


def jump_nodes(
    position: Array, block: Array, first: Array, last: Array, n_points: int
) -> JumpNodes:
    """Lay nodes on ranges of jumps, whose `position` rises within each `block`.

    A range with few jumps has them as its nodes, and is exact.
    """
    interval = np.flatnonzero(last > first)
    first = first[interval]
    last = last[interval]
    n_parts = -(-n_points // _MOST_POINTS)
    n_points = -(-n_points // n_parts)
    if n_parts > 1:
        shares = np.arange(1, n_parts) / n_parts
        cuts = position[first, None] + (position[last - 1] - position[first])[:, None] * shares
        inner = np.searchsorted(block + 1j * position, block[first, None] + 1j * cuts)
        edges = np.column_stack([first, inner, last])
        interval = np.repeat(interval, n_parts)
        first = edges[:, :-1].ravel()
        last = edges[:, 1:].ravel()

    is_exact = last - first <= n_points
    owner, slot = ranges(0 * first, np.minimum(last - first, n_points))
    is_jump = is_exact[owner]
    first = first[owner] + np.where(is_jump, slot, 0)
    last = np.where(is_jump, first + 1, last[owner])
    slot = np.where(is_jump, 0, slot)
    at = position[first] + (position[last - 1] - position[first]) * (1 + _line(n_points)[slot]) / 2
    rows = JumpRanges(first, last, slot, np.where(is_jump, 1, n_points))
    return JumpNodes(interval[owner], at, rows)


class JumpWeights:
    """The linear map from jumps to the weights of nodes, and its transpose."""

    def __init__(self, position: Array, block: Array, rows: JumpRanges) -> None:
        self.n_jumps = len(position)
        self.n_rows = len(rows.first)
        opens_block = np.diff(block, prepend=-1) != 0
        self._groups = []
        for n_points in np.unique(rows.n_points):
            which = np.flatnonzero(rows.n_points == n_points)
            keys = rows.first[which] * (self.n_jumps + 1) + rows.last[which]
            keys, number = np.unique(keys, return_inverse=True)
            first, last = np.divmod(keys, self.n_jumps + 1)
            sums = _RangeSums(position, opens_block, first, last, int(n_points))
            pick = _selection(which, number * n_points + rows.slot[which], self.n_rows, sums.size)
            self._groups.append((pick, sums))

    def of_jumps(self, jumps: Array) -> Array:
        """Turn (jumps, m) sizes into (rows, m) weights."""
        weights = np.zeros((self.n_rows, jumps.shape[1]))
        for pick, sums in self._groups:
            for columns in _slices(jumps.shape[1], sums.cost):
                weights[:, columns] += pick @ sums.forward(jumps[:, columns])
        return weights

    def at_jumps(self, values: Array) -> Array:
        """Sum the functions with these (rows, m) values over each jump's ranges, giving (jumps, m)."""
        total = np.zeros((self.n_jumps, values.shape[1]))
        for pick, sums in self._groups:
            for columns in _slices(values.shape[1], sums.cost):
                total[:, columns] += sums.backward(pick.T @ values[:, columns])
        return total


def _slices(n: int, cost: float) -> list[slice]:
    return [slice(piece[0], piece[-1] + 1) for piece in pieces(n, cost / 2)]


def _selection(rows: Array, columns: Array, n_rows: int, n_columns: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (n_rows, n_columns))


def _anchors(first: Array, last: Array, opens_block: Array) -> Array:
    """Pick in each range a jump that many ranges pick: its block's first, or the roundest number."""
    bit = np.frexp(np.maximum(first - 1, 0) ^ (last - 1))[1].astype(int) - 1
    bit = np.maximum(bit, 0)
    return np.where(opens_block[first], first, (last - 1) >> bit << bit)


class _RangeSums:
    """Distinct ranges with the same number of nodes. A *run* leads from an anchor in one direction."""

    def __init__(
        self, position: Array, opens_block: Array, first: Array, last: Array, n_points: int
    ) -> None:
        self.n_points = n_points
        self.size = len(first) * n_points
        anchor = _anchors(first, last, opens_block)
        has_left = np.flatnonzero(anchor > first)
        owner = np.r_[np.arange(len(first)), has_left]
        reach = np.r_[last - anchor, (anchor - first)[has_left]]
        codes, run = np.unique(np.r_[2 * anchor, 2 * anchor[has_left] + 1], return_inverse=True)
        lengths = np.zeros(len(codes), int)
        np.maximum.at(lengths, run, reach)

        # Runs of similar length are padded to the same, so that they are summed in one call.
        classes = np.frexp(lengths)[1]
        order = np.argsort(classes, kind="stable")
        self._classes = []
        for label in np.unique(classes):
            alike = classes == label
            lengths[alike] = lengths[alike].max()
            self._classes.append((int(alike.sum()), int(lengths[alike].max())))
        starts = np.empty(len(codes), int)
        starts[order] = np.cumsum(lengths[order]) - lengths[order]
        which, step = ranges(0 * order, lengths[order])
        origin, is_left = np.divmod(codes[order][which], 2)
        jump = np.clip(np.where(is_left, origin - 1 - step, origin + step), 0, len(position) - 1)

        scale = np.ptp(position) or 1.0
        self._jumps = _selection(np.arange(len(jump)), jump, len(jump), len(position))
        self._powers = np.vander((position[jump] - position[origin]) / scale, n_points, True)
        self._ends = _selection(owner, starts[run] + reach - 1, len(first), len(jump))
        lower, upper = ((position[end] - position[anchor]) / scale for end in (first, last - 1))
        self._to_nodes = _from_moments(lower, upper, n_points)
        self.cost = max(len(jump), len(first)) * n_points

    def _accumulate(self, values: Array, backwards: bool) -> None:
        start = 0
        for n_runs, length in self._classes:
            runs = values[start : start + n_runs * length].reshape(n_runs, length, -1)
            runs = runs[:, ::-1] if backwards else runs
            np.cumsum(runs, axis=1, out=runs)
            start += n_runs * length

    def forward(self, jumps: Array) -> Array:
        terms = self._powers[:, :, None] * (self._jumps @ jumps)[:, None, :]
        terms = terms.reshape(len(terms), -1)
        self._accumulate(terms, backwards=False)
        moments = (self._ends @ terms).reshape(-1, self.n_points, jumps.shape[1])
        return (self._to_nodes @ moments).reshape(self.size, -1)

    def backward(self, values: Array) -> Array:
        by_range = values.reshape(-1, self.n_points, values.shape[1])
        coefficients = self._to_nodes.swapaxes(1, 2) @ by_range
        terms = self._ends.T @ coefficients.reshape(len(by_range), -1)
        self._accumulate(terms, backwards=True)
        terms = terms.reshape(len(terms), self.n_points, -1)
        return self._jumps.T @ np.einsum("en,enm->em", self._powers, terms)


def _from_moments(lower: Array, upper: Array, n_points: int) -> Array:
    """Return each node's polynomial in powers of the distance from the anchor, (ranges, nodes, powers)."""
    if n_points == 1:
        return np.ones((len(lower), 1, 1))
    half = (upper - lower) / 2
    powers = np.arange(n_points)
    anchor = np.vander(-(lower + upper) / 2 / half, n_points, True)
    shift = anchor[:, np.maximum(powers[:, None] - powers, 0)] * special.comb(
        powers[:, None], powers
    )
    centred = np.linalg.inv(np.vander(_line(n_points), n_points, True)).T
    return centred @ shift * np.vander(1 / half, n_points, True)[:, None, :]
