"""Predictions from a frailty model: AR(1) forecasts, and curves on Breslow's baseline."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from .._storage import stored
from .._typing import Array
from .expectations import log_mean_exp


@stored("frailty_history")
@dataclass(frozen=True)
class FrailtyHistory:
    """The predicted frailty of every row of the fit, sorted by subject and order."""

    subjects: pd.Index
    subject: Array
    order: Array
    frailty: Array

    def forecast(
        self, subject: Array, order: Array | None, variance: float, phi: float
    ) -> tuple[Array, Array]:
        """Return the frailty's mean and variance given its neighbours; no order means the next."""
        last = np.searchsorted(self.subject, subject, "right") - 1
        order = self.order[last] + 1 if order is None else order
        # Complex numbers sort by their real and then their imaginary part.
        after = np.searchsorted(self.subject + 1j * self.order, subject + 1j * order, "right")
        sides: list[tuple[Array, Array]] = []
        for row in (np.maximum(after - 1, 0), np.minimum(after, len(self.order) - 1)):
            right_side = (row == after) == bool(sides)
            gap = np.abs(order - self.order[row]).astype(int)
            sides.append(
                (
                    np.where((self.subject[row] == subject) & right_side, phi**gap, 0.0),
                    self.frailty[row],
                )
            )
        (a, before), (b, later) = sides
        b = np.where(np.abs(a) == 1, 0.0, b)
        rest = 1 - (a * b) ** 2
        mean = (a * (1 - b * b) * before + b * (1 - a * a) * later) / rest
        return mean, variance * (1 - a * a) * (1 - b * b) / rest


@stored("step_baseline")
@dataclass(frozen=True)
class StepBaseline:
    """The hazard's increments by stratum and time, for a predictor equal to `shift`."""

    strata: pd.Index | None
    stratum: Array
    time: Array
    hazard: Array
    shift: float

    def at(self, stratum: Array, times: Array) -> Array:
        """Return the cumulative hazard, (len(stratum), len(times))."""
        cumulative, (own, back) = (
            np.r_[0.0, np.cumsum(self.hazard)],
            np.unique(stratum, return_inverse=True),
        )
        ends = np.searchsorted(self.stratum + 1j * self.time, own[:, None] + 1j * times, "right")
        return (cumulative[ends] - cumulative[np.searchsorted(self.stratum, own)][:, None])[back]

    def cumulative_hazard(
        self, stratum: Array, mean: Array, variance: Array, times: Array
    ) -> Array:
        """Return minus the log of survival, averaged over a normal predictor."""
        result = self.at(stratum, times) * np.exp(mean - self.shift)[:, None]
        nodes, weights = special.roots_hermitenorm(61)
        uncertain = np.flatnonzero(variance > 0)
        for rows in np.array_split(uncertain, 1 + len(uncertain) * len(times) // 20_000):
            multiples = np.exp(np.sqrt(variance[rows])[:, None, None] * nodes)
            result[rows] = -log_mean_exp(
                -result[rows, :, None] * multiples, weights / weights.sum()
            )
        return result

    def table(self) -> pd.DataFrame:
        """Tabulate the cumulative hazard of a predictor of 0, with a column per stratum."""
        times, labels = np.unique(self.time), ["baseline"] if self.strata is None else self.strata
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.at(np.arange(len(labels)), times) * np.exp(-self.shift)
        return pd.DataFrame(values.T, pd.Index(times, name="time"), labels)
