"""A time-to-event outcome: the log hazard at events, less the cumulative hazard while at risk."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._data.frame import Table
from .._data.messages import some
from .._formula.parse import Formula, Link
from .._formula.pspline import row_products
from .._integrate.time import difference_stencil, split_at_breaks
from .._likelihood.calculus import differentiate
from .._likelihood.densities import log1mexp
from .._likelihood.expression import Affine, Expression, multiply, take
from .._likelihood.jet import Jet
from .._likelihood.rows import RowTerm
from .._likelihood.term import Term
from .._storage import stored
from .._typing import Array
from ..families import UserHazard
from .ancillary import Ancillary, add_ancillaries
from .baselines import PROPORTIONAL, Baseline, LogHazard, Pieces, make_baseline, substitution_power
from .measured import HasAncillaries, extra_links
from .predictor import Builder, Context, Leading, Predictor
from .records import Sample, Spells
from .strata import Strata
from .user_hazard import UserBaseline


@dataclass(frozen=True)
class SurvivalSpec:
    """What the user asked of a survival outcome."""

    name: str
    baseline_part: str
    formula: Formula
    time: str | None
    baseline: str | UserHazard
    df: int
    knots: Sequence[float] | None
    dispersion: Formula | None = None

    @property
    def links(self) -> list[Link]:
        return self.formula.links + extra_links(self.baseline)

    def build(self, builder: Builder, sample: Sample) -> "SurvivalOutcome":
        spells = sample.records[self.name]
        assert isinstance(spells, Spells)
        if not spells.event.any():
            raise ValueError(
                f"The outcome {self.name!r} has no events: every time is censored. Check the "
                "coding of the event, and in cross-validation use ClusterKFold(stratify=True)."
            )
        if self.dispersion and (self.dispersion.links or self.time in self.dispersion.variables):
            raise ValueError(
                f"The dispersion of the survival outcome {self.name!r} cannot change over time."
            )
        weights, times = sample.weights_of(spells), spells.stop[spells.event]
        rate = float(weights @ spells.event / (weights @ (spells.stop - spells.start)))
        baseline: Baseline | UserBaseline
        if isinstance(self.baseline, UserHazard):
            baseline = UserBaseline.calibrated(
                self.baseline, self.name, substitution_power(times), spells.stop, rate
            )
        else:
            varies, linked = self.time in self.formula.variables, bool(self.formula.links)
            baseline = make_baseline(
                self.baseline,
                self.df,
                self.knots,
                times,
                weights[spells.event],
                varies=varies,
                linked=linked,
            )
            smoothed = [
                term.margins[0].text for term in self.formula.smooths if len(term.factors) == 1
            ]
            if (
                isinstance(baseline, LogHazard)
                and self.baseline == "exponential"
                and self.time in smoothed
            ):
                baseline = replace(baseline, power=1.0)  # a spline in time needs even nodes
        table = sample.table.take(spells.row).with_column(self.time, spells.stop)
        names = baseline.basis.names
        columns = baseline.basis.columns(spells.stop)
        strata = None
        if self.formula.strata:
            if self.baseline not in PROPORTIONAL:
                raise ValueError(
                    f"strata(...) needs one of the baselines {some(PROPORTIONAL, 9)}. Otherwise add "
                    "the column as a covariate, and in MultiOutcomeModel to dispersion= too."
                )
            strata = Strata.fit(self.formula.strata, table, spells.event)
            names = [f"{name}[{label}]" for label in strata.labels for name in names]
            columns = row_products(strata.indicators(table), columns)
        leading = Leading([(self.baseline_part, name) for name in names], columns)
        guess = baseline.guess(spells.stop, rate)
        predictor, _ = builder.predictor(
            self.name, self.formula, table, self.time, guess, leading=leading, running=True
        )
        ancillary = add_ancillaries(
            builder, self.baseline_part, baseline.ancillaries, self.dispersion, table, None
        )
        builder.describe(self.name)
        return SurvivalOutcome(self.name, predictor, baseline, ancillary, np.unique(times), strata)


@stored("survival_outcome")
@dataclass(frozen=True)
class SurvivalOutcome(HasAncillaries):
    name: str
    predictor: Predictor
    baseline: Baseline | UserBaseline
    ancillary: tuple[Ancillary, ...]
    event_times: Array
    strata: Strata | None = None

    @property
    def user(self) -> UserHazard | None:
        return self.baseline.family if isinstance(self.baseline, UserBaseline) else None

    def mean(self, context: Context, table: Table, time: Array | None) -> Expression:
        return self.predictor.expression(context, table, time)

    def log_hazard(self, context: Context, table: Table, time: Array) -> Expression:
        return self.baseline.log_hazard(_Risk(self, context, table), np.arange(len(time)), time)

    def terms(
        self, context: Context, table: Table, spells: Spells, n_leaves: int, n_points: int
    ) -> list[Term]:
        def cumulative(own: Spells, start: Array, stop: Array) -> Pieces:
            rows = table.take(own.row)
            breaks = context.breaks(self.name, rows, start, stop)
            spell = np.arange(len(start))
            if breaks.size:
                spell, start, stop = split_at_breaks(start, stop, breaks)
            risk = _Risk(self, context, rows.take(spell))
            pieces = self.baseline.cumulative_hazard(risk, start, stop, n_points)
            return replace(pieces, spell=spell[pieces.spell])

        weight = np.ones(len(spells.row)) if spells.weight is None else spells.weight
        stop = spells.stop if spells.lower is None else spells.lower
        terms: list[Term] = []
        if (survived := stop > spells.start).any():
            own = spells.take(survived)
            pieces = cumulative(own, own.start, stop[survived])
            factor = -pieces.weight * weight[survived][pieces.spell]
            terms.append(
                RowTerm.of(operator.mul, [pieces.value], [factor], own.leaf[pieces.spell], n_leaves)
            )
        if (exact := spells.event & (stop == spells.stop)).any():
            own = spells.take(exact)
            log_hazard, data = (
                self.log_hazard(context, table.take(own.row), own.stop),
                [weight[exact]],
            )
            if own.expected is not None:
                data.append(np.log(np.maximum(own.expected, 1e-100)))
            density: Any = operator.mul if own.expected is None else _with_expected
            terms.append(RowTerm.of(density, [log_hazard], data, own.leaf, n_leaves))
        if (inside := spells.event & ~exact).any():
            own = spells.take(inside)
            if own.expected is not None:
                raise ValueError(
                    f"{self.name!r} cannot have both expected hazards and interval-censored events."
                )
            terms.append(
                _interval_term(
                    cumulative(own, stop[inside], own.stop), weight[inside], own.leaf, n_leaves
                )
            )
        return terms

    @property
    def bends(self) -> Array:
        """The places of the coefficients that set a Royston-Parmar baseline apart from the Weibull."""
        if self.baseline.basis.kind != "royston_parmar":
            return np.zeros(0, int)
        return self._baseline_places[:, 2:].ravel()

    @property
    def _baseline_places(self) -> Array:
        """The places of the baseline's coefficients, (strata, columns)."""
        places = self.predictor.parameters[: self.predictor.n_leading]
        return places.reshape(-1, len(self.baseline.basis.names))

    def _weibull_by_hazard(self) -> bool:
        return isinstance(self.baseline, LogHazard) and self.baseline.basis.kind == "weibull"

    def to_reported(self, values: Array) -> None:
        """Report ``log h = a + c log t`` as ``H = exp(Intercept) t ** shape``, in place."""
        if self._weibull_by_hazard():
            intercept, shape = self._baseline_places.T
            values[shape] += 1
            values[intercept] -= np.log(values[shape])

    def from_reported(self, values: Array) -> None:
        if self._weibull_by_hazard():
            intercept, shape = self._baseline_places.T
            values[intercept] += np.log(values[shape])
            values[shape] -= 1


def _with_expected(log_hazard: Jet, weight: Array, log_expected: Array) -> Jet:
    return ((log_hazard - log_expected).softplus() + log_expected) * weight


def _interval_term(pieces: Pieces, weight: Array, leaf: Array, n_leaves: int) -> Term:
    """Lay each interval's pieces side by side, since the chance of an event in it is not their sum."""
    first, counts = np.searchsorted(pieces.spell, np.arange(len(leaf))), np.bincount(pieces.spell)
    slots = [first + np.minimum(k, counts - 1) for k in range(counts.max())]
    factors = [pieces.weight[rows] * (k < counts) for k, rows in enumerate(slots)]
    return RowTerm.of(
        _event_within,
        [take(pieces.value, rows) for rows in slots],
        [*factors, weight],
        leaf,
        n_leaves,
    )


def _event_within(*arguments: Any) -> Jet:
    n = len(arguments) // 2
    first, *rest = (
        value * factor for value, factor in zip(arguments[:n], arguments[n:-1], strict=True)
    )
    return log1mexp(sum(rest, first)) * arguments[-1]


@dataclass(frozen=True)
class _Risk:
    outcome: SurvivalOutcome
    context: Context
    table: Table

    def baseline(self, which: Array, columns: Array) -> Expression:
        if self.outcome.strata is not None:
            columns = row_products(self.outcome.strata.indicators(self.table.take(which)), columns)
        return self.outcome.predictor.leading(columns)

    def eta(self, which: Array, time: Array) -> Expression:
        return self.outcome.predictor.expression(self.context, self.table.take(which), time)

    def eta_slope(self, which: Array, time: Array) -> Expression:
        predictor = self.outcome.predictor
        if predictor.time not in predictor.variables and not predictor.links:
            return Affine.known(np.zeros(len(time)))
        breaks = partial(self.context.breaks, self.outcome.name, self.table.take(which))
        times, step = difference_stencil("slope", time, 0.0, breaks)
        slope = differentiate([self.eta(which, at) for at in times], step).slope
        return multiply(Affine.known(time), slope)

    def ancillary(self, which: Array, time: Array) -> tuple[Expression, ...]:
        return tuple(self.outcome.others(self.context, self.table.take(which), time))
