"""An outcome that is measured, as opposed to waited for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .._data.frame import Table
from .._data.messages import some
from .._formula.parse import Formula, Link
from .._likelihood.densities import expit
from .._likelihood.expression import Affine, Composite, Expression, add, weighted_sum
from .._likelihood.jet import Jet
from .._likelihood.quadratic import GaussianTerm
from .._likelihood.rows import RowTerm
from .._likelihood.term import Term
from .._storage import stored
from .._typing import Array
from ..families import UserFamily
from .ancillary import Ancillary, Scalar, Wanted, add_ancillaries
from .distributions import FAMILIES, INVERSE_LINKS, rough_predictor
from .predictor import Builder, Context, Leading, Predictor
from .records import Measurements, Sample
from .smooth import Magnitude
from .user import UserFunction, takes_time, wanted_by

MAX_CATEGORIES = 100


def extra_links(family: Any) -> list[Link]:
    """Return the predictors that a user's function reads."""
    return [Link("predictor", name) for name in getattr(family, "predictors", ())]


@dataclass(frozen=True)
class MeasuredSpec:
    """What the user asked of a measured outcome."""

    name: str
    formula: Formula
    time: str | None
    family: str | UserFamily = "gaussian"
    dispersion: Formula | None = None

    @property
    def links(self) -> list[Link]:
        return (
            self.formula.links
            + (self.dispersion.links if self.dispersion else [])
            + extra_links(self.family)
        )

    def build(self, builder: Builder, sample: Sample) -> "MeasuredOutcome":
        self.formula.refuse_strata()
        records = sample.records[self.name]
        assert isinstance(records, Measurements)
        y, table = records.response, sample.table.take(records.row)
        if self.family == "null":
            if len(y) == 0:
                raise ValueError(
                    f"No other outcome uses the null outcome {self.name!r}. Leave it out."
                )
            builder.describe(self.name)
            predictor = builder.predictor(
                self.name, self.formula, table, self.time, 0.0 * records.row
            )[0]
            return MeasuredOutcome(self.name, predictor, "null", (), np.zeros(0))
        check_support(self.name, self.family, records)
        y = y if records.trials is None else y / np.maximum(records.trials, 1)
        if len(y) == 0 or np.ptp(y) == 0:
            problem = f"is constant ({y[0]:.6g})" if len(y) else "has no measurements"
            raise ValueError(f"The outcome {self.name!r} {problem}. Leave it out of the model.")
        user = self.family if isinstance(self.family, UserFamily) else None
        link = (user or FAMILIES[str(self.family)]).link
        categories, leading = np.zeros(0), None
        with np.errstate(all="ignore"):
            guess = 0 * y if user and user.mean else np.nan_to_num(rough_predictor(link, y))
        if self.family == "ordinal":
            categories, leading, guess = self._cut_points(y)
        standardize = link == "identity" and not (user and user.mean)
        predictor, residuals = builder.predictor(
            self.name,
            self.formula,
            table,
            self.time,
            guess,
            leading=leading,
            standardize=standardize,
        )
        if self.family == "gaussian" and residuals.std() < 1e-10 * predictor.unit:
            raise ValueError(
                f"The covariates predict {self.name!r} exactly. Leave out the column that repeats it."
            )
        wanted = wanted_by(user) if user else self._second(y, residuals, records.leaf)
        shift = np.log(predictor.unit) if self.family == "gaussian" else 0.0
        ancillary = add_ancillaries(
            builder, self.name, wanted, self.dispersion, table, self.time, shift
        )
        lower, upper = np.quantile(y, [0.025, 0.975])
        magnitude = Magnitude(
            float(y.mean()), float(y.std()), (lower, upper) if lower < upper else None
        )
        builder.describe(self.name, *[magnitude] * (1 + standardize))
        outcome = MeasuredOutcome(self.name, predictor, self.family, ancillary, categories)
        if user:
            starts = [own.start + 0 * y for own in wanted] + [0 * y for _ in user.predictors]
            function = outcome.user_function(user.log_density)
            function.check(
                guess - residuals, *starts, y, *outcome.time_for(user.log_density, table, None)
            )
        return outcome

    def _second(self, y: Array, residuals: Array, leaf: Array) -> list[Wanted]:
        family = FAMILIES[str(self.family)]
        guess = (
            _spread_within(residuals, leaf)
            if self.family == "gaussian"
            else family.guess(y.mean(), y.var())
        )
        return [Wanted(family.second, "log", float(np.log(guess)))] if family.second else []

    def _cut_points(self, y: Array) -> tuple[Array, Leading, Array]:
        categories, code, counts = np.unique(y, return_inverse=True, return_counts=True)
        if len(categories) > MAX_CATEGORIES:
            raise ValueError(
                f"The ordinal outcome {self.name!r} has {len(categories)} values; the limit is "
                f"{MAX_CATEGORIES}. Group them, or use another family."
            )
        cut = np.minimum(code, len(counts) - 2)
        names = [(self.name, f"cut{k}") for k in range(1, len(counts))]
        return (
            categories,
            Leading(names, -np.eye(len(names))[cut]),
            -special.logit(np.cumsum(counts) / len(y))[cut],
        )


def check_support(name: str, family: Any, records: Measurements) -> None:
    if isinstance(family, str):
        y, own = records.response, FAMILIES[family]
        bad = ~own.holds(y)
        if records.trials is not None:
            bad |= (y > records.trials) | ~own.holds(records.trials)
        if bad.any():
            raise ValueError(
                f"The outcome {name!r} has the values {some(y[bad])}, but the {family} family needs "
                f"{own.support}. Recode them, or choose another family."
            )


def _spread_within(residuals: Array, leaf: Array) -> float:
    """Guess the residual standard deviation from neighbouring records of one leaf."""
    steps = np.diff(residuals)[leaf[1:] == leaf[:-1]]
    if len(steps) < 5:
        return 0.7 * float(residuals.std())
    return float(max(np.sqrt((steps**2).mean() / 2), 1e-6 * residuals.std()))


def weighted(density: Callable[..., Jet], *arguments: Any) -> Jet:
    """Multiply a density by the last argument."""
    return density(*arguments[:-1]) * arguments[-1]


class HasAncillaries:
    """What measured and survival outcomes share."""

    name: str
    predictor: Predictor
    ancillary: tuple[Ancillary, ...]

    @property
    def user(self) -> Any:
        """The user's family, or None."""
        raise NotImplementedError

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return (self.predictor, *(own for own in self.ancillary if isinstance(own, Predictor)))

    @property
    def links(self) -> list[Link]:
        return [link for predictor in self.predictors for link in predictor.links] + extra_links(
            self.user
        )

    @property
    def parameters(self) -> Array:
        return np.concatenate([own.parameters for own in (self.predictor, *self.ancillary)])

    def others(self, context: Context, table: Table, time: Array | None) -> list[Expression]:
        """Return the ancillary parameters, and the extra predictors of a user's function."""
        table = table.with_column(self.predictor.time, time)
        extra = [context.link(link, table, time) for link in extra_links(self.user)]
        return [own.expression(context, table, time) for own in self.ancillary] + extra

    def user_function(self, function: Callable[..., Any], n_first: int = 1) -> UserFunction:
        units = [
            self.predictor.unit,
            *(own.unit for own in self.ancillary),
            *(1.0 for _ in self.user.predictors),
        ]
        return UserFunction(function, self.user, self.name, tuple(units), n_first)


@stored("measured_outcome")
@dataclass(frozen=True)
class MeasuredOutcome(HasAncillaries):
    name: str
    predictor: Predictor
    family: Any
    ancillary: tuple[Ancillary, ...]
    categories: Array

    @property
    def user(self) -> UserFamily | None:
        return self.family if isinstance(self.family, UserFamily) else None

    @property
    def link(self) -> str:
        return "identity" if self.family == "null" else (self.user or FAMILIES[self.family]).link

    def own_time(self, table: Table, time: Array | None) -> Array | None:
        name = self.predictor.time
        return table[name] if time is None and name is not None else time

    def time_for(
        self, function: Callable[..., Any], table: Table, time: Array | None
    ) -> list[Array]:
        time = self.own_time(table, time)
        if not takes_time(function):
            return []
        if time is None:
            raise ValueError(
                f"The function of outcome {self.name!r} takes t, so the outcome needs time=."
            )
        return [time]

    def _cut(self, eta: Expression, which: Array) -> Expression:
        """Return the predictor less each row's cut point."""
        return add(eta, self.predictor.leading(-np.eye(len(self.categories) - 1)[which]))

    def mean(self, context: Context, table: Table, time: Array | None) -> Expression:
        """Return the expected response, which for a binomial is the probability."""
        eta, ones = self.predictor.expression(context, table, time), np.ones(table.n_rows)
        if self.user and self.user.mean:
            function, data = (
                self.user_function(self.user.mean, 0),
                self.time_for(self.user.mean, table, time),
            )
            arguments = (eta, *self.others(context, table, time), *map(Affine.known, data))
            return Composite(function.with_known, arguments)
        if self.family == "ordinal":
            steps = enumerate(np.diff(self.categories))
            above = (
                (step * ones, Composite(expit, (self._cut(eta, np.full(len(ones), k)),)))
                for k, step in steps
            )
            return add(Affine.known(self.categories[0] * ones), weighted_sum(above))
        return eta if self.link == "identity" else Composite(INVERSE_LINKS[self.link], (eta,))

    def law_arguments(self, context: Context, table: Table, time: Array | None) -> list[Expression]:
        """Return what `laws.law` needs of this family."""
        if self.user or self.family == "null":
            raise ValueError(
                f"The outcome {self.name!r} has no built-in family, so it has no intervals, draws or "
                "standardised residuals. Use predict for its mean."
            )
        eta = self.predictor.expression(context, table, time)
        if self.family == "ordinal":
            return [
                self._cut(eta, np.full(table.n_rows, k)) for k in range(len(self.categories) - 1)
            ]
        return [eta, *self.others(context, table, time)]

    def terms(
        self, context: Context, table: Table, records: Measurements, n_leaves: int, n_points: int
    ) -> list[Term]:
        if len(records.row) == 0 or self.family == "null":
            return []
        check_support(self.name, self.family, records)
        table, y = table.take(records.row), records.response
        time = self.own_time(table, None)
        eta = self.predictor.expression(context, table, time)
        if self.family == "gaussian" and records.weight is None and isinstance(eta, Affine):
            (sigma,) = self.ancillary
            if isinstance(sigma, Scalar):
                return [
                    GaussianTerm.of(
                        y, eta, sigma.place, self.predictor.unit, records.leaf, n_leaves
                    )
                ]
        arguments, data = [eta, *self.others(context, table, time)], [y]
        density: Callable[..., Jet]
        if self.user:
            density, data = (
                self.user_function(self.user.log_density),
                [y, *self.time_for(self.user.log_density, table, time)],
            )
        else:
            density, data = (
                FAMILIES[self.family].density,
                data + ([] if records.trials is None else [records.trials]),
            )
        if self.family == "ordinal":
            arguments, data = self._ordinal(eta, y)
        if records.weight is not None:
            density, data = partial(weighted, density), [*data, records.weight]
        return [RowTerm.of(density, arguments, data, records.leaf, n_leaves)]

    def _ordinal(self, eta: Expression, y: Array) -> tuple[list[Expression], list[Array]]:
        if not np.isin(y, self.categories).all():
            raise ValueError(
                f"The outcome {self.name!r} has the values {some(y[~np.isin(y, self.categories)])}, which "
                "the fit did not see. Merge rare categories."
            )
        code, last = np.searchsorted(self.categories, y), len(self.categories) - 1
        above, below = np.minimum(code, last - 1), np.maximum(code - 1, 0)
        gap = self.predictor.leading(np.eye(last)[above] - np.eye(last)[below])
        return [self._cut(eta, above), self._cut(eta, below), gap], [code < last, code > 0]
