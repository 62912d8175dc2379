"""Holding some reported parameters at given values or equal, whatever the optimiser's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._storage import stored
from .._typing import Array
from .differences import jacobian
from .errors import Contradiction
from .newton import Evaluation, Objective


class Plane(NamedTuple):
    """The points ``theta = base + axes @ x``."""

    base: Array
    axes: Array
    log_det: float  # of the map from x to the coefficients that are not held


@stored("held")
@dataclass(frozen=True)
class Held:
    """Places among the natural parameters, with their values and which of them are positive.

    In each row of `pairs`, the second parameter equals the first. No first is another's second,
    and none is among `places`. `positive_pairs` marks those of positive parameters.
    """

    places: Array
    values: Array
    positive: Array
    pairs: Array = field(default_factory=lambda: np.zeros((0, 2), int))
    positive_pairs: Array = field(default_factory=lambda: np.zeros(0, bool))

    def __len__(self) -> int:
        """Count the parameters that are not free."""
        return len(self.places) + len(self.pairs)

    def subset(self, keep: Array) -> "Held":
        """Keep some of the values, and no pairs."""
        return Held(self.places[keep], self.values[keep], self.positive[keep])

    def constraint(
        self, natural: Callable[[Array], Array], theta: Array, free: Array | None = None
    ) -> "Constraint | None":
        pairs, zeroed = self._off_the_boundary(natural, theta)

        def gap(x: Array) -> Array:
            values = natural(x)
            found = values[self.places]
            gaps = np.where(self.positive, np.log(np.abs(found / self.values)), found - self.values)
            return np.r_[gaps, values[pairs[:, 1]] - values[pairs[:, 0]], x[zeroed]]

        if len(self.places) + len(pairs) + len(zeroed) == 0:
            return None
        return Constraint(np.errstate(all="ignore")(gap), theta, free)

    def _off_the_boundary(
        self, natural: Callable[[Array], Array], theta: Array
    ) -> tuple[Array, Array]:
        """Return the pairs that have an equation, and the coordinates that must be 0 for the rest.

        A standard deviation has no slope at 0, so those that equal it are put there directly.
        """
        if not self.positive_pairs.any():
            return self.pairs, np.zeros(0, int)
        with np.errstate(all="ignore"):
            has_zero = self.positive_pairs & (natural(theta)[self.pairs] == 0).any(axis=1)
        vanishes = np.isin(self.pairs[:, 0], self.pairs[has_zero, 0])
        if not vanishes.any():
            return self.pairs, np.zeros(0, int)
        slopes = jacobian(natural, theta)[self.pairs[vanishes].ravel()]
        return self.pairs[~vanishes], np.flatnonzero(slopes.any(axis=0) & (theta != 0))

    def reach(self, natural: Callable[[Array], Array], theta: Array) -> Array:
        """Return a point near `theta` that has these values."""
        constraint = self.constraint(natural, theta)
        return theta if constraint is None else constraint.start

    def linear(self, transform: Array, shift: Array) -> Plane:
        """Return the `theta` whose coefficients ``shift + transform @ theta`` have these values."""
        held = self.subset(self.places < len(shift))
        rest = np.setdiff1d(np.arange(len(shift)), held.places)
        rows = transform[held.places]
        axes = np.linalg.qr(rows.T, mode="complete")[0][:, len(held) :]
        base = np.linalg.lstsq(rows, held.values - shift[held.places], rcond=0)[0]
        return Plane(base, axes, log_det=float(np.linalg.slogdet(transform[rest] @ axes)[1]))


class Constraint:
    """``gap(theta) = 0``, solved for as many coordinates, the pivots, as it has equations."""

    def __init__(self, gap: Callable[[Array], Array], theta: Array, free: Array | None) -> None:
        self.gap = gap
        self.support = np.arange(len(theta))
        nearby = self._slopes(theta + 0.01 * np.cos(self.support + 1.0))
        self.support = np.flatnonzero(nearby.any(axis=0))
        movable = np.ones(len(theta)) if free is None else np.where(free, 1.0, 1e-4)
        self.start = self._solve(theta, movable)
        slopes = np.nan_to_num(self._slopes(self.start))
        # A slope that changes may vanish on the way, and its coordinate then solves nothing.
        is_straight = np.isclose(np.abs(slopes), np.abs(nearby), rtol=1e-6, atol=0).all(axis=0)
        suitable = movable * np.where(is_straight, 1.0, 0.1)
        _, triangle, order = linalg.qr(
            slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300) * suitable,
            pivoting=True,
        )
        if len(slopes) > len(theta) or not np.abs(np.diag(triangle)).min() > 1e-9:
            raise Contradiction(
                "The values in fixed=, equal= or start= determine or contradict each other. Drop one."
            )
        self.pivots = order[: len(slopes)]

    def _slopes(self, theta: Array, step: float = 1e-6) -> Array:
        slopes = np.zeros((len(self.gap(theta)), len(theta)))
        for k, h in zip(self.support, step * np.eye(len(theta))[self.support], strict=True):
            slopes[:, k] = (self.gap(theta + h) - self.gap(theta - h)) / (2 * step)
        return slopes

    def _solve(self, theta: Array, movable: Array) -> Array:
        """Take damped least-norm Newton steps, each coordinate weighted by `movable`; NaN if they fail."""
        for _ in range(100):
            slopes = self._slopes(theta) * movable
            gap = self.gap(theta)
            if not np.isfinite(slopes.sum() + gap.sum()):
                break
            sizes = np.linalg.norm(slopes, axis=1) + 1e-300
            step = movable * np.linalg.lstsq(slopes / sizes[:, None], -gap / sizes)[0]
            if np.abs(gap / sizes).max() < 1e-9:
                return theta + step
            for _ in range(30):
                if np.linalg.norm(self.gap(theta + step) / sizes) < np.linalg.norm(gap / sizes):
                    break
                step /= 2
            else:
                break
            theta = theta + step
        return np.full(len(theta), np.nan)

    def expand(self, x: Array) -> Array:
        """Move the pivots until the constraint holds."""
        return self._solve(x, 1.0 * np.isin(np.arange(len(x)), self.pivots))

    def tangent(self, theta: Array) -> Array:
        """Return the derivative of `expand`."""
        slopes = self._slopes(theta)
        tangent = np.eye(len(theta))
        tangent[self.pivots] -= np.linalg.solve(slopes[:, self.pivots], slopes)
        return tangent

    def is_folding(self, x: Array) -> bool:
        """Whether the pivots have come to move so fast that others should take their place."""
        now, at_first = (np.abs(self.tangent(at)).max() for at in (self.expand(x), self.start))
        return bool(now > 2 * max(at_first, 1.0))

    def project(self, information: Array, theta: Array) -> Array:
        tangent = self.tangent(theta)
        projected = tangent.T @ information @ tangent
        projected[self.pivots, self.pivots] = 1e12  # so that no pivot looks negligible
        return projected

    def restrict(self, objective: Objective) -> Objective:
        def restricted(x: Array) -> Evaluation:
            theta = self.expand(x)
            if np.isnan(theta).any():
                return Evaluation.impossible(len(x))
            inner = objective(theta)
            if not inner.finite:
                return Evaluation.impossible(len(x))
            multipliers = np.linalg.solve(
                self._slopes(theta)[:, self.pivots].T, inner.score[self.pivots]
            )
            information = inner.information.copy()
            for k, h in zip(self.support, 1e-4 * np.eye(len(x))[self.support], strict=True):
                information[k] += (
                    multipliers
                    @ (self._slopes(theta + h, 1e-4) - self._slopes(theta - h, 1e-4))
                    / 2e-4
                )
            return Evaluation(
                inner.value, self.tangent(theta).T @ inner.score, self.project(information, theta)
            )

        return restricted
