"""An outcome that is measured, as opposed to waited for."""

from dataclasses import dataclass

import numpy as np

from .._data.frame import Table
from .._formula.parse import Formula
from .._likelihood.expression import Affine, Expression
from .._likelihood.quadratic import GaussianTerm
from .._likelihood.term import Term
from .._storage import stored
from .._typing import Array
from .predictor import Builder, Context, Predictor
from .records import Measurements, Sample


@dataclass(frozen=True)
class MeasuredSpec:
    """What the user asked of a measured outcome."""

    name: str
    formula: Formula
    time: str | None

    def build(self, builder: Builder, sample: Sample) -> "MeasuredOutcome":
        records = sample.records[self.name]
        assert isinstance(records, Measurements)
        y = records.response
        if len(y) == 0 or np.ptp(y) == 0:
            problem = f"is constant ({y[0]:.6g})" if len(y) else "has no measurements"
            raise ValueError(f"The outcome {self.name!r} {problem}. Leave it out of the model.")
        table = sample.table.take(records.row)
        predictor, residuals = builder.predictor(
            self.name, self.formula, table, self.time, y, standardize=True
        )
        unit = predictor.unit
        if residuals.std() < 1e-10 * unit:
            raise ValueError(
                f"The covariates predict {self.name!r} exactly. Leave out the column that repeats it."
            )
        start = np.log(_spread_within(residuals, records.leaf) / unit)
        places = builder.parameters.add(
            [(self.name, "sigma")], shift=np.log(unit), start=start, scale="log"
        )
        magnitude = (float(y.mean()), float(y.std()))
        builder.describe(self.name, magnitude, magnitude)
        return MeasuredOutcome(self.name, predictor, (int(places[0]),))


def _spread_within(residuals: Array, leaf: Array) -> float:
    """Guess the residual standard deviation from neighbouring records of one leaf."""
    steps = np.diff(residuals)[leaf[1:] == leaf[:-1]]
    if len(steps) < 5:
        return 0.7 * float(residuals.std())
    return float(max(np.sqrt((steps**2).mean() / 2), 1e-6 * residuals.std()))


@stored("measured_outcome")
@dataclass(frozen=True)
class MeasuredOutcome:
    name: str
    predictor: Predictor
    ancillary: tuple[int, ...]

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return (self.predictor,)

    @property
    def parameters(self) -> Array:
        return np.r_[self.predictor.parameters, self.ancillary].astype(int)

    def mean(self, eta: Expression) -> Expression:
        return eta

    def terms(
        self, context: Context, table: Table, records: Measurements, n_leaves: int, n_points: int
    ) -> list[Term]:
        if len(records.row) == 0:
            return []
        table, name = table.take(records.row), self.predictor.time
        eta = self.predictor.expression(context, table, None if name is None else table[name])
        assert isinstance(eta, Affine)
        sigma, unit = self.ancillary[0], self.predictor.unit
        return [GaussianTerm.of(records.response, eta, sigma, unit, records.leaf, n_leaves)]
