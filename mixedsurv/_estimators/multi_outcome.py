"""Any number of linked outcomes on nested levels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._data.calls import checks_keywords
from .._data.frame import Frame, complete_rows
from .._data.leaks import refuse_target_copies
from .._data.messages import check_choice, check_level, some
from .._data.overlap import Observations
from .._data.seeds import read_random_state
from .._data.target import SurvivalTarget
from .._formula.response import response_columns
from .._memory import reused_buffer
from .._model.baselines import ACCELERATED, PROPORTIONAL
from .._model.interpret import MultiRoles, interpret
from .._model.measured import MeasuredOutcome
from .._model.outcome import Outcome
from .._model.records import Spells
from .._model.responses import Response, read_response, read_sample
from .._model.survival import SurvivalOutcome
from .._predict.competing import common_target, competing_by_default
from .._predict.curves import read_per_row, read_times, row_index
from .._predict.groups import RowPredictor, drawn_effects
from .._predict.measurements import FORECAST_COLUMNS, forecast
from .._predict.quantities import Transitions, in_any_order
from .._predict.residuals import residuals
from .._predict.simulation import draw_responses
from .._typing import Array
from .marginal import MarginalEstimator, Prepared
from .survival import Outlook, SurvivalMixin, occupation_of


class MultiOutcomeModel(SurvivalMixin, MarginalEstimator):
    """Multilevel model of several outcomes, tied by shared effects and by links.

    Responses are columns of ``X``, missing where an outcome has no record.

    Parameters
    ----------
    outcomes : list of Outcome
    integration, n_points, n_time_points, random_distribution, random_df, covariance
    robust, fixed, start, missing, max_iter, tol, warm_start, n_jobs, backend, random_state, verbose
        As in `GeneralHazard`.

    Attributes
    ----------
    coef_ : Series
        The regression coefficients of all outcomes by ``(part, term)``. The other attributes are
        those of `GeneralHazard`.

    Examples
    --------
    >>> from mixedsurv import MultiOutcomeModel, Outcome
    >>> from mixedsurv.datasets import load_pbc
    >>> model = MultiOutcomeModel([Outcome("spiders ~ year + (1 | id)", "bernoulli")])
    >>> float(model.fit(load_pbc()).coef_["spiders", "year"].round(2))
    0.15
    """

    __module__ = "mixedsurv"

    def __init__(
        self,
        outcomes: Sequence[Outcome] | None = None,
        *,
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
        self.outcomes = outcomes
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        return tags

    @reused_buffer()
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "MultiOutcomeModel":
        """Fit all outcomes together by maximum likelihood.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Responses, ids, times and covariates.
        y : ignored
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row's top-level cluster.

        Returns
        -------
        self
        """
        self._check_shared()
        outcomes = [self.outcomes] if isinstance(self.outcomes, Outcome) else self.outcomes
        if not outcomes or not all(isinstance(outcome, Outcome) for outcome in outcomes):
            raise ValueError(
                f'outcomes must be a list like [Outcome("y ~ x + (1 | id)")], not {outcomes!r}.'
            )
        frame = Frame.to_fit(X)
        specs, roles = interpret(frame, outcomes, self._reserved())
        data = self._prepare(frame, y, sample_weight, roles)
        _refuse_target_copies(frame, roles.responses)
        times = [
            np.mean(own.stop)
            for own in data.sample.records.values()
            if isinstance(own, Spells) and len(own.row)
        ]
        model = self._build(
            specs,
            data,
            roles.groupings,
            name_outcomes=True,
            time_unit=float(max(times, default=1.0)),
        )
        facts, parts = {}, {}
        for spec, outcome in zip(specs, outcomes, strict=True):
            family = outcome.family if isinstance(outcome.family, str) else "user-defined"
            facts[f"Outcome {spec.name}"] = (
                f"{outcome.formula} ({family}; {len(data.sample.records[spec.name].row)} records)"
            )
            parts[spec.name] = (
                "hazard ratio"
                if family in PROPORTIONAL
                else "time ratio"
                if family in ACCELERATED
                else None
            )
        self._fit(
            X, frame, model, replace(data, facts=facts | data.facts), roles, parts, list(parts)
        )
        self._remember_clusters(frame, y, sample_weight)
        return self

    def _prepare(self, frame: Frame, y: Any, sample_weight: Any, roles: MultiRoles) -> Prepared:
        sample, hierarchy = read_sample(
            frame, roles.responses, roles.groupings, self.missing, sample_weight
        )
        return Prepared(sample, hierarchy, hierarchy.size_facts())

    def _outcomes(self, outcome: Any, kind: type = object, every: bool = False) -> list[Any]:
        """Look up one outcome of a kind, or a list; by default the first or `every` one."""
        check_is_fitted(self)
        choices = {k: own for k, own in self._state.model.outcomes.items() if isinstance(own, kind)}
        if not choices:
            raise ValueError(
                f"The model has no {'survival' if kind is SurvivalOutcome else 'measured'} outcome."
            )
        if outcome is None:
            return list(choices.values())[: None if every else 1]
        names = outcome if isinstance(outcome, list) and outcome else [outcome]
        for name in names:
            check_choice("outcome", name, choices)
        return [choices[name] for name in dict.fromkeys(names)]

    def _rows(self, X: Any, outcomes: Sequence[Any], effects: str) -> RowPredictor:
        frame, responses, names = (
            self._frame(X),
            self._state.roles.responses,
            [own.name for own in outcomes],
        )
        table = frame.table(
            dict.fromkeys(c for own in responses if own.name in names for c in own.covariates)
        )
        # A row may rightly lack these covariates if it is there for other outcomes only.
        theirs = np.zeros(len(frame), bool)
        for own in responses:
            column = own.columns.get("event") or own.columns.get("response")
            if own.name not in names and set(own.covariates) <= set(frame.names):
                theirs |= frame.data[list(own.covariates)].notna().all(axis=1).to_numpy()
            elif own.name in names and column and len(responses) > 1:
                for source in set(response_columns(frame, column)) & set(frame.names):
                    theirs |= frame.series(source).isna().to_numpy()
        complete_rows(table.columns, frame.filled() & ~theirs, self.missing)
        rows = np.flatnonzero(complete_rows(table.columns, frame.filled(), "drop"))
        return RowPredictor(self._state, frame, table, rows, effects)

    def predict(self, X: Any, *, outcome: str | None = None, effects: str = "auto") -> Array:
        """Predict an outcome's mean, or for a survival outcome its risk score.

        A binomial's mean is its probability, and an ordinal outcome's is the expected value of
        its codes. Rows that lack this outcome's covariates are NaN.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Ids, times and covariates; responses are not read.
        outcome : str, optional
            By default the first.
        effects : {"auto", "fixed", "marginal"}, default="auto"
            As in `GeneralHazard.predict`.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        own = self._outcomes(outcome)[0]
        predictor = self._rows(X, [own], effects)
        return (
            predictor.risk(own) if isinstance(own, SurvivalOutcome) else predictor.mean(own, None)
        )

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the accurately integrated log-likelihood per top-level cluster.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Laid out as for `fit`.
        y : ignored
        sample_weight : array-like of shape (n_rows,), optional
            How many times each row's top-level cluster counts.

        Returns
        -------
        float
        """
        sample = self._prepare(self._frame(X), y, sample_weight, self._state.roles).sample
        self._check_held_out(X, y, sample_weight)
        return self.log_likelihood(X, y, sample_weight, accurate=True) / float(sample.weights.sum())

    def _observations(self, frame: Frame, y: Any) -> Observations:
        responses = []
        for response in self._state.roles.responses:
            column = response.columns.get("time") or response.columns.get("response")
            if column in frame.names:
                responses.append(read_response(frame, column, response.labels))
        outcomes = self._state.model.outcomes.values()
        times = [
            outcome.predictor.time for outcome in outcomes if isinstance(outcome, MeasuredOutcome)
        ]
        clocks = tuple(name for name in dict.fromkeys(times) if name in frame.names)
        responses = responses or [np.zeros(len(frame))]
        return Observations(responses, clocks, tuple(self._state.model.variables))

    def _competing(self, cause: Any, outcome: Any) -> list[SurvivalOutcome]:
        """Return the survival outcomes that the user named, or else those that compete."""
        outcomes = self._outcomes(outcome, SurvivalOutcome)
        if outcome is not None:
            return outcomes
        return self._outcomes(competing_by_default(self._state.roles.responses, cause))

    def _responses(self, cause: Any, outcome: Any) -> list[Response]:
        outcomes = self._competing(cause, outcome)
        by_name = {response.name: response for response in self._state.roles.responses}
        return [by_name[chosen.name] for chosen in outcomes]

    def _targets(self, X: Any, y: Any, cause: Any = None, outcome: Any = None) -> SurvivalTarget:
        frame = self._frame(X)
        responses = self._responses(cause, outcome)
        needed = {response.columns[role] for response in responses for role in ("time", "event")}
        if y is not None and not needed <= set(frame.names):
            return super()._targets(X, y)
        return common_target(responses, frame)

    def _is_net_risk(self, cause: Any, outcome: Any) -> bool:
        return any("expected" in response.columns for response in self._responses(cause, outcome))

    def _outlook(
        self,
        X: Any,
        cause: Any,
        *,
        effects: str = "auto",
        landmark: Any = 0.0,
        outcome: Any = None,
        in_states: bool = False,
    ) -> Outlook:
        outcomes = self._competing(cause, outcome)
        rows = self._rows(X, outcomes, effects)
        start = read_per_row(landmark, len(rows.frame), "landmark")
        futures = rows.futures(outcomes, start)
        # The way to a state is not known, so being in it at the landmark tells nothing of the effects.
        futures = futures if in_states else futures.given_start()
        return Outlook(futures, row_index(X, len(start)), {own.name: own.name for own in outcomes})

    def _risk(self, X: Any, outcome: Any) -> Array:
        names = [chosen.name for chosen in self._competing(None, outcome)]
        if len(names) > 1:
            raise ValueError(
                f"Each of {some(names, 9)} has a risk score of its own. Choose one, as in "
                f"outcome={names[0]!r}, or give a horizon with a cause or a landmark."
            )
        return self.predict(X, outcome=names[0])

    def _transitions(self, transitions: Any, initial: Any) -> Transitions:
        return Transitions.read(
            transitions, initial, [own.name for own in self._outcomes(None, SurvivalOutcome, True)]
        )

    @checks_keywords(lambda call: call["self"]._conditions("state_occupation"))
    def predict_state_occupation(
        self,
        X: Any,
        times: Any,
        transitions: Mapping[str, tuple[Any, Any]],
        *,
        initial: Any = None,
        average: bool = False,
        **given: Any,
    ) -> pd.DataFrame:
        """Predict the probability of being in each state of a multi-state model.

        Every transition's time must run from the same origin, with ``entry=`` for later states.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Ids and covariates.
        times : array-like of shape (n_times,)
        transitions : dict
            By survival outcome, the state that it leaves and the one that it enters, as in
            ``{"ill": ("healthy", "ill"), "died": ("ill", "dead")}``.
        initial : optional
            The state at the landmark; by default the first one named. It does not inform the
            effects of new groups.
        average, **given
            As in `predict_survival_function`.

        Returns
        -------
        DataFrame
            A row per row of `X`, and a column per ``(state, time)``.
        """
        states, at = self._transitions(transitions, initial), read_times(times)
        outlook = self._outlook(X, None, outcome=list(states.moves), in_states=True, **given)
        outlook = outlook.averaged() if average else outlook
        values = in_any_order(occupation_of(states), outlook.futures, at).swapaxes(1, 2)
        columns = [
            np.repeat(np.arange(states.n_states), len(at)),
            np.tile(np.unique(at, return_inverse=True)[1], states.n_states),
        ]
        axes = (
            outlook.index,
            pd.MultiIndex([states.states, np.unique(at)], columns, names=["state", "time"]),
        )
        return pd.DataFrame(values.reshape(len(values), -1), *axes)

    def forecast(
        self, X: Any, *, outcome: str | None = None, effects: str = "auto", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Predict a measured outcome with prediction intervals.

        Parameters
        ----------
        X, outcome, effects
            As in `predict`.
        alpha : float, default=0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame of shape (n_rows, 4)
            The ``mean`` with its ``std_error`` over the effects, and the ``lower`` and ``upper``
            limits for a new measurement; for a binomial, of one trial. Parameters are taken as known.
        """
        check_level(alpha)
        own = self._outcomes(outcome, MeasuredOutcome)[0]
        rows = self._rows(X, [own], effects)
        values = np.full((len(rows.frame), len(FORECAST_COLUMNS)), np.nan)
        for positions, _, posterior in rows.groups([own], uncertain=True):
            values[positions] = forecast(
                self._state, own, rows.table.take(positions), None, posterior, alpha
            )
        return pd.DataFrame(values, row_index(X, len(values)), FORECAST_COLUMNS)

    def residuals(
        self, X: Any, y: Any = None, *, outcome: str | None = None, kind: str | None = None
    ) -> Array:
        """Compare one outcome's records with the model, given the effects that these data suggest.

        Parameters
        ----------
        X, y
            As for `fit`.
        outcome : str, optional
            By default the first.
        kind : str, optional
            "response" (the default) or "pearson" for a measured outcome; "martingale" (the
            default), "cox_snell" or "deviance" for a survival outcome.

        Returns
        -------
        ndarray of shape (n_rows,)
            NaN where the outcome has no record.
        """
        (frame, problem, _), own = self._problem(X, y), self._outcomes(outcome)[0]
        kind = kind or ("martingale" if isinstance(own, SurvivalOutcome) else "response")
        return residuals(self._state, problem, own, kind, "row", len(frame))

    def simulate(
        self, X: Any, *, follow_up: Any = None, effects: str = "marginal", random_state: Any = None
    ) -> pd.DataFrame:
        """Draw every outcome's records from the fitted model.

        Survival outcomes that share a column of times compete. Otherwise records are independent
        given the effects: an event does not end another outcome's measurements.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Ids, times and covariates. A response that has a column is drawn where that is not missing.
        follow_up : float or array-like of shape (n_rows,), optional
            When rows are censored; by default at each outcome's last event time in the fit.
        effects : {"marginal", "auto", "fixed"}, default="marginal"
            Draw new effects for every group, only for groups that `fit` did not see, or use none.
        random_state : int or RandomState, optional

        Returns
        -------
        DataFrame
            `X` with new responses.
        """
        frame, fit, rng = self._frame(X), self._state, read_random_state(random_state)
        drawn = drawn_effects(fit, frame, np.arange(len(frame)), effects, rng)
        columns = draw_responses(fit, fit.roles.responses, frame, drawn, follow_up, rng)
        return frame.data.assign(**columns).set_axis(row_index(X, len(frame)))


def _refuse_target_copies(frame: Frame, responses: Sequence[Response]) -> None:
    for response in responses:
        if response.is_survival:
            names = [name for name in response.covariates if name not in response.borrowed]
            refuse_target_copies(frame.table(names), names, response.target(frame))
