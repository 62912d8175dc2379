"""Scorers: functions of a fitted estimator and held-out data, for which higher is better."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, ParamSpec

import numpy as np
import pandas as pd

from .._data.messages import check_choice
from .._estimators.base import final_step
from .._predict.concordance import concordance
from .._typing import Array
from ._measures import (
    brier_score,
    calibration_error,
    concordance_index,
    integrated_brier_score,
    time_dependent_auc,
)

Scorer = Callable[[Any, Any, Any], float]
_P = ParamSpec("_P")


def log_likelihood_scorer(estimator: Any, X: Any, y: Any = None) -> float:
    """Score a model by the log-likelihood of held-out clusters; pass it as ``scoring=``.

    The integral is always refined until it settles, whatever rule the model was fitted with.
    Otherwise a search over integration settings would reward integration error.

    Parameters
    ----------
    estimator : estimator
        A fitted mixedsurv estimator, or a pipeline or search that ends in one.
    X : data frame or array of shape (n_rows, n_columns)
    y : array-like of shape (n_rows,)

    Returns
    -------
    float
        The sum over clusters, which is comparable between models of the same outcomes.
    """
    model, X = final_step(estimator, X)
    return model.log_likelihood(X, y, accurate=True)


def event_probabilities(
    estimator: Any, X: Any, y: Any, times: Any, *, landmark: float = 0.0, cause: Any = None
) -> tuple[Array, pd.DataFrame]:
    """Predict the chance of the event after a landmark, with the targets to judge it by.

    A joint model uses each subject's visits up to the landmark, and gives a row per subject.
    Rows that the model drops for missing covariates are left out.

    Parameters
    ----------
    estimator : estimator
        A fitted survival estimator, or a pipeline or search that ends in one.
    X : data frame or array of shape (n_rows, n_columns)
    y : structured array of shape (n_rows,)
    times : float or array-like of shape (n_times,)
        The horizons, on the scale of the survival time.
    landmark : float, default=0
    cause : optional
        The event code; by default any.

    Returns
    -------
    y : structured array of shape (n,)
    probability : DataFrame of shape (n, n_times)
        Both are ready for the measures, which should get the same `landmark` and `cause`.
    """
    model, X = final_step(estimator, X)
    probability = model.predict_cumulative_incidence(X, times, landmark=landmark, cause=cause)
    target = model._targets(X, y)
    keep = probability.notna().all(axis=1).to_numpy()
    return target.take(keep).as_array(), probability[keep]


@dataclass(frozen=True, repr=False)
class _Scorer:
    """A scorer that prints and pickles as the public call that made it."""

    score: Scorer
    call: partial[Scorer]

    def __call__(self, estimator: Any, X: Any, y: Any) -> float:
        return self.score(estimator, X, y)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.call, ()

    def __repr__(self) -> str:
        arguments = [
            *map(repr, self.call.args),
            *(f"{k}={v!r}" for k, v in self.call.keywords.items()),
        ]
        return f"{self.call.func.__name__}({', '.join(arguments)})"


def _factory(make: Callable[_P, Scorer]) -> Callable[_P, Scorer]:
    @wraps(make)
    def factory(*args: _P.args, **kwargs: _P.kwargs) -> Scorer:
        return _Scorer(make(*args, **kwargs), partial(factory, *args, **kwargs))

    return factory


def _at_horizon(
    measure: Callable[..., Any],
    sign: int,
    times: Any,
    landmark: float | None,
    cause: Any,
    **options: Any,
) -> Scorer:
    def score(estimator: Any, X: Any, y: Any) -> float:
        target, probability = event_probabilities(
            estimator, X, y, times, landmark=landmark or 0.0, cause=cause
        )
        return sign * float(
            np.mean(measure(target, probability, times, landmark=landmark, cause=cause, **options))
        )

    return score


@_factory
def concordance_scorer(
    method: str = "harrell",
    *,
    horizon: float | None = None,
    landmark: float | None = None,
    cause: Any = None,
) -> Scorer:
    """Make a scorer of `concordance_index`.

    It ranks by `predict`, as ``score`` does. With a landmark or a cause it ranks by the chance of
    the event by `horizon`, which is then needed.

    Parameters
    ----------
    method, horizon, landmark, cause
        As in `concordance_index`.

    Returns
    -------
    callable
    """
    check_choice("method", method, ("harrell", "uno"))

    def of_risk_scores(estimator: Any, X: Any, y: Any) -> float:
        model, X = final_step(estimator, X)
        entry, time, event, risk = model._risk_intervals(X, y)
        return concordance(
            entry, time, event, risk, method == "uno", np.inf if horizon is None else horizon
        )

    def of_probabilities(y: Any, risk: Any, times: Any, **options: Any) -> float:
        return concordance_index(y, risk, method=method, horizon=horizon, **options)

    if landmark is None and cause is None:
        return of_risk_scores
    if horizon is None:
        raise ValueError("With a landmark or a cause, give the horizon by which the risk is taken.")
    return _at_horizon(of_probabilities, 1, horizon, landmark, cause)


@_factory
def auc_scorer(horizon: Any, *, landmark: float | None = None, cause: Any = None) -> Scorer:
    """Make a scorer of `time_dependent_auc` of the predicted chance of the event.

    Parameters
    ----------
    horizon : float or array-like
        On the scale of the survival time. Several are averaged.
    landmark : float, optional
        The time of the prediction; by default 0.
    cause : optional
        The event code; by default any.

    Returns
    -------
    callable
    """
    return _at_horizon(time_dependent_auc, 1, horizon, landmark, cause)


@_factory
def brier_scorer(horizon: Any, *, landmark: float | None = None, cause: Any = None) -> Scorer:
    """Make a scorer of minus the `brier_score`.

    Parameters
    ----------
    horizon, landmark, cause
        As in `auc_scorer`.

    Returns
    -------
    callable
    """
    return _at_horizon(brier_score, -1, horizon, landmark, cause)


@_factory
def integrated_brier_scorer(
    times: Any, *, landmark: float | None = None, cause: Any = None
) -> Scorer:
    """Make a scorer of minus the `integrated_brier_score`.

    Parameters
    ----------
    times : array-like of shape (n_times,)
        Rising horizons.
    landmark, cause
        As in `auc_scorer`.

    Returns
    -------
    callable
    """
    return _at_horizon(integrated_brier_score, -1, times, landmark, cause)


@_factory
def calibration_scorer(
    horizon: float, *, n_bins: int = 10, landmark: float | None = None, cause: Any = None
) -> Scorer:
    """Make a scorer of minus the `calibration_error`.

    Parameters
    ----------
    horizon : float
    n_bins : int, default=10
    landmark, cause
        As in `auc_scorer`.

    Returns
    -------
    callable
    """
    return _at_horizon(calibration_error, -1, horizon, landmark, cause, n_bins=n_bins)
