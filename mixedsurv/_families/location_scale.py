"""Symmetric errors around the mean: normal, and Student's t."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from .._algebra.jet import Jet
from .._typing import Array
from . import special_functions as functions
from .ancillary import Wanted
from .family import Family, Limit


class LocationScale(Family):
    """The mean plus ``sigma`` times a standard error, whose further parameters are its `shape`."""

    second = "sigma"
    has_scale = True

    def log_standard_density(self, z: Jet, *shape: Jet) -> Jet:
        raise NotImplementedError

    def log_standard_cdf(self, z: Jet, *shape: Jet) -> Jet:
        raise NotImplementedError

    def mean_below(self, z: Array, *shape: Array) -> Array:
        """Return the expected standard error, given that it is below `z`."""
        raise NotImplementedError

    def log_density(self, eta: Jet, log_sigma: Jet, *rest: Any) -> Jet:
        *shape, y = rest
        return self.log_standard_density((eta - y) * (-log_sigma).exp(), *shape) - log_sigma

    def guess_second(self, y: Array, residuals: Array, leaf: Array) -> float:
        """Neighbouring records of one leaf differ by their errors mostly."""
        if not self.is_on_response_scale:
            residuals = y
        steps = np.diff(residuals)[leaf[1:] == leaf[:-1]]
        if len(steps) < 5:
            return 0.7 * float(residuals.std())
        return float(max(np.sqrt((steps**2).mean() / 2), 1e-6 * residuals.std()))


class Gaussian(LocationScale):
    name = "gaussian"
    is_normal = True

    def log_standard_density(self, z: Jet, *shape: Jet) -> Jet:
        return functions.log_normal_density(z)

    def log_standard_cdf(self, z: Jet, *shape: Jet) -> Jet:
        return functions.log_normal_cdf(z)

    def mean_below(self, z: Array, *shape: Array) -> Array:
        return -functions.normal_density_over_cdf(z)

    def law(self, eta: Array, log_sigma: Array) -> Any:
        return stats.norm(eta, np.exp(log_sigma))


@dataclass(frozen=True)
class StudentLaw:
    """SciPy's t, but its centre stands for a mean that it lacks, and no moment is infinite."""

    center: Array
    sigma: Array
    df: Array

    is_discrete = False

    def mean(self) -> Array:
        return self.center

    def var(self) -> Array:
        _require_df(self.df, 2, "variance", 'Use kind="response"')
        return self.sigma**2 / (1 - 2 / self.df)

    def cdf(self, x: Array) -> Array:
        return stats.t.cdf(x, self.df, self.center, self.sigma)

    def ppf(self, share: Array | float) -> Array:
        return stats.t.ppf(share, self.df, self.center, self.sigma)


def _require_df(df: Array, least: int, moment: str, remedy: str) -> None:
    if (df <= least).any():
        raise ValueError(
            f"With df = {df.min():.3g} the student family has no finite {moment}, which these "
            f"residuals need. {remedy}, or hold df above {least} with fixed=."
        )


class Student(LocationScale):
    name = "student"
    limit = Limit(1, "df = inf, so it is Gaussian")
    lacks_prior = "df"  # the likelihood stays level as it goes to infinity

    def ancillaries(self, y: Array, residuals: Array, leaf: Array) -> list[Wanted]:
        # With a negative unit the optimiser sees log(1 / df), which vanishes at the limit.
        return [*super().ancillaries(y, residuals, leaf), Wanted("df", "log", np.log(8.0), -1.0)]

    def log_standard_density(self, z: Jet, *shape: Jet) -> Jet:
        return functions.log_student_density(z, *shape)

    def log_standard_cdf(self, z: Jet, *shape: Jet) -> Jet:
        return functions.log_student_cdf(z, *shape)

    def mean_below(self, z: Array, *shape: Array) -> Array:
        df = np.exp(shape[0])
        _require_df(df, 1, "mean beyond a limit", "Compare the exact values with predictions")
        return -(df + z**2) / (df - 1) * functions.student_density_over_cdf(z, *shape)

    def law(self, eta: Array, log_sigma: Array, log_df: Array) -> StudentLaw:
        return StudentLaw(eta, np.exp(log_sigma), np.exp(log_df))
