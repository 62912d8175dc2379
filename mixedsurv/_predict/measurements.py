"""Forecasts and draws of a measured outcome."""

from typing import Any

import numpy as np
from scipy import special

from .._data.frame import Table
from .._likelihood.marginal import Posterior
from .._model.fitted import MarginalFit
from .._model.laws import law, mixture_quantile
from .._model.measured import MeasuredOutcome
from .._typing import Array
from .expectations import by_record, pieces

FORECAST_COLUMNS = ["mean", "std_error", "lower", "upper"]


def law_at_nodes(
    fit: MarginalFit,
    outcome: MeasuredOutcome,
    table: Table,
    time: Array | None,
    posterior: Posterior,
    trials: Array | None = None,
) -> Any:
    """Return the (rows, nodes) distributions of rows that are one leaf each."""
    arguments = outcome.law_arguments(fit.model, table, outcome.own_time(table, time))
    values = [
        by_record(fit.model, fit.theta, own, posterior.placement, posterior.nodes)
        for own in arguments
    ]
    return law(outcome.family, values, outcome.categories, 1 if trials is None else trials[:, None])


def forecast(
    fit: MarginalFit,
    outcome: MeasuredOutcome,
    table: Table,
    time: Array | None,
    posterior: Posterior,
    alpha: float,
) -> Array:
    """Return `FORECAST_COLUMNS` for rows that are one leaf each."""
    result = np.empty((table.n_rows, len(FORECAST_COLUMNS)))
    for rows in pieces(table.n_rows, 10 * posterior.nodes.size):
        part, at = posterior.take(rows), None if time is None else time[rows]
        own, weights = law_at_nodes(fit, outcome, table.take(rows), at, part), part.weights
        mean = (own.mean() * weights).sum(axis=1)
        variance = ((own.mean() - mean[:, None]) ** 2 * weights).sum(axis=1)
        if outcome.family == "gaussian":  # nodes can be further apart than a measurement's error
            width = special.ndtri(1 - alpha / 2) * np.sqrt(
                variance + (own.var() * weights).sum(axis=1)
            )
            limits = [mean - width, mean + width]
        else:
            limits = [mixture_quantile(own, weights, share) for share in (alpha / 2, 1 - alpha / 2)]
        result[rows] = np.column_stack([mean, np.sqrt(variance), *limits])
    return result
