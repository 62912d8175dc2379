"""The profile likelihood of the log-gamma shape."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, stats

from .._integrate.log_gamma import angle_of, kappa_of
from .._messages import check_level

_GRID = (0.0, 0.05, 0.1, 0.2, 0.35, 0.6, 1.0, 1.5, 2.5, 4.0, 7.0, 15.0, 40.0, 150.0, 1000.0, np.inf)


@dataclass(frozen=True)
class ProfileLikelihood:
    """A profile, with the interval in which it stays above `cutoff`."""

    table: pd.DataFrame
    estimate: float
    lower: float
    upper: float
    cutoff: float


def profile_kappa(
    profile: Callable[[float], float],
    estimate: float,
    maximum: float,
    grid: Sequence[float] | None,
    alpha: float,
) -> ProfileLikelihood:
    """Tabulate a profile given as a function of the shape's angle."""
    check_level(alpha)
    values = (
        np.unique([*_GRID, estimate]) if grid is None else np.atleast_1d(np.asarray(grid, float))
    )
    if not (values >= 0).all():
        raise ValueError("The values of kappa must be 0 or more.")
    cutoff = maximum - stats.chi2.isf(alpha, 1) / 2

    def end(limit: float) -> float:
        if profile(angle_of(limit)) >= cutoff:
            return limit
        angle = optimize.brentq(
            lambda a: profile(a) - cutoff, angle_of(estimate), angle_of(limit), xtol=1e-5
        )
        return float(kappa_of(angle))

    table = pd.DataFrame(
        {"kappa": values, "log_likelihood": [profile(angle_of(v)) for v in values]}
    )
    return ProfileLikelihood(
        table=table, estimate=estimate, lower=end(0.0), upper=end(np.inf), cutoff=float(cutoff)
    )
