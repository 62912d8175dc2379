"""A time-to-event outcome: the log hazard at events, less the cumulative hazard while at risk."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._data.frame import Table
from .._formula.parse import Formula
from .._integrate.time import stencil
from .._likelihood.expression import Affine, Expression, weighted_sum
from .._likelihood.jet import Jet
from .._likelihood.rows import RowTerm
from .._likelihood.term import Term
from .._storage import stored
from .._typing import Array
from .baselines import Baseline, LogHazard, make_baseline
from .predictor import Builder, Context, Leading, Predictor
from .records import Sample, Spells


@dataclass(frozen=True)
class SurvivalSpec:
    """What the user asked of a survival outcome."""

    name: str
    baseline_part: str
    formula: Formula
    time: str | None
    baseline: str
    df: int
    knots: Sequence[float] | None

    def build(self, builder: Builder, sample: Sample) -> "SurvivalOutcome":
        spells = sample.records[self.name]
        assert isinstance(spells, Spells)
        if not spells.event.any():
            raise ValueError(
                f"The outcome {self.name!r} has no events: every time is censored. Check the "
                "coding of the event, and in cross-validation use ClusterKFold(stratify=True)."
            )
        weights, times = sample.weights_of(spells), spells.stop[spells.event]
        baseline = make_baseline(
            self.baseline,
            self.df,
            self.knots,
            times,
            weights[spells.event],
            varies=self.time in self.formula.variables,
            linked=bool(self.formula.links),
        )
        rate = float(weights @ spells.event / (weights @ (spells.stop - spells.start)))
        names = [(self.baseline_part, name) for name in baseline.basis.names]
        predictor, _ = builder.predictor(
            self.name,
            self.formula,
            sample.table.take(spells.row).with_column(self.time, spells.stop),
            self.time,
            baseline.guess(spells.stop, rate),
            leading=Leading(names, baseline.basis.columns(spells.stop)),
        )
        ancillary = tuple(
            int(builder.parameters.add([(self.baseline_part, name)], scale=scale)[0])
            for name, scale in baseline.ancillary_names
        )
        builder.describe(self.name, (0.0, 1.0), (0.0, 1.0))
        return SurvivalOutcome(self.name, predictor, baseline, ancillary, np.unique(times))


@stored("survival_outcome")
@dataclass(frozen=True)
class SurvivalOutcome:
    name: str
    predictor: Predictor
    baseline: Baseline
    ancillary: tuple[int, ...]
    event_times: Array

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return (self.predictor,)

    @property
    def parameters(self) -> Array:
        return np.r_[self.predictor.parameters, self.ancillary].astype(int)

    def mean(self, eta: Expression) -> Expression:
        return eta

    def terms(
        self, context: Context, table: Table, spells: Spells, n_leaves: int, n_points: int
    ) -> list[Term]:
        if len(spells.row) == 0:
            return []
        risk = _Risk(self, context, table.take(spells.row))
        pieces = self.baseline.cumulative_hazard(risk, spells.start, spells.stop, n_points)
        leaf = spells.leaf[pieces.spell]
        terms: list[Term] = [
            RowTerm.of(operator.mul, [pieces.value], [-pieces.weight], leaf, n_leaves)
        ]
        events = np.flatnonzero(spells.event)
        if len(events):
            log_hazard = self.baseline.log_hazard(risk, events, spells.stop[events])
            terms.append(RowTerm.of(_identity, [log_hazard], [], spells.leaf[events], n_leaves))
        return terms

    def _weibull_by_hazard(self) -> bool:
        return isinstance(self.baseline, LogHazard) and self.baseline.basis.kind == "weibull"

    def to_reported(self, values: Array) -> None:
        """Report ``log h = a + c log t`` as ``H = exp(Intercept) t ** shape``, in place."""
        if self._weibull_by_hazard():
            intercept, shape = self.predictor.parameters[:2]
            values[shape] += 1
            values[intercept] -= np.log(values[shape])

    def from_reported(self, values: Array) -> None:
        if self._weibull_by_hazard():
            intercept, shape = self.predictor.parameters[:2]
            values[intercept] += np.log(values[shape])
            values[shape] -= 1


def _identity(value: Jet) -> Jet:
    return value


@dataclass(frozen=True)
class _Risk:
    outcome: SurvivalOutcome
    context: Context
    table: Table

    def baseline(self, columns: Array) -> Expression:
        return self.outcome.predictor.leading(columns)

    def eta(self, which: Array, time: Array) -> Expression:
        return self.outcome.predictor.expression(self.context, self.table.take(which), time)

    def eta_slope(self, which: Array, time: Array) -> Expression:
        predictor = self.outcome.predictor
        if predictor.time not in predictor.variables and not predictor.links:
            return Affine.known(np.zeros(len(time)))
        points = stencil("slope", time, 0.0)
        return weighted_sum((weight * time, self.eta(which, at)) for weight, at in points)

    def ancillary(self, which: Array, time: Array) -> tuple[Expression, ...]:
        return tuple(Affine.fixed(np.ones((len(time), 1)), [k]) for k in self.outcome.ancillary)
