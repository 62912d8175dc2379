"""Baselines: how a predictor becomes a log hazard and a cumulative hazard.

Every baseline is linear in a few columns of time, which join the predictor's own. They differ
in what the sum means: the log hazard, the log cumulative hazard, or the location of log time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from .._data.messages import check_count, some
from .._data.ties import SLACK
from .._formula.bases import quantile_knots, restricted_cubic
from .._integrate.time import time_nodes
from .._likelihood.errors import ERRORS
from .._likelihood.expression import Affine, Composite, Expression, add, multiply
from .._likelihood.jet import Jet
from .._storage import stored
from .._typing import Array
from .ancillary import Wanted

PROPORTIONAL = ("exponential", "weibull", "gompertz", "royston_parmar", "piecewise", "spline")
ACCELERATED = tuple(ERRORS)


class Risk(Protocol):
    """A survival outcome's predictor for some spells, which `which` picks by position."""

    def baseline(self, which: Array, columns: Array) -> Expression: ...

    def eta(self, which: Array, time: Array) -> Expression: ...

    def eta_slope(self, which: Array, time: Array) -> Expression:
        """Return the derivative of `eta` in log time."""

    def ancillary(self, which: Array, time: Array) -> tuple[Expression, ...]: ...


@dataclass(frozen=True)
class Pieces:
    """Summands ``weight * value`` of the cumulative hazards of spells, sorted by spell."""

    spell: Array
    weight: Array
    value: Expression


@stored("time_basis")
@dataclass(frozen=True)
class TimeBasis:
    """A baseline's columns; `knots` are on the scale on which it is a polynomial."""

    kind: str
    knots: Array

    @property
    def names(self) -> list[str]:
        if self.kind == "piecewise":
            edges = np.r_[0, self.knots, np.inf]
            return [f"log_hazard({a:.6g},{b:.6g})" for a, b in pairwise(edges)]
        if self.kind in ("royston_parmar", "spline"):
            return ["Intercept", *(f"rcs{k}" for k in range(1, len(self.knots)))]
        return ["Intercept", "shape"] if self.kind in ("weibull", "gompertz") else ["Intercept"]

    def columns(self, time: Array, derivative: bool = False) -> Array:
        """Return the columns, or for the bases in log time their derivatives in it."""
        constant = np.full((len(time), 1), 0.0 if derivative else 1.0)
        if self.kind == "piecewise":
            return np.eye(len(self.knots) + 1)[np.searchsorted(self.knots * (1 + SLACK), time)]
        if self.kind == "gompertz":
            return np.column_stack([constant, time])
        if len(self.knots):
            return np.hstack([constant, restricted_cubic(np.log(time), self.knots, derivative)])
        return constant


@stored("log_hazard")
@dataclass(frozen=True)
class LogHazard:
    """``log h = basis + eta``, integrated numerically unless it is a step function."""

    basis: TimeBasis
    power: float
    stepwise: bool

    ancillaries = ()
    risk_sign = 1.0

    @property
    def needs_nodes(self) -> bool:
        return not self.stepwise

    def guess(self, time: Array, rate: float) -> Array:
        return np.full(len(time), np.log(rate))

    def log_hazard(self, risk: Risk, which: Array, time: Array) -> Expression:
        return add(risk.baseline(which, self.basis.columns(time)), risk.eta(which, time))

    def hazard(self, risk: Risk, which: Array, time: Array) -> Expression:
        return Composite(Jet.exp, (self.log_hazard(risk, which, time),))

    def cumulative_hazard(self, risk: Risk, start: Array, stop: Array, n_points: int) -> Pieces:
        cuts = self.basis.knots if self.basis.kind == "piecewise" else np.zeros(0)
        n_points, power = (1, 1.0) if self.stepwise else (n_points, self.power)
        nodes = time_nodes(start, stop, n_points, power, cuts)
        return Pieces(nodes.interval, nodes.weight, self.hazard(risk, nodes.interval, nodes.time))


@stored("spline_cumulative_baseline")
@dataclass(frozen=True)
class SplineCumulativeBaseline(LogHazard):
    """``h = h0 exp(eta)``, where ``log H0`` is the spline.

    A marker's trajectory may fall, so adding it to ``log H`` would give negative hazards.
    """

    def guess(self, time: Array, rate: float) -> Array:
        return np.log(rate * time)

    def _slope(self, risk: Risk, which: Array, time: Array) -> Expression:
        return risk.baseline(which, self.basis.columns(time, derivative=True) / time[:, None])

    def log_hazard(self, risk: Risk, which: Array, time: Array) -> Expression:
        slope = Composite(Jet.log, (self._slope(risk, which, time),))
        return add(super().log_hazard(risk, which, time), slope)

    def hazard(self, risk: Risk, which: Array, time: Array) -> Expression:
        level = Composite(Jet.exp, (super().log_hazard(risk, which, time),))
        return multiply(level, self._slope(risk, which, time))


def difference(function: Callable[[Array, Array], Expression], start: Array, stop: Array) -> Pieces:
    """Return ``H(stop) - H(start)`` for a cumulative hazard in closed form."""
    ends = np.column_stack([start, stop])
    spell, end = np.nonzero(ends > 0)
    return Pieces(spell, 2.0 * end - 1, function(spell, ends[spell, end]))


@stored("log_cumulative_hazard")
@dataclass(frozen=True)
class LogCumulativeHazard:
    """``log H = basis + eta``: the Royston-Parmar model, and without knots the Weibull."""

    basis: TimeBasis

    ancillaries = ()
    risk_sign = 1.0
    needs_nodes = False

    def guess(self, time: Array, rate: float) -> Array:
        return np.log(rate * time)

    def _log_cumulative(self, risk: Risk, which: Array, time: Array) -> Expression:
        return add(risk.baseline(which, self.basis.columns(time)), risk.eta(which, time))

    def log_hazard(self, risk: Risk, which: Array, time: Array) -> Expression:
        slope = add(
            risk.baseline(which, self.basis.columns(time, True)), risk.eta_slope(which, time)
        )
        level = add(self._log_cumulative(risk, which, time), Affine.known(-np.log(time)))
        return add(level, Composite(Jet.log, (slope,)))

    def cumulative_hazard(self, risk: Risk, start: Array, stop: Array, n_points: int) -> Pieces:
        def cumulative(which: Array, time: Array) -> Expression:
            return Composite(Jet.exp, (self._log_cumulative(risk, which, time),))

        return difference(cumulative, start, stop)


def _standardize(residual: Jet, log_sigma: Jet) -> Jet:
    return residual * (-log_sigma).exp()


@stored("accelerated_time")
@dataclass(frozen=True)
class AcceleratedTime:
    """``log T = Intercept + eta + sigma * error``."""

    basis: TimeBasis

    risk_sign = -1.0
    needs_nodes = False

    @property
    def ancillaries(self) -> list[Wanted]:
        return [Wanted("sigma")] + [Wanted("Q", "identity", 0.5)] * (self.basis.kind == "gengamma")

    def guess(self, time: Array, rate: float) -> Array:
        return np.full(len(time), -np.log(rate))

    def _error(self, risk: Risk, which: Array, time: Array) -> tuple[Expression, ...]:
        """Return the standardised error at `time`, followed by its distribution's shapes."""
        location = add(risk.baseline(which, self.basis.columns(time)), risk.eta(which, time))
        residual = add(Affine.known(np.log(time)), _negative(location, len(time)))
        log_sigma, *shapes = risk.ancillary(which, time)
        return Composite(_standardize, (residual, log_sigma)), *shapes

    def log_hazard(self, risk: Risk, which: Array, time: Array) -> Expression:
        slope = _negative(risk.eta_slope(which, time), len(time))
        return add(
            Composite(ERRORS[self.basis.kind][0], self._error(risk, which, time)),
            Composite(Jet.log, (add(Affine.known(np.ones(len(time))), slope),)),
            _negative(add(risk.ancillary(which, time)[0], Affine.known(np.log(time))), len(time)),
        )

    def cumulative_hazard(self, risk: Risk, start: Array, stop: Array, n_points: int) -> Pieces:
        def cumulative(which: Array, time: Array) -> Expression:
            return Composite(ERRORS[self.basis.kind][1], self._error(risk, which, time))

        return difference(cumulative, start, stop)


def _negative(expression: Expression, n_rows: int) -> Expression:
    return multiply(Affine.known(np.full(n_rows, -1.0)), expression)


Baseline = LogHazard | LogCumulativeHazard | AcceleratedTime


def substitution_power(event_times: Array) -> float:
    # Log Weibull times have sd 1.28 / shape, and the substitution should outweigh a small shape.
    return float(np.clip(np.round(2 * np.log(event_times).std()), 3, 12))


def make_baseline(
    kind: str,
    df: int,
    knots: Sequence[float] | None,
    event_times: Array,
    weights: Array,
    *,
    varies: bool,
    linked: bool,
) -> Baseline:
    """Choose knots and form, given whether the predictor varies in time or links to outcomes."""
    basis = TimeBasis(kind, _knots(kind, df, knots, event_times, weights))
    varies = varies or linked
    if kind in ACCELERATED:
        return AcceleratedTime(basis)
    if (kind == "royston_parmar" and not linked) or (kind == "weibull" and not varies):
        return LogCumulativeHazard(basis)
    power = substitution_power(event_times)
    if kind == "royston_parmar":
        return SplineCumulativeBaseline(basis, power, False)
    return LogHazard(basis, power, not varies and kind in ("exponential", "piecewise"))


def _knots(
    kind: str, df: int, given: Sequence[float] | None, times: Array, weights: Array
) -> Array:
    if kind == "weibull":
        return np.array([0.0, 1.0])  # a spline without interior knots is a line
    if kind not in ("royston_parmar", "spline", "piecewise"):
        return np.zeros(0)
    stepwise = kind == "piecewise"
    scaled = times if stepwise else np.log(times)
    if given is None:
        check_count("df", df, most=100)
        knots = quantile_knots(scaled, df, weights)
    else:
        interior = np.unique(np.asarray(given, float))
        lowest = 0 if stepwise else times.min()
        if not ((interior > lowest) & (interior < times.max())).all():
            raise ValueError(
                f"knots={some(interior, 9)} must be interior knots on the scale of time, strictly "
                f"between {lowest:.6g} and the last event at {times.max():.6g}."
            )
        knots = np.r_[scaled.min(), interior if stepwise else np.log(interior), scaled.max()]
    if stepwise:
        counts = np.bincount(np.searchsorted(knots[1:-1], times), minlength=len(knots) - 1)
        if not counts.all():
            raise ValueError(
                f"The baseline has no event in the interval that ends at "
                f"{knots[1 + np.argmin(counts)]:.6g}. Use fewer knots or a smaller df."
            )
        return knots[1:-1]
    if len(np.unique(times)) < max(len(knots), 2):
        raise ValueError(
            f"The {kind} baseline needs {max(len(knots), 2)} distinct event times, but there are "
            f'{len(np.unique(times))}. Use a smaller df, or baseline="exponential".'
        )
    return knots
