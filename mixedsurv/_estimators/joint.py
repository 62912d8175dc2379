"""Joint models of longitudinal markers and a time to event."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame
from .._data.leaks import refuse_target_copies
from .._data.messages import check_choice, check_level, some
from .._data.overlap import Observations
from .._data.seeds import read_random_state
from .._data.target import SurvivalTarget
from .._formula.response import as_columns, response_columns
from .._memory import reused_buffer
from .._model.joint import events_by_cause, joint_specs
from .._model.records import Records, Sample
from .._model.responses import non_negative, read_response
from .._model.survival import SurvivalOutcome, SurvivalSpec
from .._model.visits import JointRoles, Visits
from .._predict.concordance import RiskIntervals, concordance
from .._predict.curves import read_by_subject, read_times, row_index
from .._predict.dynamic import Landmarks
from .._predict.follow_up import FollowUp, snap
from .._predict.groups import EFFECTS, drawn_effects
from .._predict.measurements import FORECAST_COLUMNS, forecast
from .._predict.residuals import OF_EVENTS, OF_MEASUREMENTS, residuals
from .._predict.simulation import draw_events, draw_measurements, labelled, read_follow_up
from .._typing import Array
from .base import row_weights
from .marginal import Prepared
from .sampling import SamplingEstimator
from .survival import Outlook, SurvivalMixin, crossed_index, refuse_intervals


class JointLongSurv(SurvivalMixin, SamplingEstimator):
    """Joint model of longitudinal markers and a time to event.

    Each marker follows a mixed model, and the hazard depends on the markers' error-free
    trajectories. ``X`` has one row per visit, with NaN where a marker was not measured.

    Parameters
    ----------
    longitudinal : str or list of str
        A formula per marker, such as ``"log_bili ~ year + (1 + year | id)"``. The grouping
        column identifies the subject; with nested levels, the innermost does.
    survival : str or dict by cause, optional
        The predictor of the log hazard, such as ``"trt + value(log_bili) + slope(log_bili)"``.
        By default, every other column that is constant within subjects, and each marker's value.
        Competing causes in ``y`` each get their own coefficients and baseline.
    time : str
        The column of visit times. In `survival` it stands for the running time.
    family : str, UserFamily or dict by marker, default="gaussian"
        As in `Outcome`.
    sigma : str or dict by marker, optional
        A formula for the log residual standard deviation of the Gaussian markers, random effects
        included. By marker, it may describe any family's second parameter.
    baseline : str, UserHazard or dict by cause, default="weibull"
        "exponential", "weibull", "gompertz", "royston_parmar", "piecewise" or "spline".
    df : int, default=3
        Degrees of freedom of a spline baseline, or the number of pieces.
    knots : sequence of float, optional
        Interior knots on the scale of time, in place of quantiles of the event times.
    expected_hazard : str, optional
        The column of the population's hazard at the subject's exit, for one cause.
    truncation : {"marginal", "conditional"}, default="marginal"
        What delayed entry means: subjects were seen only because they survived to entry, or
        they were not at risk before it.
    method : {"ml", "mode", "mcmc"}, default="ml"
        Maximum likelihood; the posterior mode, with the random effects integrated out and
        smoothing chosen by AICc; or posterior sampling. Under the last two the "spline" baseline
        is a penalised spline with ``max(df + 1, 10)`` knots.
    n_draws : int, default=2000
        Draws kept per chain. With `warm_start`, a second fit to the same data adds as many.
    n_warmup : int, default=500
        Iterations per chain that tune the sampler and are discarded.
    n_chains : int, default=2
        They run in `n_jobs` processes.
    thin : int, default=1
        Iterations per draw.
    prior : str or tuple, default="half_cauchy"
        The prior of the standard deviations of effects and smooths under "mcmc":
        ``("half_cauchy", scale)``, by default with scale 1, or ``("inverse_gamma", shape, scale)``
        on the variance, by default with 0.001 and 0.001.
    coefficient_sd : float, default=100.0
        The sd of the coefficients' normal prior. All priors are in standardised units.
    integration, n_points, n_time_points, random_distribution, random_df, covariance
        As in `GeneralHazard`. By default the effects of all markers are correlated.
    robust, fixed, start, missing, max_iter, tol, warm_start, n_jobs, backend, random_state, verbose
        As in `GeneralHazard`.

    Attributes
    ----------
    coef_ : Series
        The survival coefficients by term, or with several causes by ``(part, term)``. The other
        attributes are those of `GeneralHazard`; after sampling they refer to the posterior mean.
    dic_, waic_ : float
        After sampling: the DIC given the random effects, and the WAIC with them integrated out.
    diagnostics_ : DataFrame
        After sampling, each parameter's ``r_hat`` and bulk effective sample size ``ess``.
    acceptance_ : Series
        After sampling, the acceptance rate of each kind of step.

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
        survival: str | Mapping[Any, str] | None = None,
        time: str | None = None,
        family: Any = "gaussian",
        sigma: str | Mapping[str, str] | None = None,
        baseline: Any = "weibull",
        df: int = 3,
        knots: Sequence[float] | None = None,
        expected_hazard: str | None = None,
        truncation: str = "marginal",
        method: str = "ml",
        n_draws: int = 2000,
        n_warmup: int = 500,
        n_chains: int = 2,
        thin: int = 1,
        prior: Any = "half_cauchy",
        coefficient_sd: float = 100.0,
        integration: str | Mapping[str, str] = "auto",
        n_points: int | Mapping[str, int] | None = None,
        n_time_points: int | None = None,
        random_distribution: str | Mapping[str, str] = "normal",
        random_df: float | Mapping[str, float] = 3,
        covariance: str = "auto",
        robust: bool | str = False,
        fixed: Mapping[Any, float] | None = None,
        start: Mapping[Any, float] | None = None,
        missing: str = "raise",
        max_iter: int = 200,
        tol: float = 1e-7,
        warm_start: bool = False,
        n_jobs: int | None = None,
        backend: str = "threads",
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.longitudinal = longitudinal
        self.survival = survival
        self.time = time
        self.family = family
        self.sigma = sigma
        self.baseline = baseline
        self.df = df
        self.knots = knots
        self.expected_hazard = expected_hazard
        self.truncation = truncation
        self.method = method
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.n_chains = n_chains
        self.thin = thin
        self.prior = prior
        self.coefficient_sd = coefficient_sd
        self.integration = integration
        self.n_points = n_points
        self.n_time_points = n_time_points
        self.random_distribution = random_distribution
        self.random_df = random_df
        self.covariance = covariance
        self.robust = robust
        self.fixed = fixed
        self.start = start
        self.missing = missing
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    @reused_buffer()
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
        check_choice("truncation", self.truncation, ("marginal", "conditional"))
        check_choice("method", self.method, ("ml", "mode", "mcmc"))
        frame, target = Frame.to_fit(X), SurvivalTarget.of(y)
        specs, roles = joint_specs(self, frame, target, self._reserved())
        data = self._prepare(frame, target, sample_weight, roles)
        refuse_target_copies(data.sample.table, roles.baseline, target, data.hierarchy)
        model = self._build(
            specs,
            data,
            roles.groupings,
            name_outcomes=True,
            time_unit=float(np.nanmean(target.time)),
        )
        facts: dict[str, str] = {}
        parts: dict[str, str | None] = {}
        for spec in specs:
            kind = spec.baseline if isinstance(spec, SurvivalSpec) else spec.family
            if any(term.part for term in spec.formula.smooths):
                kind = "penalised spline"
            facts[spec.name] = (
                f"{spec.formula.text} ({kind if isinstance(kind, str) else 'user-defined'})"
            )
            if isinstance(spec, SurvivalSpec):
                parts |= {
                    spec.name: "hazard ratio" if isinstance(kind, str) else None,
                    spec.baseline_part: None,
                }
        self._fit(
            X,
            frame,
            model,
            replace(data, facts=facts | data.facts),
            roles,
            parts,
            list(roles.causes),
        )
        self._remember_clusters(frame, y, sample_weight)
        return self

    def _prepare(self, frame: Frame, y: Any, sample_weight: Any, roles: JointRoles) -> Prepared:
        visits = Visits.read(frame, roles, self.missing, sample_weight)
        own, hierarchy = (
            visits.subject_targets(frame, SurvivalTarget.of(y), roles),
            visits.hierarchy,
        )
        zero, expected = np.zeros(len(own)), None
        if roles.expected:
            expected = non_negative(frame, roles.expected)[hierarchy.rows[hierarchy.first_rows]]
        selected = roles.truncation == "marginal" and own.entry.any()
        records: dict[str, Records] = dict(visits.markers)
        selection: dict[str, Records] = {}
        events = events_by_cause(own, roles)
        for name, event in events.items():
            records[name] = visits.events(own, zero if selected else own.entry, event, expected)
            selection |= {name: visits.at_risk(zero, own.entry, zero > 0)} if selected else {}
        weights = hierarchy.cluster_weights(sample_weight, len(frame))
        facts = hierarchy.size_facts() | {
            "Measurements": ", ".join(
                f"{len(own.row)} {name}" for name, own in visits.markers.items()
            ),
            "Events": ", ".join(str(event.sum()) for event in events.values()),
        }
        return Prepared(
            Sample(visits.table, hierarchy.tree, weights, records, selection), hierarchy, facts
        )

    def _history(self, X: Any, effects: str) -> tuple[Frame, Visits, Callable[..., Landmarks]]:
        """Read visits, and return with them a function from subjects and times to landmarks."""
        check_choice("effects", effects, EFFECTS)
        frame, fit = self._frame(X), self._state
        visits = Visits.read(frame, fit.roles, self.missing)
        return frame, visits, partial(Landmarks, fit, frame, visits, effects)

    def _causes(self, cause: Any) -> list[SurvivalOutcome]:
        causes = self._state.roles.causes
        if cause is not None and cause not in causes.values():
            raise ValueError(
                f"cause={cause!r} is not one of the fit's causes, {some(causes.values())}."
            )
        return [
            self._state.model.outcomes[name]
            for name, code in causes.items()
            if cause in (None, code)
        ]

    def predict(self, X: Any, *, cause: Any = None, effects: str = "auto") -> Array:
        """Predict each visit's risk score from the subject's rows up to and including it.

        The score is the expected log hazard at the visit, without the baseline, given the markers
        so far and survival until then. It uses neither later rows nor the event time.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per visit.
        cause : optional
            Under competing risks, the cause to score. By default the causes' hazards are summed,
            baselines included.
        effects : {"auto", "fixed", "marginal"}, default="auto"
            As in `GeneralHazard.predict`, for the levels above the subject. A subject's own
            effects always come from its rows in `X`.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        frame, visits, at = self._history(X, effects)
        risk = np.full(len(frame), np.nan)
        rows, leaf = visits.hierarchy.rows, visits.hierarchy.leaf
        risk[rows] = at(leaf, visits.time[rows]).risk(self._causes(cause))
        return risk

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the concordance on the intervals between visits.

        At each event, the subject's latest risk score is compared with the latest scores of
        the subjects still at risk. Under competing risks, events of any cause count.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per visit.
        y : structured array of shape (n_rows,)
            The subjects' targets, as for `fit`.
        sample_weight : array-like of shape (n_rows,), optional
            How many times each row's subject counts.

        Returns
        -------
        float
        """
        intervals = self._risk_intervals(X, y, sample_weight)
        self._check_held_out(X, y, sample_weight)
        return concordance(intervals)

    def _observations(self, frame: Frame, y: Any) -> Observations:
        roles = self._state.roles
        markers = [read_response(frame, name, roles.labels[name]) for name in roles.markers]
        # A row without a measurement still stands for its subject's target.
        time = np.nan_to_num(frame.numbers(roles.time))
        return Observations([time, *markers], (roles.time,))

    def _row_weights(self, X: Any, sample_weight: Any) -> Array:
        weights = row_weights(sample_weight, len(self._frame(X)))
        if sample_weight is not None:
            hierarchy = self._history(X, "auto")[1].hierarchy
            if (uneven := hierarchy.varies(weights)).any():
                raise ValueError(
                    f"sample_weight varies within {hierarchy.name_leaves(hierarchy.leaf[uneven])}. A "
                    "weight belongs to a whole subject, so give its rows the same one."
                )
        return weights

    def _risk_intervals(
        self, X: Any, y: Any, sample_weight: Any, outcome: Any = None
    ) -> RiskIntervals:
        frame, visits, at = self._history(X, "auto")
        rows = visits.hierarchy.rows
        leaf = visits.hierarchy.leaf
        target = visits.subject_targets(frame, SurvivalTarget.of(y), self._state.roles).take(leaf)
        weights = self._row_weights(X, sample_weight)[rows]
        refuse_intervals(target.take(weights > 0))
        # A visit at the time of an event must not inform it through rounding error.
        time = snap(visits.time[rows], np.r_[target.entry, target.time])
        following = np.where(np.diff(leaf, append=-1) == 0, np.r_[time[1:], 0.0], np.inf)
        start = np.maximum(time, target.entry)
        stop = np.minimum(following, target.time)
        keep = stop > start
        follow_up = FollowUp(start, stop, target.event & (stop == target.time), weights)
        risk = at(leaf[keep], visits.time[rows[keep]]).risk(self._causes(None))
        strata = self._strata(X)
        return RiskIntervals(
            follow_up.take(keep), risk, None if strata is None else strata[rows[keep]]
        )

    def _curve_rows(self, X: Any) -> Array:
        hierarchy = self._history(X, "auto")[1].hierarchy
        return hierarchy.rows[hierarchy.first_rows][hierarchy.in_order()[0]]

    def _targets(self, X: Any, y: Any, cause: Any = None, outcome: Any = None) -> SurvivalTarget:
        """Return the subjects' targets, in the order of their predictions."""
        frame, visits, _ = self._history(X, "auto")
        targets = visits.subject_targets(frame, SurvivalTarget.of(y), self._state.roles)
        return targets.take(visits.hierarchy.in_order()[0])

    def _subjects(
        self, X: Any, landmark: Any, effects: str, entry: Any = None
    ) -> tuple[Landmarks, pd.Index]:
        """Put each subject at its landmark, in order of first appearance."""
        _, visits, at = self._history(X, effects)
        leaves, index = visits.hierarchy.in_order()
        times = (
            visits.last_times[leaves]
            if landmark is None
            else snap(read_by_subject(landmark, index, "landmark"), visits.time)
        )
        entered = 0.0 if entry is None else read_by_subject(entry, index, "entry")
        return at(leaves, times, entered * (self._state.roles.truncation == "conditional")), index

    def _outlook(
        self,
        X: Any,
        cause: Any,
        *,
        effects: str = "auto",
        landmark: Any = None,
        entry: Any = None,
    ) -> Outlook:
        subjects, index = self._subjects(X, landmark, effects, entry)
        causes = {
            1 if code is None else code: name for name, code in self._state.roles.causes.items()
        }
        return Outlook(subjects.futures(), index, causes, has_implicit_landmark=landmark is None)

    def _subject_effects(self, X: Any, y: Any, landmark: Any = None) -> pd.DataFrame:
        subjects, index = self._subjects(X, landmark, "auto")
        means = [
            own.posterior.moments()[0]
            for own in subjects.posteriors(self._state.plan.for_posterior())
        ]
        return self._innermost(np.vstack(means), index)

    def _marker(self, marker: str | None) -> Any:
        markers = self._state.roles.markers
        check_choice("marker", markers[0] if marker is None else marker, markers)
        return self._state.model.outcomes[marker or markers[0]]

    def forecast(
        self,
        X: Any,
        times: Any,
        *,
        marker: str | None = None,
        landmark: Any = None,
        effects: str = "auto",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Predict a marker's path from the visits up to a landmark, and survival until then.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per visit.
        times : array-like of shape (n_times,)
            Before or after the landmark. Covariates keep their last known values.
        marker : str, optional
            By default the first.
        landmark, effects
            As in `predict_survival_function`.
        alpha : float, default=0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            By subject and time, the ``mean`` with its ``std_error``, and the ``lower`` and ``upper``
            limits for a new measurement. The parameters are taken as known.
        """
        check_level(alpha)
        (subjects, index), at, fit = (
            self._subjects(X, landmark, effects),
            read_times(times),
            self._state,
        )
        outcome, values = (
            self._marker(marker),
            np.empty((len(index), len(at), len(FORECAST_COLUMNS))),
        )
        for positions, paths, posterior in subjects.groups(fit):
            for k, time in enumerate(at):
                table = subjects.visits.table.take(
                    paths.row[(paths.start <= time) & (time < paths.stop)]
                )
                values[positions, k] = forecast(
                    fit, outcome, table, np.full(len(positions), time), posterior, alpha
                )
        axes = crossed_index(index, [pd.Index(at, name="time")]), FORECAST_COLUMNS
        return pd.DataFrame(values.reshape(-1, len(FORECAST_COLUMNS)), *axes)

    def residuals(
        self,
        X: Any,
        y: Any,
        *,
        kind: str = "martingale",
        marker: str | None = None,
        cause: Any = None,
    ) -> Any:
        """Compare events or measurements with the model, given all of each subject's data.

        Parameters
        ----------
        X, y
            As for `fit`.
        kind : str, default="martingale"
            "martingale", "cox_snell" or "deviance" for the event; "response", or "pearson" to divide by
            the measurement's standard deviation, for a marker.
        marker : str, optional
            By default the first.
        cause : optional
            By default the first.

        Returns
        -------
        Series by subject for the event, or ndarray of shape (n_rows,) for a marker
        """
        (frame, problem, hierarchy), fit = self._problem(X, y), self._state
        check_choice("kind", kind, OF_EVENTS + OF_MEASUREMENTS)
        if kind in OF_MEASUREMENTS or marker is not None:
            return residuals(fit, problem, self._marker(marker), kind, "row", len(frame))
        leaves, index = hierarchy.in_order()
        values = residuals(fit, problem, self._causes(cause)[0], kind, "leaf", len(leaves))
        return pd.Series(values[leaves], index, name=kind)

    def simulate(
        self, X: Any, *, follow_up: Any = None, effects: str = "marginal", random_state: Any = None
    ) -> tuple[pd.DataFrame, Array]:
        """Draw markers and events from the fitted model, for a plan of visits.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per planned visit. A marker that has a column is drawn where that is not missing.
        follow_up : float or array-like of shape (n_rows,), optional
            When each row's subject is censored; by default at the last event time of the fit.
        effects : {"marginal", "auto", "fixed"}, default="marginal"
            Draw new effects for every group, only for groups that `fit` did not see, or use none.
        random_state : int or RandomState, optional

        Returns
        -------
        X : DataFrame
            The visits that took place. A subject who had none keeps its first row, without markers.
        y : structured array
            The subjects' targets on those rows.
        """
        given, fit, rng = self._frame(X), self._state, read_random_state(random_state)
        absent = [
            name
            for name in fit.roles.markers
            if not set(response_columns(given, name)) <= set(given.names)
        ]
        frame = Frame(given.data.assign(**dict.fromkeys(absent, 0.0)))
        plan = replace(
            fit.roles,
            labels={k: v if k in given.names else None for k, v in fit.roles.labels.items()},
        )
        visits = Visits.read(frame, plan, self.missing)
        rows, leaf, outcomes = (
            visits.hierarchy.rows,
            visits.hierarchy.leaf,
            fit.model.survival_outcomes,
        )
        first, last = (
            rows[visits.hierarchy.first_rows],
            np.array([max(own.event_times[-1] for own in outcomes)]),
        )
        drawn, limit = (
            drawn_effects(fit, frame, first, effects, rng),
            read_follow_up(follow_up, len(frame), last)[first],
        )
        time, cause = draw_events(
            fit, outcomes, visits.table, visits.paths, drawn, (0 * limit, limit), rng
        )
        data = given.data.copy()
        for name, records in visits.markers.items():
            own, values = (
                records.take(visits.time[records.row] <= time[records.leaf]),
                np.full(len(frame), np.nan),
            )
            table = visits.table.take(own.row)
            values[own.row] = draw_measurements(
                fit, fit.model.outcomes[name], table, drawn[own.leaf], own.trials, rng
            )
            for column, new in as_columns(
                given, name, labelled(values, fit.roles.labels[name])
            ).items():
                data[column] = new
        kept = np.flatnonzero((visits.time[rows] <= time[leaf]) | np.isin(rows, first))
        kept = kept[np.argsort(rows[kept])]
        codes = tuple(True if code is None else code for code in fit.roles.causes.values())
        y = SurvivalTarget(time, cause, 0 * time, codes, time).take(leaf[kept]).as_array()
        return data.set_axis(row_index(X, len(frame))).iloc[rows[kept]], y
