"""From a fitted model and held-out data to the predictions that a scorer judges, and its value."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._estimators.survival_mixin import SurvivalMixin
from .._estimators.unwrap import final_step
from .._predict.concordance import concordance
from .._typing import Array
from ._linearised import Linearised, linearise, linearise_concordance
from ._measures import calibration_error, concordance_index


def _survival_model(estimator: Any, X: Any, outcome: Any) -> tuple[Any, Any]:
    model, X = final_step(estimator, X)
    name = type(model).__name__
    if not isinstance(model, SurvivalMixin):
        raise ValueError(
            f"{name} is not a mixedsurv model of a time to event. Use its own score, or for a "
            "longitudinal model log_likelihood_scorer."
        )
    if outcome is not None and "outcome" not in model._conditions():
        raise ValueError(
            f"outcome= is for a MultiOutcomeModel or JointLongSurv, not a {name}. Did you mean cause=?"
        )
    return model, X


@dataclass(frozen=True)
class Predictions:
    """Chances of the event with what judges them, by row or subject."""

    target: Array
    probability: pd.DataFrame
    weights: Array | None
    strata: Array | None
    cause: Any  # the one that was predicted, and so is to be judged
    rows: Array  # for each prediction, a row of X that it stands for


def refuse_net_risk(model: Any, cause: Any, outcome: Any) -> None:
    if model._is_net_risk(cause, outcome):
        raise ValueError(
            "With expected_hazard the model predicts net risk, from the excess hazard alone, but the "
            "events are deaths of all causes. Judge a relative survival model by log_likelihood_scorer."
        )


def predict_events(
    estimator: Any,
    X: Any,
    y: Any,
    times: Any,
    landmark: float | None,
    cause: Any,
    outcome: Any,
    sample_weight: Any,
) -> Predictions:
    model, X = _survival_model(estimator, X, outcome)
    cause, outcome = model._cause_and_outcome(cause, outcome)
    given = {"landmark": landmark or 0.0}
    if outcome is not None:
        given["outcome"] = outcome
    probability = model.predict_cumulative_incidence(X, times, cause=cause, **given)
    refuse_net_risk(model, cause, outcome)
    if sample_weight is None:
        model._warn_if_weighted(
            cause, outcome, "Pass that column as sample_weight, or 1 if it is meant."
        )
    target = model._targets(X, y, cause, outcome)
    model._check_held_out(X, y, sample_weight)
    keep = probability.notna().all(axis=1).to_numpy()
    rows = model._curve_rows(X)[keep]
    strata = model._strata(X)
    return Predictions(
        target.take(keep).as_array(),
        probability[keep],
        None if sample_weight is None else model._row_weights(X, sample_weight)[rows],
        None if strata is None else strata[rows],
        cause,
        rows,
    )


@dataclass(frozen=True)
class AtHorizon:
    """A measure of the predicted chances of the event, averaged over its horizons."""

    measure: Callable[..., Any]
    sign: int
    times: Any
    landmark: float | None
    cause: Any
    outcome: Any
    options: dict[str, Any] = field(default_factory=dict)

    def _arguments(self, estimator: Any, X: Any, y: Any, weights: Any) -> tuple[Predictions, Any]:
        given = self.times, self.landmark, self.cause, self.outcome
        found = predict_events(estimator, X, y, *given, weights)
        settings = {"landmark": self.landmark, "cause": found.cause, "sample_weight": found.weights}
        if self.measure is concordance_index:
            settings |= {"horizon": self.times, "strata": found.strata}
        else:
            settings["time" if self.measure is calibration_error else "times"] = self.times
        return found, settings | self.options

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any) -> float:
        found, settings = self._arguments(estimator, X, y, sample_weight)
        return self.sign * float(np.mean(self.measure(found.target, found.probability, **settings)))

    def linearised(self, estimator: Any, X: Any, y: Any, sample_weight: Any) -> Linearised:
        found, settings = self._arguments(estimator, X, y, sample_weight)
        each = linearise(self.measure, found.target, found.probability, **settings)
        return Linearised(
            self.sign * each.values.mean(keepdims=True),
            self.sign * each.influence.mean(axis=0, keepdims=True),
            found.rows[each.rows],
        )


@dataclass(frozen=True)
class OfRiskScores:
    """The concordance of ``predict``, unless the model takes `outcome` for a cause."""

    method: str
    horizon: float | None
    outcome: Any

    def of_probabilities(self, landmark: float | None = None, cause: Any = None) -> AtHorizon:
        if self.horizon is None:
            raise ValueError(
                "With a landmark or a cause, give the horizon by which the risk is taken."
            )
        options = {"method": self.method}
        return AtHorizon(concordance_index, 1, self.horizon, landmark, cause, self.outcome, options)

    @property
    def _settings(self) -> tuple[bool, float]:
        return self.method == "uno", np.inf if self.horizon is None else self.horizon

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any) -> float:
        model, features = _survival_model(estimator, X, self.outcome)
        cause, outcome = model._cause_and_outcome(None, self.outcome)
        if cause is not None:
            return self.of_probabilities()(estimator, X, y, sample_weight)
        intervals = model._risk_intervals(features, y, sample_weight, outcome)
        model._check_held_out(features, y, sample_weight)
        return concordance(intervals, *self._settings)

    def linearised(self, estimator: Any, X: Any, y: Any, sample_weight: Any) -> Linearised:
        model, features = _survival_model(estimator, X, self.outcome)
        cause, outcome = model._cause_and_outcome(None, self.outcome)
        if cause is not None:
            return self.of_probabilities().linearised(estimator, X, y, sample_weight)
        intervals = model._risk_intervals(features, y, sample_weight, outcome)
        model._check_held_out(features, y, sample_weight)
        intervals = intervals.take(intervals.follow_up.weight > 0)
        return linearise_concordance(intervals, intervals.row, *self._settings)
