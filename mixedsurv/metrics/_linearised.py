"""Measures as a value and each row's influence on it, whether they come from a model or arrays."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import integrate

from .._calls import keywords_of, refuse_unknown_keywords
from .._messages import check_choice
from .._predict.concordance import RiskIntervals, concordance
from .._typing import Array
from ._influence import auc_influence, brier_influence, concordance_influence
from ._measures import (
    _Cohort,
    brier_score,
    concordance_index,
    integrated_brier_score,
    ranked_intervals,
    time_dependent_auc,
)

_MEASURES = (concordance_index, time_dependent_auc, brier_score, integrated_brier_score)


@dataclass(frozen=True)
class Linearised:
    """Values between 0 and 1, or their negatives."""

    values: Array  # (n_values,)
    influence: Array  # (n_values, n_judged)
    rows: Array  # the position of each judged row in the user's data


def linearise_concordance(
    intervals: RiskIntervals, rows: Array, uno: bool, horizon: float
) -> Linearised:
    value = concordance(intervals, uno, horizon)
    return Linearised(np.array([value]), concordance_influence(intervals, uno, horizon)[None], rows)


def linearise(measure: Callable[..., Any], *args: Any, **kwargs: Any) -> Linearised:
    """Take a measure with the arguments of its own call."""
    if measure not in _MEASURES:
        raise ValueError(
            f"There is no interval for {getattr(measure, '__name__', measure)!r}, only for the functions "
            f"{', '.join(known.__name__ for known in _MEASURES)} and their scorers. For anything else "
            "use model_selection.cluster_bootstrap."
        )
    refuse_unknown_keywords(measure.__name__, kwargs, keywords_of(measure))
    call = inspect.signature(measure).bind(*args, **kwargs)
    call.apply_defaults()
    given = dict(call.arguments)
    if measure is concordance_index:
        check_choice("method", given["method"], ("harrell", "uno"))
        uno = given.pop("method") == "uno"
        intervals, horizon, judged = ranked_intervals(**given)
        return linearise_concordance(intervals, np.flatnonzero(judged), uno, horizon)

    values = np.atleast_1d(measure(**given))
    is_auc = measure is time_dependent_auc
    given["predicted"] = given.pop("risk" if is_auc else "probability")
    cohort = _Cohort.of(**given, ranks_only=is_auc)
    influence_at = auc_influence if is_auc else brier_influence
    influence = np.array(
        [
            influence_at(cohort.follow_up, cohort.cases_by(time), predicted, time)
            for time, predicted in zip(cohort.times, cohort.predicted.T, strict=True)
        ]
    )
    if measure is integrated_brier_score:
        influence = integrate.trapezoid(influence, cohort.times, axis=0)[None] / np.ptp(
            cohort.times
        )
    return Linearised(values, influence, np.flatnonzero(cohort.rows))
