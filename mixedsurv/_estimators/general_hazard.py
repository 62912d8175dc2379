"""Parametric and spline survival models with random effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.frame import Frame, check_lengths, complete_rows
from .._data.hierarchy import Grouping, Hierarchy, outermost_first
from .._data.leaks import refuse_target_copies
from .._data.messages import check_choice
from .._data.rows import WantedRows
from .._data.seeds import read_random_state
from .._data.target import Surv, SurvivalTarget
from .._formula.parse import Formula
from .._memory import reused_buffer
from .._model.baselines import ACCELERATED, PROPORTIONAL
from .._model.records import Sample, Spells
from .._model.responses import expected_at_events
from .._model.survival import SurvivalSpec
from .._predict.curves import read_per_row, row_index
from .._predict.futures import constant_paths
from .._predict.groups import RowPredictor, drawn_effects
from .._predict.residuals import residuals
from .._predict.simulation import draw_events, read_follow_up
from .._storage import stored
from .._typing import Array
from ..families import UserHazard
from .marginal import MarginalEstimator, Prepared
from .survival import Outlook, RowSurvivalMixin


@stored("hazard_roles")
@dataclass(frozen=True)
class _Roles:
    covariates: tuple[str, ...]
    groupings: tuple[Grouping, ...]
    expected: str | None
    marginal_entry: bool


class GeneralHazard(RowSurvivalMixin, MarginalEstimator):
    """Parametric and spline survival regression with random effects.

    Parameters
    ----------
    formula : str, default="."
        The predictor, such as ``"age + trt + trt:log(t) + (1 | id)"``. The dot is every column
        that has no other role.
    baseline : str or UserHazard, default="royston_parmar"
        "exponential", "weibull", "gompertz", "royston_parmar", "piecewise" or "spline", whose
        coefficients are log hazard ratios; "lognormal", "loglogistic" or "gengamma", whose
        coefficients are log time ratios.
    df : int, default=3
        Degrees of freedom of a spline baseline, or the number of pieces.
    knots : sequence of float, optional
        Interior knots on the scale of time, in place of quantiles of the event times.
    time : str, optional
        The name that stands for the running time in `formula`. It need not be a column.
    expected_hazard : str, optional
        The column of the population's hazard at each row's exit. The model is then one of the
        excess hazard, and predicts relative survival.
    truncation : {"conditional", "marginal"}, default="conditional"
        What delayed entry means: rows are not at risk before it, or their cluster was seen only
        because they survived to it.
    integration : str or dict by level, default="auto"
        "aghq", "ghq", "laplace", "sobol", "halton" or "mc". "auto" picks by dimension and
        refines the rule until a finer one agrees.
    n_points : int or dict by level, optional
        Nodes per dimension, or draws.
    n_time_points : int, optional
        Nodes of the cumulative hazard integral. By default they are refined as needed.
    random_distribution : {"normal", "t"} or dict by level, default="normal"
    random_df : float or dict by level, default=3
        The degrees of freedom of t effects, whose ``sd`` is then the scale.
    covariance : {"auto", "unstructured", "diagonal", "by_outcome"}, default="auto"
        Which effects of one level are correlated; by default those of single-bar terms.
    robust : bool or str, default=False
        Use sandwich errors over the top-level clusters, or over the groups of the named column.
    fixed : dict, optional
        Values at which to hold parameters, by ``(part, term)`` or by term as in `summary`.
    start : dict, optional
        Values from which to start, named likewise.
    missing : {"raise", "drop"}, default="raise"
        What to do with rows that lack a covariate. Dropped rows are predicted as NaN.
    max_iter : int, default=200
        Most Newton steps, over all stages of the fit.
    tol : float, default=1e-7
        Squared distance from the optimum, in standard errors, at which to stop.
    warm_start : bool, default=False
        Start from the last fit, if it had the same parameters.
    n_jobs : int, optional
        Threads that work on blocks of clusters. The result does not depend on them.
    backend : {"threads", "dask"}, default="threads"
        With "dask" the clusters stay on the workers of the current Dask client during the fit.
    random_state : int or RandomState, optional
        Seeds the sampling rules. None is the seed 0.
    verbose : int, default=0
        1 shows a progress bar, and 2 every step.

    Attributes
    ----------
    coef_ : Series
        Regression coefficients by term.
    params_, cov_params_ : Series, DataFrame
        All parameters and their covariance, indexed like `summary`.
    random_effects_, random_effects_se_ : dict of DataFrame
        By level, each group's posterior means and standard deviations.
    random_covariance_ : dict of DataFrame
        By level, the covariance of the effects.
    log_likelihood_, aic_, bic_ : float
        Fit statistics; the BIC counts top-level clusters.
    converged_ : bool
        Whether a maximum was reached.
    boundary_ : list of str
        Parameters that ended on the edge of their range.
    smoothing_ : DataFrame
        With ``s(...)`` terms, each one's effective degrees of freedom ``edf`` and the standard
        deviation ``tau`` of its second differences (``tau2`` along a second variable).
    n_iter_ : int
        Newton steps taken.
    integration_error_ : float
        Change of the log-likelihood under a finer rule.

    Examples
    --------
    >>> from mixedsurv import GeneralHazard, Surv
    >>> from mixedsurv.datasets import load_kidney
    >>> kidney = load_kidney()
    >>> model = GeneralHazard("age + female + (1 | id)", baseline="weibull")
    >>> float(model.fit(kidney, Surv(kidney.time, kidney.status)).coef_["female"].round(2))
    -1.63
    """

    __module__ = "mixedsurv"

    def __init__(
        self,
        formula: str = ".",
        *,
        baseline: str | UserHazard = "royston_parmar",
        df: int = 3,
        knots: Sequence[float] | None = None,
        expected_hazard: str | None = None,
        time: str | None = None,
        truncation: str = "conditional",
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
        self.formula = formula
        self.baseline = baseline
        self.df = df
        self.knots = knots
        self.expected_hazard = expected_hazard
        self.time = time
        self.truncation = truncation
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
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "GeneralHazard":
        """Fit by maximum likelihood.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Covariates and cluster ids.
        y : structured array of shape (n_rows,)
            The target from `Surv`.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row's top-level cluster.

        Returns
        -------
        self
        """
        self._check_shared()
        check_choice("truncation", self.truncation, ("conditional", "marginal"))
        if not isinstance(self.baseline, UserHazard):
            check_choice("baseline", self.baseline, PROPORTIONAL + ACCELERATED)
        frame, formula = Frame.to_fit(X), Formula.parse(self.formula)
        if formula.response is not None:
            raise ValueError(
                f"The target is y, so leave '{formula.response} ~' out of the formula."
            )
        keys = [key for grouping in formula.groupings for key in grouping.keys]
        formula = formula.expand(
            [
                name
                for name in frame.names
                if name not in (*keys, self.time, self.expected_hazard, *self._reserved())
            ]
        )
        ids = {key: frame.labels(key) for key in keys}
        roles = _Roles(
            tuple(name for name in formula.variables if name != self.time),
            outermost_first(formula.groupings, ids, np.arange(len(frame))),
            self.expected_hazard,
            self.truncation == "marginal",
        )
        data = self._prepare(frame, y, sample_weight, roles)
        refuse_target_copies(data.sample.table, roles.covariates, SurvivalTarget.of(y))
        spec = SurvivalSpec(
            "survival", "baseline", formula, self.time, self.baseline, self.df, self.knots
        )
        model = self._build([spec], data, roles.groupings, name_outcomes=False)
        kind = self.baseline if isinstance(self.baseline, str) else "user-defined"
        data = replace(data, facts={"Formula": self.formula, "Baseline": kind} | data.facts)
        ratio = (
            "time ratio"
            if kind in ACCELERATED
            else "hazard ratio"
            if kind in PROPORTIONAL
            else None
        )
        self._fit(X, frame, model, data, roles, {"survival": ratio, "baseline": None}, ["survival"])
        self._remember_clusters(frame, y, sample_weight)
        return self

    def _prepare(self, frame: Frame, y: Any, sample_weight: Any, roles: _Roles) -> Prepared:
        target = SurvivalTarget.of(y).single_cause("GeneralHazard")
        check_lengths(frame, target, "y")
        table = frame.table(roles.covariates)
        ids = {key: frame.labels(key) for grouping in roles.groupings for key in grouping.keys}
        wanted = WantedRows.of_target(frame, sample_weight, target, self.missing)
        expected = expected_at_events(frame, roles.expected, target)
        rows = np.flatnonzero(
            complete_rows({**table.columns, **ids, **expected}, wanted.mask, self.missing)
        )
        hierarchy = Hierarchy.of(roles.groupings, ids, rows, wanted=wanted)
        rows, own = hierarchy.rows, target.take(hierarchy.rows)
        rates = expected[roles.expected][rows] if roles.expected else None
        spells = Spells(rows, hierarchy.leaf, own.entry, own.time, own.event, own.lower, rates)
        spells, entry = spells.split_at_entry(roles.marginal_entry)
        weights = hierarchy.cluster_weights(sample_weight, len(frame))
        sample = Sample(
            table,
            hierarchy.tree,
            weights,
            {"survival": spells},
            {"survival": entry} if entry else {},
        )
        facts = hierarchy.size_facts() | {"Events": str(own.event.sum())}
        return Prepared(sample, hierarchy, facts)

    def _rows(self, X: Any, effects: str) -> RowPredictor:
        frame = self._frame(X)
        table = frame.table(self._state.roles.covariates)
        rows = np.flatnonzero(complete_rows(table.columns, frame.filled(), self.missing))
        return RowPredictor(self._state, frame, table, rows, effects)

    def predict(self, X: Any, *, effects: str = "auto") -> Array:
        """Predict risk scores; a higher score means an earlier event.

        The score is the predictor without the baseline, negated for log-time models.
        Time-dependent effects are taken at the median event time of the fit.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Covariates and cluster ids.
        effects : {"auto", "fixed", "marginal"}, default="auto"
            "auto" uses the effects of groups seen in `fit`, and the population's for new groups.
            "fixed" sets all effects to zero, and "marginal" averages over the population.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._rows(X, effects).risk(self._state.model.outcomes["survival"])

    def _outlook(
        self, X: Any, cause: Any, *, effects: str = "auto", landmark: Any = 0.0
    ) -> Outlook:
        rows = self._rows(X, effects)
        start = read_per_row(landmark, len(rows.frame), "landmark")
        return Outlook(
            rows.futures(self._state.model.survival_outcomes, start).given_start(),
            row_index(X, len(start)),
            {1: "survival"},
        )

    def residuals(self, X: Any, y: Any, *, kind: str = "martingale") -> Array:
        """Compare each row's event with its cumulative hazard, given the effects that these data suggest.

        Parameters
        ----------
        X, y
            As for `fit`.
        kind : {"martingale", "cox_snell", "deviance"}, default="martingale"
            Cox-Snell residuals are the cumulative hazards, and martingale ones the events less them.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        frame, problem, _ = self._problem(X, y)
        return residuals(
            self._state, problem, self._state.model.outcomes["survival"], kind, "row", len(frame)
        )

    def simulate(
        self, X: Any, *, follow_up: Any = None, effects: str = "marginal", random_state: Any = None
    ) -> Array:
        """Draw a time to event for each row from the fitted model.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Covariates and cluster ids.
        follow_up : float or array-like of shape (n_rows,), optional
            When rows are censored; by default at the last event time of the fit.
        effects : {"marginal", "auto", "fixed"}, default="marginal"
            Draw new effects for every group, only for groups that `fit` did not see, or use none.
        random_state : int or RandomState, optional

        Returns
        -------
        structured array of shape (n_rows,)
            A target as from `Surv`.
        """
        own, rng, fit = self._rows(X, effects), read_random_state(random_state), self._state
        outcomes, rows = fit.model.survival_outcomes, own.rows
        limit = read_follow_up(follow_up, len(own.frame), outcomes[0].event_times)[rows]
        drawn = drawn_effects(fit, own.frame, rows, effects, rng)
        time, event = np.full(len(own.frame), np.nan), np.zeros(len(own.frame), bool)
        time[rows], event[rows] = draw_events(
            fit, outcomes, own.table, constant_paths(rows), drawn, (0 * limit, limit), rng
        )
        return Surv(time, event)
