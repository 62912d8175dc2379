"""Predictions from a frailty model: AR(1) forecasts, and curves on Breslow's baseline."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._data.frame import Frame, complete_rows
from .._data.hierarchy import Grouping
from .._data.messages import check_choice, some
from .._data.ties import SLACK
from .._inference.robust_baseline import RobustBaseline
from .._integrate.rules import normal_draws
from .._integrate.steep import steep_line
from .._likelihood.recursion import Recursion
from .._model.episodes import FrailtyRoles, cox_design, read_order
from .._model.frailty_fit import FrailtyModel
from .._model.levels import effect_starts
from .._model.linear import LinearRows
from .._storage import stored
from .._typing import Array
from .expectations import log_mean_exp, pieces
from .groups import EFFECTS, known_units, unit_numbers
from .quantities import Futures


@stored("frailty_history")
@dataclass(frozen=True)
class FrailtyHistory:
    """The predicted frailty of every row of the fit, sorted by subject and order."""

    subjects: pd.Index
    subject: Array
    order: Array
    frailty: Array
    error: Array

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
    """The hazard's increments by stratum and time, for a predictor equal to `shift`.

    Bands need each increment's number of events, `mass`, and its risk set's mean covariates.
    """

    strata: pd.Index | None
    stratum: Array
    time: Array
    hazard: Array
    shift: float
    mass: Array
    means: Array
    robust: RobustBaseline | None = None

    def at(self, stratum: Array, times: Array) -> Array:
        """Return the cumulative hazard at (n, m) times."""
        cumulative = np.r_[0.0, np.cumsum(self.hazard)]
        times = np.minimum(times, 1e300) * (1 + SLACK)
        ends = np.searchsorted(
            self.stratum + 1j * self.time, stratum[:, None] + 1j * times, "right"
        )
        return cumulative[ends] - cumulative[np.searchsorted(self.stratum, stratum)][:, None]

    def spared(self, stratum: Array, time: Array) -> Array:
        """Return the hazard that an event at each time is not exposed to under Efron's rule.

        Of d tied events, each is at risk for the k-th with a chance of ``1 - k / d``.
        """
        keys = self.stratum + 1j * self.time
        tied_keys, first, group, counts = np.unique(keys, True, True, True)
        gone = (np.arange(len(keys)) - first[group]) / counts[group]
        wanted = stratum + 1j * time * (1 + SLACK)
        place = np.maximum(np.searchsorted(tied_keys, wanted, "right") - 1, 0)
        is_tied = (tied_keys[place].real == stratum) & np.isclose(
            tied_keys[place].imag, time, rtol=2 * SLACK, atol=0
        )
        return np.where(is_tied, np.bincount(group, gone * self.hazard)[place], 0.0)

    def draws(
        self, covariance: Array, n: int, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array]]:
        """Yield changes of the parameters, each with increments for the risk sets' own covariates."""
        if self.robust is None:
            for change in normal_draws(covariance, n, rng):
                yield change, self.hazard * rng.gamma(self.mass, 1 / self.mass)
            return
        for change, factors in self.robust.draws(self.hazard, self.stratum, n, rng):
            padded = np.pad(change, (0, len(covariance) - len(change)))
            yield padded, self.hazard * factors[self.robust.bins]

    def table(self) -> pd.DataFrame:
        """Tabulate the cumulative hazard of a predictor of 0, with a column per stratum."""
        times, labels = np.unique(self.time), ["baseline"] if self.strata is None else self.strata
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.at(np.arange(len(labels)), times[None]) * np.exp(-self.shift)
        return pd.DataFrame(values.T, pd.Index(times, name="time"), labels)


@stored("frailty_fit")
@dataclass(frozen=True)
class FrailtyFit:
    """Forecasts need each training row's frailty, which `history` keeps."""

    spec: FrailtyModel
    roles: FrailtyRoles
    beta: Array
    theta: Array
    covariance: Array
    baseline: StepBaseline
    effects: list[pd.DataFrame]  # by level
    errors: list[pd.DataFrame]
    history: FrailtyHistory | None

    @property
    def strata(self) -> Grouping | None:
        return self.roles.strata

    def variants(self, n: int, rng: np.random.Generator) -> Iterator["FrailtyFit"]:
        """Draw the parameters, the baseline and the effects.

        The mean of a level's intercepts cannot be told from the baseline, so the two move oppositely.
        """
        p, prior = len(self.beta), self.spec.prior(self.theta)
        for change, increments in self.baseline.draws(self.covariance, n, rng):
            effects, history, lift = [], self.history, 0.0
            for level, means, errors in zip(
                self.spec.levels, self.effects, self.errors, strict=True
            ):
                common = (
                    np.diag(level.covariance(self.theta))
                    / len(means)
                    * (means.columns == "Intercept")
                )
                shared = np.sqrt(common) * rng.standard_normal()
                own = np.sqrt(np.maximum(errors**2 - common, 0)) * rng.standard_normal(means.shape)
                effects.append(means + own - shared)
                lift += shared.sum()
            if history is not None:
                shared = np.sqrt(prior.variance / len(history.subjects)) * rng.standard_normal()
                own = history.error * rng.standard_normal(len(history.error))
                history, lift = (
                    replace(history, frailty=history.frailty + own - shared),
                    lift + shared,
                )
            base = self.baseline
            hazard = increments * np.exp(lift - base.means @ change[:p])
            yield replace(
                self,
                beta=self.beta + change[:p],
                theta=self.theta + change[p:],
                baseline=replace(base, hazard=hazard),
                effects=effects,
                history=history,
            )


@dataclass(frozen=True)
class FrailtyRows:
    """Rows to predict, with their unit at each level and their subject; -1 where the fit has none."""

    rows: Array
    design: LinearRows
    units: list[Array]
    subject: Array
    order: Array | None
    varies: bool  # whether unknown effects vary, or are 0

    @classmethod
    def read(
        cls, fit: FrailtyFit, frame: Frame, effects: str, missing: str, order: Array | None = None
    ) -> "FrailtyRows":
        check_choice("effects", effects, EFFECTS)
        table = frame.table(fit.roles.covariates)
        rows = np.flatnonzero(complete_rows(table.columns, frame.filled(), missing))

        def units(grouping: Grouping, known: pd.Index) -> Array:
            return (
                known_units(frame, grouping, known, rows)
                if effects == "auto"
                else np.full(len(rows), -1)
            )

        subject = np.full(len(rows), -1)
        if fit.history is not None:
            subject = units(fit.roles.groupings[-1], fit.history.subjects)
            if fit.roles.order in frame.names:
                order = read_order(frame, fit.roles.order)
                if np.isnan(order[rows[subject >= 0]]).any():
                    raise ValueError(
                        f"Column {fit.roles.order!r} is missing for a known subject. Give the episode's "
                        "number, or drop the column to predict each subject's next episode."
                    )
        levels = [
            units(level.grouping, own.index)
            for level, own in zip(fit.spec.levels, fit.effects, strict=True)
        ]
        own_order = None if order is None else np.nan_to_num(order[rows])
        return cls(
            rows,
            cox_design(fit.spec.model, table, rows),
            levels,
            subject,
            own_order,
            effects != "fixed",
        )

    def parts(self, fit: FrailtyFit) -> tuple[Array, list[Array]]:
        """Return the predictor from what is known of the levels, and each one's loadings on what is not."""
        mean, loadings, levels = self.design.offset + self.design.x @ fit.beta, [], fit.spec.levels
        for level, start, known, unit in zip(
            levels, effect_starts(levels), fit.effects, self.units, strict=False
        ):
            z, own = (
                self.design.z[:, start : start + level.size],
                np.linalg.solve(level.basis, known.to_numpy().T).T,
            )
            mean += (unit >= 0) * (z * own[unit]).sum(axis=1)
            loadings.append((unit < 0)[:, None] * self.varies * z @ level.factor(fit.theta))
        return mean, loadings

    def predictor(self, fit: FrailtyFit) -> tuple[Array, Array]:
        """Return the predictor's mean and its unexplained variance."""
        (mean, loadings), prior = self.parts(fit), fit.spec.prior(fit.theta)
        variance = sum(((own**2).sum(axis=1) for own in loadings), np.zeros(len(mean)))
        if fit.history is not None:
            forecast, rest = fit.history.forecast(
                self.subject, self.order, prior.variance, prior.phi
            )
            mean, variance = mean + forecast, variance + rest * self.varies
        return mean, variance

    def draw(self, fit: FrailtyFit, frame: Frame, rng: np.random.RandomState) -> Array:
        """Draw the predictor. A known subject's episodes are drawn one by one, given the fitted ones."""
        (eta, loadings), prior = self.parts(fit), fit.spec.prior(fit.theta)
        for level, own in zip(fit.spec.levels, loadings, strict=True):
            units = unit_numbers(frame, level.grouping, self.rows)
            eta += (own * rng.standard_normal(own.shape)[units]).sum(axis=1)
        if fit.history is None or not self.varies:
            return eta
        subject = unit_numbers(frame, fit.roles.groupings[-1], self.rows)
        sort = np.lexsort([np.arange(len(eta)) if self.order is None else self.order, subject])
        gaps = 1 if self.order is None else np.abs(np.diff(self.order[sort], prepend=0)).astype(int)
        memory = (np.diff(subject[sort], prepend=-1) == 0) * prior.phi**gaps
        noise, path = rng.standard_normal(len(eta)), np.empty(len(eta))
        path[sort] = Recursion([[memory]], len(eta)).solve([np.sqrt(1 - memory**2) * noise[sort]])[
            0
        ]
        forecast, rest = fit.history.forecast(self.subject, self.order, prior.variance, prior.phi)
        return eta + forecast + np.sqrt(rest) * np.where(self.subject < 0, path, noise)


@dataclass(frozen=True)
class StepFutures(Futures):
    """Curves on Breslow's baseline, averaged over a normal predictor; `drawn` fixes the predictor."""

    fit: FrailtyFit
    own: FrailtyRows
    stratum: Array
    start: Array
    drawn: Array | None = None

    is_step = True

    @classmethod
    def of(cls, fit: FrailtyFit, frame: Frame, own: FrailtyRows, start: Array) -> "StepFutures":
        stratum = np.zeros(len(own.rows), int)
        if fit.roles.strata is not None:
            stratum = known_units(frame, fit.roles.strata, fit.baseline.strata, own.rows)
            if (stratum < 0).any():
                raise ValueError(
                    f"Rows {some(own.rows[stratum < 0])} are in a stratum of {fit.roles.strata.name!r} that "
                    "the fit did not see, so they have no baseline. Merge it with another."
                )
        return cls(fit, own, stratum, start)

    @property
    def event_times(self) -> Array:
        return np.unique(self.fit.baseline.time)

    def at(self, fit: FrailtyFit) -> "StepFutures":
        return replace(self, fit=fit)

    def exposure(self, time: Array, event: Array) -> Array:
        """Return each row's expected number of events up to its time, with ties as in the fit."""
        rows = self.own.rows
        baseline = self.fit.baseline
        exposure = self.cumulative_hazard(time[:, None])[:, 0]
        risk = np.exp(np.minimum(self.own.predictor(self.fit)[0] - baseline.shift, 500))
        exposure[rows] -= np.where(event[rows], risk * baseline.spared(self.stratum, time[rows]), 0)
        return np.maximum(exposure, 0)

    def cumulative_hazard(self, times: Array) -> Array:
        rows, baseline, result = self.own.rows, self.fit.baseline, np.full(times.shape, np.nan)
        mean, variance = (
            self.own.predictor(self.fit) if self.drawn is None else (self.drawn, 0 * self.drawn)
        )
        edges = np.maximum(np.column_stack([self.start, times]), self.start[:, None])[rows]
        values = (
            baseline.at(self.stratum, edges)
            * np.exp(np.minimum(mean - baseline.shift, 500))[:, None]
        )
        sd = np.sqrt(variance)
        strengths = np.ceil(sd)
        for strength in np.unique(strengths[strengths > 0]):
            nodes, weights = steep_line(strength)
            alike = np.flatnonzero(strengths == strength)
            for piece in pieces(len(alike), 3 * len(nodes) * edges.shape[1]):
                which = alike[piece]
                multiples = np.exp(np.minimum(sd[which, None, None] * nodes, 200))
                values[which] = -log_mean_exp(-values[which, :, None] * multiples, weights)
        result[rows] = values[:, 1:] - values[:, :1]
        return result
