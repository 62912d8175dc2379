"""Curves for every subject, each from a fit that did not see it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing

from .._calls import checks_keywords
from .._data.frame import Frame, check_lengths, row_index
from .._data.target import SurvivalTarget
from .._data.ties import SLACK, snap
from .._data.times import read_times
from .._data.units import unit_numbers
from .._estimators.joint import JointLongSurv
from .._estimators.survival_mixin import SurvivalMixin
from .._estimators.unwrap import final_step
from .._messages import some, warn
from .._parallel import in_parallel
from .._typing import Array
from .._wrappers import layers
from ..metrics._clusters import model_clusters, read_clusters
from ..metrics._scores import refuse_net_risk


class _Fold(NamedTuple):
    """One fit's curves, and the targets and labels of all the curves of X."""

    curves: pd.DataFrame
    places: Array  # of its curves among all
    target: SurvivalTarget
    index: pd.Index


@checks_keywords()
def cross_val_survival(
    model: Any,
    X: Any,
    y: Any,
    times: Any,
    *,
    cv: Any,
    landmark: float | None = None,
    cause: Any = None,
    outcome: Any = None,
    for_metrics: bool = False,
    subject: Any = None,
    groups: Any = None,
    params: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
) -> Any:
    """Predict each subject's survival by a model that was fitted to the other folds.

    A joint model's held-out visits after the landmark are removed before any step of a pipeline
    sees them. Those who are not at risk at the landmark get NaN.

    Parameters
    ----------
    model : estimator
        A survival estimator, or a pipeline or search that ends in one. It is cloned for each fold.
    X : data frame or array of shape (n_rows, n_columns)
    y : structured array of shape (n_rows,)
        None for a `MultiOutcomeModel`, whose targets are columns of `X`.
    times : float or array-like of shape (n_times,)
        On the scale of the survival time.
    cv : splitter or iterable of (train, test)
        Such as `ClusterKFold`. It must hold out each row once, and keep subjects whole.
    landmark : float, optional
        The time of the prediction; by default 0, also for a joint model.
    cause : optional
        Predict this cause's cumulative incidence instead of survival.
    outcome : str or list of str, optional
        As in `mixedsurv.metrics.event_probabilities`.
    for_metrics : bool, default=False
        Return the targets and the chances of the *event*, which the measures take.
    subject : str, list of str or array-like of shape (n_rows,), optional
        The ids that no fold may split; by default the model's innermost level. Give them if that
        level is a hospital, say, whose new patients are to be predicted. Not for a joint model.
    groups : array-like of shape (n_rows,), optional
        For a splitter that needs them, such as ``GroupKFold``.
    params : dict, optional
        For ``fit``. Those with a value per row are split with the rows.
    n_jobs : int, optional
        How many folds are fitted at once.

    Returns
    -------
    DataFrame of shape (n, n_times)
        Ordered and labelled as ``predict_survival_function`` would for all of `X`: a row per
        subject of a joint model, and otherwise per row. With `for_metrics`, a pair ``(y, probability)``
        for the measures, which should get the same `landmark` and `cause`.

    Examples
    --------
    >>> from mixedsurv import JointLongSurv, Surv
    >>> from mixedsurv.datasets import load_pbc
    >>> from mixedsurv.metrics import time_dependent_auc
    >>> from mixedsurv.model_selection import ClusterKFold, cross_val_survival
    >>> pbc = load_pbc()
    >>> X, y = pbc[["id", "year", "age", "log_bili"]], Surv(pbc.years, pbc.died)
    >>> model = JointLongSurv("log_bili ~ year + (1 | id)", time="year")
    >>> folds = ClusterKFold("id", 2)
    >>> target, risk = cross_val_survival(model, X, y, [5], cv=folds, landmark=2, for_metrics=True)
    >>> risk.shape, round(time_dependent_auc(target, risk, 5, landmark=2), 1)
    ((312, 1), 0.9)
    """
    _check_model(model, subject)
    if pd.api.types.is_list_like(landmark):
        raise ValueError("landmark must be one time for everyone. Call again for each landmark.")
    start = 0.0 if landmark is None else float(read_times(landmark, "landmark")[0])
    read_times(times)
    frame = Frame.of(X)
    if y is not None:
        check_lengths(frame, y, "y")
    splits = _partition(cv, X, y, groups, len(frame))
    subjects = None if subject is None else read_clusters(subject, frame, len(frame), "subject")
    job = _Job(model, X, y, times, start, cause, outcome, for_metrics, subjects, params or {})
    folds = in_parallel(job.run, splits, n_jobs)

    target = folds[0].target
    index = folds[0].index
    values = np.full((len(index), folds[0].curves.shape[1]), np.nan)
    for fold in folds:
        if not fold.index.equals(index):
            raise ValueError(
                "The folds' fits do not agree on the subjects of X. Let the id column pass "
                "through the pipeline unchanged."
            )
        values[fold.places] = fold.curves
    curves = pd.DataFrame(values, index, folds[0].curves.columns)

    is_dropped = curves.isna().any(axis=1).to_numpy() & target.present
    if landmark is not None:
        start = snap(np.array([start]), np.r_[target.entry, target.time])[0]
        curves.iloc[np.flatnonzero((target.entry > start) | (target.time <= start))] = np.nan
    if not for_metrics:
        return curves
    if is_dropped.any():
        warn(
            f"{is_dropped.sum()} row(s) lack a covariate ({some(index[is_dropped])}), so they have no "
            "prediction and are left out."
        )
    return target.take(~is_dropped).as_array(), curves[~is_dropped]


def _check_model(model: Any, subject: Any) -> None:
    *_, last = layers(clone(model))
    if not isinstance(last, SurvivalMixin):
        raise ValueError(
            f"{type(last).__name__} is not a mixedsurv model of a time to event. Use scikit-learn's "
            "cross_val_predict."
        )
    if hasattr(last, "_result"):
        raise ValueError(
            "A frozen model is not refitted, so its predictions would not be out of fold. Pass the "
            "model itself, or predict new data with metrics.event_probabilities."
        )
    if subject is not None and isinstance(last, JointLongSurv):
        raise ValueError("A joint model's formula names its subjects. Leave out subject=.")


def _partition(cv: Any, X: Any, y: Any, groups: Any, n_rows: int) -> list[tuple[Array, Array]]:
    rows = np.arange(n_rows)
    splits = [
        (rows[train], np.sort(rows[test])) for train, test in check_cv(cv).split(X, y, groups)
    ]
    held_out = np.bincount(np.concatenate([rows[:0], *(test for _, test in splits)]), None, n_rows)
    if (held_out != 1).any():
        raise ValueError(
            f"cv must hold out each row once, but {np.sum(held_out == 0)} row(s) are in no test fold and "
            f"{np.sum(held_out > 1)} in several. Use ClusterKFold; to repeat it, call again with another "
            "random_state."
        )
    if any(np.isin(test, train).any() for train, test in splits):
        raise ValueError("cv tests on rows that it also trains on. Use ClusterKFold.")
    return splits


@dataclass(frozen=True)
class _Job:
    """What all folds share."""

    model: Any
    X: Any
    y: Any
    times: Any
    landmark: float
    cause: Any
    outcome: Any
    for_metrics: bool
    subjects: Array | None
    params: Mapping[str, Any]

    def run(self, train: Array, test: Array) -> _Fold:
        fitted = self._fit(train)
        model, features = final_step(fitted, self.X)
        self._refuse_split_subjects(model, features, train, test)
        cause, outcome = model._cause_and_outcome(self.cause, self.outcome)
        if self.for_metrics:
            refuse_net_risk(model, cause, outcome)
        target = model._targets(features, self.y, cause, outcome)
        if not isinstance(model, JointLongSurv):
            curves = self._predict(fitted, test, cause, outcome)
            return _Fold(curves, test, target, row_index(self.X, len(target)))

        visits = model._history(features, "auto").visits
        is_known = visits.time <= self.landmark * (1 + SLACK)
        # A subject who is first seen later still needs its covariates; the model ignores its markers.
        is_known[model._curve_rows(features)] = True
        curves = self._predict(fitted, test[is_known[test]], cause, outcome)
        index = visits.hierarchy.in_order()[1]
        places = index.get_indexer(curves.index)
        return _Fold(curves[places >= 0], places[places >= 0], target, index)

    def _fit(self, train: Array) -> Any:
        n_rows = len(Frame.of(self.X))

        def in_fold(value: Any) -> Any:
            is_sequence = isinstance(value, list) or bool(getattr(value, "shape", ()))
            return _safe_indexing(value, train) if is_sequence and len(value) == n_rows else value

        params = {name: in_fold(value) for name, value in self.params.items()}
        y = None if self.y is None else _safe_indexing(self.y, train)
        return clone(self.model).fit(_safe_indexing(self.X, train), y, **params)

    def _predict(self, fitted: Any, rows: Array, cause: Any, outcome: Any) -> pd.DataFrame:
        model, features = final_step(fitted, _safe_indexing(self.X, rows))
        given = {"landmark": self.landmark} | ({} if outcome is None else {"outcome": outcome})
        if cause is None and not self.for_metrics:
            return model.predict_survival_function(features, self.times, **given)
        return model.predict_cumulative_incidence(features, self.times, cause=cause, **given)

    def _refuse_split_subjects(self, model: Any, features: Any, train: Array, test: Array) -> None:
        levels = self._levels(model, features)
        shared = {name: np.intersect1d(ids[train], ids[test]) for name, ids in levels.items()}
        # Of crossed levels, one must be new in the test fold, and the others may stay known.
        if shared and all(len(ids) for ids in shared.values()):
            counts = " and ".join(
                f"{len(ids)} subject(s) by {name!r}" for name, ids in shared.items()
            )
            raise ValueError(
                f"A fold splits {counts} between training and testing, so their curves would not be "
                "out of fold. Use cv=ClusterKFold with the subjects' ids. If they are not the model's "
                "innermost level, also give them as subject=."
            )

    def _levels(self, model: Any, features: Any) -> dict[str, Array]:
        """Return, by name, each numbering of the rows that may stand for their subjects."""
        if self.subjects is not None:
            return {"subject": self.subjects}
        if (subjects := model_clusters(model, features)) is not None:
            return {model._fingerprint.keys[-1]: subjects}
        frame = model._frame(features)
        rows = np.arange(len(frame))
        return {level.name: unit_numbers(frame, level, rows) for level in model._groupings}
