"""Measures of predictions under censoring, and scorers for ``scoring=``."""

from .._storage import publish as _publish
from ._importance import cluster_permutation_importance
from ._intervals import measure_interval, score_interval
from ._measures import (
    brier_score,
    calibration_curve,
    calibration_error,
    concordance_index,
    integrated_brier_score,
    time_dependent_auc,
)
from ._scorers import (
    auc_scorer,
    brier_scorer,
    calibration_scorer,
    concordance_scorer,
    event_probabilities,
    integrated_brier_scorer,
    log_likelihood_scorer,
)

__all__ = [
    "auc_scorer",
    "brier_score",
    "brier_scorer",
    "calibration_curve",
    "calibration_error",
    "calibration_scorer",
    "cluster_permutation_importance",
    "concordance_index",
    "concordance_scorer",
    "event_probabilities",
    "integrated_brier_score",
    "integrated_brier_scorer",
    "log_likelihood_scorer",
    "measure_interval",
    "score_interval",
    "time_dependent_auc",
]

_publish(globals())
