"""Holding some reported parameters at given values, whatever the optimiser's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._storage import stored
from .._typing import Array
from .newton import Evaluation, Objective


class Plane(NamedTuple):
    """The points ``theta = base + axes @ x``."""

    base: Array
    axes: Array
    log_det: float  # of the map from x to the coefficients that are not held


@stored("held")
@dataclass(frozen=True)
class Held:
    """Places among the natural parameters, with their values and which of them are positive."""

    places: Array
    values: Array
    positive: Array

    def __len__(self) -> int:
        return len(self.places)

    def subset(self, keep: Array) -> "Held":
        return Held(self.places[keep], self.values[keep], self.positive[keep])

    def constraint(
        self, natural: Callable[[Array], Array], theta: Array, free: Array | None = None
    ) -> "Constraint | None":
        def gap(x: Array) -> Array:
            found = natural(x)[self.places]
            return np.where(self.positive, np.log(np.abs(found / self.values)), found - self.values)

        return Constraint(np.errstate(all="ignore")(gap), theta, free) if len(self) else None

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
        self.support = np.flatnonzero(
            self._slopes(theta + 0.01 * np.cos(self.support + 1.0)).any(axis=0)
        )
        movable = np.ones(len(theta)) if free is None else np.where(free, 1.0, 1e-4)
        self.start = self._solve(theta, movable)
        slopes = np.nan_to_num(self._slopes(self.start))
        _, triangle, order = linalg.qr(
            slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300) * movable,
            pivoting=True,
        )
        if len(slopes) > len(theta) or not np.abs(np.diag(triangle)).min() > 1e-9:
            raise ValueError(
                "The values in fixed= or start= determine or contradict each other. Drop one."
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
