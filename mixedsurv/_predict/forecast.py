"""Forecasts of measurements as a table, with prediction intervals."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._engines.protocol import Predictive
from .._messages import check_level
from .._typing import Array

FORECAST_COLUMNS = ("mean", "std_error", "lower", "upper")


def forecast_table(
    predictives: Iterable[Predictive], index: pd.Index, alpha: float, parts: Sequence[str] = ()
) -> pd.DataFrame:
    """Rows that no predictive covers are NaN."""
    check_level(alpha)
    values = np.full((len(index), len(parts) + len(FORECAST_COLUMNS)), np.nan)
    for predictive in predictives:
        values[predictive.positions] = np.column_stack(
            [
                *(predictive.parts[name] for name in parts),
                predictive.mean,
                np.sqrt(predictive.variance),
                mixture_quantile(predictive.law, predictive.weights, alpha / 2),
                mixture_quantile(predictive.law, predictive.weights, 1 - alpha / 2),
            ]
        )
    return pd.DataFrame(values, index, [*parts, *FORECAST_COLUMNS])


def mixture_quantile(law: Any, weights: Array, share: float) -> Array:
    """Invert the mixture over (n, k) nodes by bisection, on a scale that spans any magnitude."""
    each = np.broadcast_to(law.ppf(share), weights.shape)
    if weights.shape[1] == 1:
        return each[:, 0]
    matters = weights > 1e-12
    lower = np.arcsinh(each.min(axis=1, where=matters, initial=np.inf))
    upper = np.arcsinh(each.max(axis=1, where=matters, initial=-np.inf))
    is_discrete = getattr(law, "is_discrete", False) or isinstance(law.dist, stats.rv_discrete)
    if is_discrete:
        lower -= 1e-6
    for _ in range(45):
        middle = (lower + upper) / 2
        reached = (law.cdf(np.sinh(middle)[:, None]) * weights).sum(axis=1) >= share
        lower = np.where(reached, lower, middle)
        upper = np.where(reached, middle, upper)
    return np.sinh(upper).round(6) + 0.0 if is_discrete else np.sinh(upper)
