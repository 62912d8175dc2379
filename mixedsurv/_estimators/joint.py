"""Joint models of longitudinal markers and a time to event."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame
from .._data.hierarchy import outermost_first, read_weights
from .._data.leaks import refuse_target_copies
from .._data.messages import check_choice, some
from .._data.target import SurvivalTarget
from .._formula.parse import INTERCEPT, Factor, Formula, quote, unquote
from .._model.baselines import PROPORTIONAL
from .._model.measured import MeasuredSpec
from .._model.model import Model, Spec
from .._model.records import Records, Sample
from .._model.survival import SurvivalSpec
from .._model.visits import JointRoles, Visits
from .._predict.concordance import concordance
from .._predict.curves import present_curves, read_times
from .._predict.dynamic import Landmarks
from .._typing import Array
from .marginal import MarginalEstimator, Prepared


class JointLongSurv(MarginalEstimator):
    """Joint model of longitudinal markers and a time to event.

    Each marker follows a mixed model, and the hazard depends on the markers' error-free
    trajectories. ``X`` has one row per visit, with NaN where a marker was not measured.

    Parameters
    ----------
    longitudinal : str or list of str
        A formula per marker, such as ``"log_bili ~ year + (1 + year | id)"``. The grouping
        column identifies the subject.
    survival : str, optional
        The predictor of the log hazard, such as ``"trt + value(log_bili) + slope(log_bili)"``.
        By default, every other column that is constant within subjects, and each marker's value.
    time : str
        The column of visit times. In `survival` it stands for the running time.
    family : "gaussian", default="gaussian"
        The markers' distribution.
    baseline : str, default="weibull"
        "exponential", "weibull", "gompertz", "royston_parmar", "piecewise" or "spline".
    df : int, default=3
        Degrees of freedom of a spline baseline, or the number of pieces.
    knots : sequence of float, optional
        Interior knots on the scale of time, in place of quantiles of the event times.
    truncation : {"marginal", "conditional"}, default="marginal"
        What delayed entry means: subjects were seen only because they survived to entry, or
        they were not at risk before it.
    method : "ml", default="ml"
        Maximum likelihood.
    integration, n_points, n_time_points, covariance, missing
        As in `GeneralHazard`. By default the effects of all markers are correlated.
    max_iter, tol, warm_start, n_jobs, random_state, verbose
        As in `GeneralHazard`.

    Attributes
    ----------
    coef_ : Series
        The survival coefficients by term. The other attributes are those of `GeneralHazard`.

    Examples
    --------
    >>> from mixedsurv import JointLongSurv, Surv
    >>> from mixedsurv.datasets import load_pbc
    >>> pbc = load_pbc()
    >>> X, y = pbc[["id", "year", "trt", "log_bili"]], Surv(pbc.years, pbc.died)
    >>> model = JointLongSurv("log_bili ~ year + (1 + year | id)", time="year").fit(X, y)
    >>> float(model.coef_["value(log_bili)"].round(2))
    1.24
    """

    __module__ = "mixedsurv"

    def __init__(
        self,
        longitudinal: str | Sequence[str] | None = None,
        *,
        survival: str | None = None,
        time: str | None = None,
        family: Any = "gaussian",
        baseline: str = "weibull",
        df: int = 3,
        knots: Sequence[float] | None = None,
        truncation: str = "marginal",
        method: str = "ml",
        integration: str | Mapping[str, str] = "auto",
        n_points: int | Mapping[str, int] | None = None,
        n_time_points: int | None = None,
        covariance: str = "auto",
        missing: str = "raise",
        max_iter: int = 200,
        tol: float = 1e-7,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.longitudinal = longitudinal
        self.survival = survival
        self.time = time
        self.family = family
        self.baseline = baseline
        self.df = df
        self.knots = knots
        self.truncation = truncation
        self.method = method
        self.integration = integration
        self.n_points = n_points
        self.n_time_points = n_time_points
        self.covariance = covariance
        self.missing = missing
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "JointLongSurv":
        """Fit the markers and the event together.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per visit: id, time, markers and covariates.
        y : structured array of shape (n_rows,)
            The subject's target from `Surv`, on each of its rows or on one of them.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row's subject.

        Returns
        -------
        self
        """
        self._check_shared()
        check_choice("baseline", self.baseline, PROPORTIONAL)
        check_choice("truncation", self.truncation, ("marginal", "conditional"))
        check_choice("method", self.method, ("ml",))
        for family in self.family.values() if isinstance(self.family, Mapping) else [self.family]:
            check_choice("family", family, ("gaussian",))
        frame = Frame.of(X)
        markers, survival, roles = self._formulas(frame)
        data = self._prepare(frame, y, sample_weight, roles)
        refuse_target_copies(data.sample.table, roles.baseline, SurvivalTarget.of(y))
        specs: list[Spec] = [MeasuredSpec(name, own, roles.time) for name, own in markers.items()]
        specs.append(
            SurvivalSpec(
                "survival", "baseline", survival, roles.time, self.baseline, self.df, self.knots
            )
        )
        follow_up = float(np.nanmean(SurvivalTarget.of(y).time))
        model = Model.build(
            specs,
            data.sample,
            roles.groupings,
            self.covariance,
            name_outcomes=True,
            time_unit=follow_up,
        )
        facts = {f"Marker {name}": formula.text for name, formula in markers.items()}
        facts |= {"Survival": survival.text, "Baseline": self.baseline}
        data = replace(data, facts=facts | data.facts)
        self._fit(X, frame, model, data, roles, {"survival": "hazard ratio", "baseline": None})
        return self

    def _formulas(self, frame: Frame) -> tuple[dict[str, Formula], Formula, JointRoles]:
        if not isinstance(self.time, str):
            raise ValueError('Name the column of visit times, as in time="year".')
        texts = (
            self.longitudinal
            if isinstance(self.longitudinal, list | tuple)
            else [self.longitudinal]
        )
        formulas = [Formula.parse(text) for text in texts]
        names = [unquote(formula.response or "") for formula in formulas]
        if not names or not all(names) or len(set(names)) < len(names):
            raise ValueError(
                "longitudinal needs one formula per marker, with the marker on its left, as in "
                f"'log_bili ~ year + (1 + year | id)'; got {self.longitudinal!r}."
            )
        survival = Formula.parse("1" if self.survival is None else self.survival)
        if survival.response is not None:
            raise ValueError(f"The target is y, so leave '{survival.response} ~' out of survival.")
        groupings = [g for formula in (*formulas, survival) for g in formula.groupings]
        keys = [key for grouping in groupings for key in grouping.keys]
        levels = outermost_first(
            groupings, {key: frame.labels(key) for key in keys}, np.arange(len(frame))
        )
        if len(levels) != 1:
            raise ValueError(
                "The formulas must have random effects of one grouping column, the subject, as in "
                f"(1 + {self.time} | id); they have {some(level.name for level in levels) or 'none'}."
            )
        free = [name for name in frame.names if name not in (*keys, *names, self.time)]
        markers = {
            name: formula.expand(free) for name, formula in zip(names, formulas, strict=True)
        }
        used = [name for formula in markers.values() for name in formula.variables]
        if self.survival is None:
            survival = _default_survival(frame, keys, free, used, names)
        else:
            survival = survival.expand(free)
        for name in set(survival.variables + used) & set(names):
            raise ValueError(
                f"{name!r} is a marker, so a formula must refer to it as value({quote(name)})."
            )
        baseline = tuple(name for name in survival.variables if name != self.time)
        covariates = tuple(name for name in dict.fromkeys([*used, *baseline]) if name != self.time)
        return (
            markers,
            survival,
            JointRoles(levels, self.time, tuple(names), covariates, baseline, self.truncation),
        )

    def _prepare(self, frame: Frame, y: Any, sample_weight: Any, roles: JointRoles) -> Prepared:
        target = SurvivalTarget.of(y).single_cause("JointLongSurv")
        wanted = read_weights(1.0 if sample_weight is None else sample_weight, len(frame)) > 0
        visits = Visits.read(frame, roles, self.missing, wanted)
        own, hierarchy = visits.subject_targets(frame, target, roles), visits.hierarchy
        zero = np.zeros(len(own))
        selected = roles.truncation == "marginal" and own.entry.any()
        records: dict[str, Records] = {
            **visits.markers,
            "survival": visits.at_risk(zero if selected else own.entry, own.time, own.event),
        }
        selection: dict[str, Records] = (
            {"survival": visits.at_risk(zero, own.entry, zero > 0)} if selected else {}
        )
        weights = hierarchy.cluster_weights(sample_weight, len(frame))
        counts = ", ".join(f"{len(marker.row)} {name}" for name, marker in visits.markers.items())
        facts = hierarchy.size_facts(visits.n_wanted) | {
            "Measurements": counts,
            "Events": str(own.event.sum()),
        }
        return Prepared(
            Sample(visits.table, hierarchy.tree, weights, records, selection), hierarchy, facts
        )

    def _visits(self, frame: Frame) -> Visits:
        return Visits.read(frame, self._state.roles, self.missing, np.ones(len(frame), bool))

    def _landmarks(self, visits: Visits, leaves: Array, times: Array) -> Landmarks:
        return Landmarks(
            self._state.model, self._state.theta, self._state.plan, visits, leaves, times
        )

    def predict(self, X: Any) -> Array:
        """Predict each visit's risk score from the subject's rows up to and including it.

        The score is the expected log hazard at the visit, without the baseline, given the markers
        so far and survival until then. It uses neither later rows nor the event time.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per visit.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        frame = self._frame(X)
        visits, risk = self._visits(frame), np.full(len(frame), np.nan)
        rows, leaf = visits.hierarchy.rows, visits.hierarchy.leaf
        risk[rows] = self._landmarks(visits, leaf, visits.time[rows]).risk()
        return risk

    def score(self, X: Any, y: Any) -> float:
        """Return the concordance on the intervals between visits.

        At each event, the subject's latest risk score is compared with the latest scores of
        the subjects still at risk.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per visit.
        y : structured array of shape (n_rows,)
            The subjects' targets, as for `fit`.

        Returns
        -------
        float
        """
        frame = self._frame(X)
        visits, target = self._visits(frame), SurvivalTarget.of(y).single_cause("JointLongSurv")
        leaf, time = visits.hierarchy.leaf, visits.time[visits.hierarchy.rows]
        own = visits.subject_targets(frame, target, self._state.roles).take(leaf)
        following = np.where(np.diff(leaf, append=-1) == 0, np.r_[time[1:], 0.0], np.inf)
        start, stop = np.maximum(time, own.entry), np.minimum(following, own.time)
        keep = stop > start
        risk = self._landmarks(visits, leaf[keep], time[keep]).risk()
        return concordance(start[keep], stop[keep], (own.event & (stop == own.time))[keep], risk)

    def _subjects(self, X: Any, landmark: Any) -> tuple[Landmarks, pd.Index, Array]:
        """Put each subject at its landmark, in order of first appearance."""
        visits = self._visits(self._frame(X))
        hierarchy = visits.hierarchy
        leaves = np.argsort(np.minimum.reduceat(hierarchy.rows, hierarchy.first_rows))
        index = list(hierarchy.labels.values())[-1][leaves]
        if landmark is None:
            times = visits.last_times[leaves]
        elif isinstance(landmark, Mapping | pd.Series):
            times = read_times(pd.Series(landmark).reindex(index), "landmark (by subject)")
        elif np.ndim(landmark) == 0:
            times = np.repeat(read_times(landmark, "landmark"), len(leaves))
        else:
            raise ValueError("landmark must be one time, or a Series or dict of times by subject.")
        event_times = self._state.model.survival_outcomes[0].event_times
        return self._landmarks(visits, leaves, times), index, event_times

    def predict_cumulative_hazard_function(
        self, X: Any, times: Any = None, *, landmark: Any = None
    ) -> Any:
        """Predict the cumulative hazard, minus the log of `predict_survival_function`.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per visit.
        times : array-like of shape (n_times,), optional
            Where to evaluate the curves, on the scale of the survival time.
        landmark : float, or Series or dict by subject, optional
            As in `predict_survival_function`.

        Returns
        -------
        DataFrame of shape (n_subjects, n_times), or without `times` an array of callables
        """
        subjects, index, event_times = self._subjects(X, landmark)
        return present_curves(subjects.cumulative_hazard, times, index, event_times)

    def predict_survival_function(self, X: Any, times: Any = None, *, landmark: Any = None) -> Any:
        """Predict survival given the markers up to a landmark, and survival until then.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per visit. A subject's history is read from here, never from the fit.
        times : array-like of shape (n_times,), optional
            Where to evaluate the curves, on the scale of the survival time. Up to the landmark
            survival is 1.
        landmark : float, or Series or dict by subject, optional
            The time of the prediction, by default each subject's last visit. Later rows are ignored.

        Returns
        -------
        DataFrame of shape (n_subjects, n_times), or without `times` an array of callables
            Subjects are in order of first appearance, and indexed by id.
        """
        subjects, index, event_times = self._subjects(X, landmark)
        return present_curves(
            lambda at: np.exp(-subjects.cumulative_hazard(at)), times, index, event_times
        )


def _default_survival(
    frame: Frame, keys: list[str], free: list[str], used: list[str], markers: list[str]
) -> Formula:
    """Take the columns that are constant within subjects, and each marker's value."""
    by_subject = frame.data[free].groupby([frame.labels(key).codes for key in keys])
    varying = [name for name in free if by_subject[name].nunique().max() > 1]
    if ignored := [name for name in varying if name not in used]:
        warnings.warn(
            f"The columns {some(ignored)} vary within subjects and are in no formula, so the model "
            "ignores them. Drop them from X, or give survival= a formula.",
            stacklevel=4,
        )
    factors = [Factor(name, "lookup") for name in free if name not in varying]
    factors += [Factor(f"value({quote(name)})", "python") for name in markers]
    text = " + ".join(quote(f.text) if f.kind == "lookup" else f.text for f in factors)
    return Formula(text, None, text, (INTERCEPT, *((factor,) for factor in factors)), ())
