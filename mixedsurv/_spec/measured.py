"""An outcome that is measured, as opposed to waited for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._algebra.expression import Expression
from .._data.frame import Table
from .._data.records import Measurements, Sample
from .._families.family import Density, Family
from .._families.lookup import family_of, name_of
from .._families.user import UserFamily
from .._families.user_calls import UserFunction, takes_time
from .._formula.parse import Formula
from .._formula.terms import Link
from .._messages import some
from .._storage import stored
from .._typing import Array
from .ancillary import Ancillary, HasAncillaries, add_ancillaries, predictor_links
from .predictor import Builder, Context, Leading, Predictor
from .smooth import Magnitude


@dataclass(frozen=True)
class MeasuredSpec:
    """What the user asked of a measured outcome."""

    name: str
    formula: Formula
    time: str | None
    family: str | UserFamily = "gaussian"
    dispersion: Formula | None = None

    @property
    def formulas(self) -> list[Formula]:
        return [self.formula] if self.dispersion is None else [self.formula, self.dispersion]

    @property
    def links(self) -> list[Link]:
        extra = predictor_links(family_of(self.family).extra_predictors)
        return [link for formula in self.formulas for link in formula.links] + extra

    def build(self, builder: Builder, sample: Sample) -> "MeasuredOutcome":
        self.formula.refuse_strata()
        family = family_of(self.family)
        records = sample.records[self.name]
        assert isinstance(records, Measurements)
        table = sample.table.take(records.row)
        if not family.has_response:
            return self._build_predictor_alone(builder, table)

        y = self._responses(family, records)
        start = family.start(self.name, y)
        leading = None
        if start.columns is not None:
            leading = Leading([(self.name, name) for name in start.names], start.columns)
        predictor, residuals = builder.predictor(
            self.name,
            self.formula,
            table,
            self.time,
            start.guess,
            leading=leading,
            standardize=family.is_on_response_scale,
        )
        if family.is_normal and residuals.std() < 1e-10 * predictor.unit:
            raise ValueError(
                f"The covariates predict {self.name!r} exactly. Leave out the column that repeats it."
            )
        wanted = family.ancillaries(y, residuals, records.leaf)
        shift = np.log(predictor.unit) if family.is_normal else 0.0
        ancillary = add_ancillaries(
            builder, self.name, wanted, self.dispersion, table, self.time, shift
        )
        self._describe(builder, family, y)
        outcome = MeasuredOutcome(self.name, predictor, self.family, ancillary, start.categories)
        family.check_start(_Inputs(outcome, None, table, None), start.guess - residuals, y)
        return outcome

    def _build_predictor_alone(self, builder: Builder, table: Table) -> "MeasuredOutcome":
        if table.n_rows == 0:
            raise ValueError(f"No other outcome uses the null outcome {self.name!r}. Leave it out.")
        builder.describe(self.name)
        guess = np.zeros(table.n_rows)
        predictor, _ = builder.predictor(self.name, self.formula, table, self.time, guess)
        return MeasuredOutcome(
            name=self.name,
            predictor=predictor,
            family=self.family,
            ancillary=(),
            categories=np.zeros(0),
        )

    def _responses(self, family: Family, records: Measurements) -> Array:
        """Return the responses on the scale of the mean."""
        _check_support(self.name, self.family, records)
        y = records.response
        if records.trials is not None:
            y = y / np.maximum(records.trials, 1)
        if len(y) == 0 or np.ptp(y) == 0:
            problem = f"is constant ({y[0]:.6g})" if len(y) else "has no measurements"
            raise ValueError(f"The outcome {self.name!r} {problem}. Leave it out of the model.")
        return y

    def _describe(self, builder: Builder, family: Family, y: Array) -> None:
        lower, upper = np.quantile(y, [0.025, 0.975])
        limits = (lower, upper) if lower < upper else None
        magnitude = Magnitude(float(y.mean()), float(y.std()), limits, (y.min(), y.max()))
        if family.is_on_response_scale:
            builder.describe(self.name, value=magnitude, eta=magnitude)
        else:
            builder.describe(self.name, value=magnitude)


def _check_support(outcome: str, given: Any, records: Measurements) -> None:
    family = family_of(given)
    y = records.response
    outside = ~family.holds(y)
    if records.trials is not None:
        outside |= (y > records.trials) | ~family.holds(records.trials)
    if outside.any():
        raise ValueError(
            f"The outcome {outcome!r} has the values {some(y[outside])}, but the {name_of(given)} "
            f"family needs {family.support}. Recode them, or choose another family."
        )


@stored("measured_outcome")
@dataclass(frozen=True)
class MeasuredOutcome(HasAncillaries):
    """`family` is as the user gave it, and `distribution` its object."""

    name: str
    predictor: Predictor
    family: Any
    ancillary: tuple[Ancillary, ...]
    categories: Array

    @cached_property
    def distribution(self) -> Family:
        return family_of(self.family)

    @property
    def extra_predictors(self) -> Sequence[str]:
        return self.distribution.extra_predictors

    def time_of(self, table: Table, time: Array | None) -> Array | None:
        """Return `time`, or else the rows' own times if the outcome has any."""
        name = self.predictor.time
        return table[name] if time is None and name is not None else time

    def mean(self, context: Context, table: Table, time: Array | None) -> Expression:
        """Return the expected response, which for a binomial is the probability."""
        return self.distribution.mean(_Inputs(self, context, table, time))

    def law_arguments(self, context: Context, table: Table, time: Array | None) -> list[Expression]:
        if not self.distribution.has_law:
            raise ValueError(
                f"The outcome {self.name!r} has no built-in family, so it has no intervals, draws or "
                "standardised residuals. Use predict for its mean."
            )
        return self.distribution.law_arguments(_Inputs(self, context, table, time))

    def density(self, context: Context, table: Table, records: Measurements) -> Density:
        _check_support(self.name, self.family, records)
        rows = table.take(records.row)
        inputs = _Inputs(self, context, rows, self.time_of(rows, None))
        return self.distribution.density(inputs, records.response, records.trials)


@dataclass(frozen=True)
class _Inputs:
    """While the model is being built there is no `context`, and no expression can be had."""

    outcome: MeasuredOutcome
    context: Any
    table: Table
    time: Array | None

    @cached_property
    def eta(self) -> Expression:
        return self.outcome.predictor.expression(self.context, self.table, self.time)

    @cached_property
    def others(self) -> list[Expression]:
        return self.outcome.others(self.context, self.table, self.time)

    @property
    def n_rows(self) -> int:
        return self.table.n_rows

    @property
    def categories(self) -> Array:
        return self.outcome.categories

    def leading(self, columns: Array) -> Expression:
        return self.outcome.predictor.leading(columns)

    def user_function(self, function: Callable[..., Any], n_first: int = 1) -> UserFunction:
        outcome = self.outcome
        units = [outcome.predictor.unit, *(ancillary.unit for ancillary in outcome.ancillary)]
        units += [1.0] * len(outcome.extra_predictors)
        return UserFunction(
            function=function,
            family=outcome.family,
            outcome=outcome.name,
            units=tuple(units),
            n_first=n_first,
        )

    def time_for(self, function: Callable[..., Any]) -> list[Array]:
        if not takes_time(function):
            return []
        time = self.outcome.time_of(self.table, self.time)
        if time is None:
            raise ValueError(
                f"The function of outcome {self.outcome.name!r} takes t, so the outcome needs time=."
            )
        return [time]
