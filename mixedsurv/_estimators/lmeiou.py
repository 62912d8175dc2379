"""The linear mixed model with an integrated Ornstein-Uhlenbeck process."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special
from sklearn.base import RegressorMixin

from .._data.columns import as_series, read_numbers
from .._data.frame import Frame, Table, check_lengths, complete_rows
from .._data.hierarchy import Grouping, Hierarchy
from .._data.messages import check_choice, check_level, some
from .._data.overlap import Observations
from .._data.seeds import read_random_state
from .._formula.parse import Formula
from .._formula.response import is_code, response_columns, response_name, transformed_target
from .._inference.convergence import diagnose
from .._inference.estimates import Estimates, inverse_information
from .._inference.names import read_values
from .._inference.robust import Sandwich, robust_columns
from .._memory import reused_buffer
from .._model.audit import audit_duplicates
from .._model.linear import LinearRows, read_outcomes, require_repeats, subject_grouping
from .._model.measured import MeasuredSpec
from .._model.model import Model
from .._model.process_fit import (
    PARAMETERIZATIONS,
    PROCESS_TERMS,
    ProcessFitter,
    ProcessModel,
    read_schedule,
)
from .._model.records import Measurements, Records, Sample, ranges
from .._optimize.constraint import Held
from .._optimize.driver import Driver
from .._optimize.newton import Optimum
from .._predict.curves import row_index
from .._predict.forecast import ProcessEstimate
from .._predict.groups import EFFECTS, known_units, unit_numbers
from .._predict.patterns import covariance_pattern
from .._storage import stored
from .._typing import Array
from .base import Estimator, Result, inference_facts, mean_r2

_PROCESS_NAMES = {
    "iou": "integrated Ornstein-Uhlenbeck",
    "brownian": "Brownian motion",
    None: "none",
}


@stored("process_roles")
@dataclass(frozen=True)
class _Roles:
    variables: tuple[str, ...]
    groupings: tuple[Grouping, ...]
    time: str | None
    from_zero: bool
    left_side: str | None = None


@stored("process_fit")
@dataclass(frozen=True)
class _Fit:
    """Forecasts for known subjects need their training rows, so `rows` keeps them."""

    estimate: ProcessEstimate
    roles: _Roles
    rows: LinearRows
    subjects: pd.Index | None


class LMEIOU(RegressorMixin, Estimator):
    """Linear mixed model with an integrated Ornstein-Uhlenbeck or Brownian process.

    The process lets a subject drift from its parametric trajectory. It starts at time 0.

    Parameters
    ----------
    formula : str, default="."
        Fixed and random effects, such as ``"year + trt + (1 | id)"``.
    time : str
        The column of measurement times. Not needed without a process.
    subject : str, optional
        The id column, by default the formula's grouping column.
    process : {"iou", "brownian", None}, default="iou"
    method : {"reml", "ml"}, default="reml"
    parameterization : {"auto", "at", "ao", "lnat", "lnao", "isat", "isao"}, default="auto"
        The coordinates of the iteration: alpha, its log or its inverse square, with tau or omega.
        All reach the same optimum; "auto" also takes every limit in its stride.
    algorithm : {"nr", "fs", "ai"} or list of (str, int), default="nr"
        Newton-Raphson, Fisher scoring or average information, or a schedule that is repeated,
        such as ``[("fs", 3), ("nr", 100)]``. Standard errors use the observed information.
    start : {"mixed", "data"} or dict, default="mixed"
        Start from a mixed model without a process, from the residuals' variances and covariances,
        or from values by term, such as ``{"alpha": 1.0, "tau": 0.1}``.
    missing : {"raise", "drop"}, default="raise"
        What to do with measurements that lack a covariate. A missing response is always skipped.
    robust : bool or str, default=False
    fixed : dict, optional
    max_iter : int, default=500
    tol : float, default=1e-7
    warm_start : bool, default=False
    verbose : int, default=0
        As in `GeneralHazard`.

    Attributes
    ----------
    coef_ : Series
        The fixed effects. The other attributes are those of `GeneralHazard`; under REML
        ``log_likelihood_`` is the restricted one, and the BIC counts observations.

    Examples
    --------
    >>> from mixedsurv import LMEIOU
    >>> from mixedsurv.datasets import load_pbc
    >>> pbc = load_pbc()
    >>> model = LMEIOU("year + trt + (1 | id)", time="year").fit(pbc, pbc.log_bili)
    >>> float(model.params_["process", "alpha"].round(2))
    0.39
    """

    __module__ = "mixedsurv"
    _state: _Fit

    def __init__(
        self,
        formula: str = ".",
        *,
        time: str | None = None,
        subject: str | None = None,
        process: str | None = "iou",
        method: str = "reml",
        parameterization: str = "auto",
        algorithm: Any = "nr",
        start: Any = "mixed",
        robust: bool | str = False,
        fixed: Mapping[Any, float] | None = None,
        missing: str = "raise",
        max_iter: int = 500,
        tol: float = 1e-7,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.formula = formula
        self.time = time
        self.subject = subject
        self.process = process
        self.method = method
        self.parameterization = parameterization
        self.algorithm = algorithm
        self.start = start
        self.robust = robust
        self.fixed = fixed
        self.missing = missing
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.verbose = verbose

    @reused_buffer()
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "LMEIOU":
        """Fit by restricted or ordinary maximum likelihood.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Ids, times and covariates.
        y : array-like of shape (n_rows,)
            The measurements. A formula's left side, such as ``log(cd4) ~``, may give or transform them.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row's subject.

        Returns
        -------
        self
        """
        check_choice("process", self.process, PROCESS_TERMS)
        check_choice("method", self.method, ("reml", "ml"))
        check_choice("parameterization", self.parameterization, PARAMETERIZATIONS)
        check_choice("missing", self.missing, ("raise", "drop"))
        schedule, frame = read_schedule(self.algorithm), Frame.to_fit(X)
        formula, roles = self._formula(frame)
        sample, hierarchy = self._read(frame, y, sample_weight, roles)
        if formula.bars or self.process:
            require_repeats(sample, hierarchy)
        specs = [MeasuredSpec("response", formula, None)]
        model = Model.build(
            specs, sample, roles.groupings if formula.bars else (), "auto", name_outcomes=False
        )
        audit_duplicates(frame, sample, bool(roles.groupings), timed=roles.time is not None)
        time = sample.table[roles.time][hierarchy.rows] if roles.time else np.ones(1)
        if self.process and np.ptp(time) == 0:
            raise ValueError(
                f"Column {roles.time!r} is constant, but a process needs several times. Use process=None."
            )
        spec = ProcessModel(model, self.process, float(np.sqrt(np.mean(time**2))) or 1.0)
        rows = _linear_rows(spec, roles, sample.table, sample.records["response"])
        held, sandwich = (
            read_values(self.fixed, spec.names, spec.scales, "fixed"),
            Sandwich.of(self.robust, frame, hierarchy),
        )
        p, parameters = spec.n_fixed, model.parameters
        coefficients = base, axes, _ = held.linear(
            parameters.transform[:p, :p], parameters.shift[:p]
        )
        free_rows = replace(rows, x=rows.x @ axes, offset=rows.offset + rows.x @ base)
        likelihood = spec.likelihood(free_rows, sample.weights, self.method == "reml")
        with Driver(self.max_iter, self.tol, self.verbose) as driver, np.errstate(all="ignore"):
            fitter = ProcessFitter(spec, free_rows, likelihood, driver)
            warm = (
                self.warm_start
                and hasattr(self, "params_")
                and set(spec.names) == set(self.params_.index)
            )
            theta = (
                spec.standardized(self.params_[spec.names].to_numpy())
                if warm
                else fitter.start(self.start)
            )
            if variances := held.subset(held.places >= p):
                optimum = fitter.holding(theta, variances)
            else:
                optimum = fitter.unprofiled(
                    fitter.finish(fitter.follow(theta, self.parameterization, schedule))
                )
            estimate, result = self._result_of(
                fitter, optimum, sample, coefficients, held, sandwich
            )
        facts = {"Formula": self.formula, "Process": _PROCESS_NAMES[self.process]}
        facts |= hierarchy.size_facts() | {"Method": self.method.upper()}
        facts |= model.facts | inference_facts(spec.names, held, sandwich)
        facts["Stored data"] = "the training rows, for forecasts of known subjects"
        result = replace(result, facts=facts, **_effects(estimate, rows, hierarchy))
        self._publish(
            X,
            frame,
            _Fit(estimate, roles, rows, next(iter(hierarchy.labels.values()), None)),
            result,
        )
        self._remember_clusters(frame, y, sample_weight)
        return self

    def _formula(self, frame: Frame) -> tuple[Formula, _Roles]:
        formula = Formula.parse(self.formula)
        grouping = subject_grouping([formula], self.subject)
        if self.process and (grouping is None or self.time is None):
            raise ValueError(
                'A process needs time= and a subject: a term such as (1 | id), or subject="id". '
                "For a model without one, use process=None."
            )
        left_side = formula.response and response_name(formula.response)
        reserved = (
            *(grouping.keys if grouping else ()),
            self.time,
            *(response_columns(frame, left_side) if left_side else ()),
            *robust_columns(self.robust),
        )
        formula = formula.expand([name for name in frame.names if name not in reserved])
        return formula, _Roles(
            tuple(formula.variables),
            (grouping,) if grouping else (),
            self.time,
            bool(self.process),
            left_side,
        )

    def _read(
        self, frame: Frame, y: Any, sample_weight: Any, roles: _Roles
    ) -> tuple[Sample, Hierarchy]:
        responses, variables = (
            {"response": _response(frame, y, roles)},
            {"response": roles.variables},
        )
        return read_outcomes(
            frame, responses, variables, roles.groupings, self.missing, sample_weight, roles.time
        )

    def _result_of(
        self,
        fitter: ProcessFitter,
        optimum: Optimum,
        sample: Sample,
        coefficients: tuple[Array, Array, float],
        held: Held,
        sandwich: Sandwich | None,
    ) -> tuple[ProcessEstimate, Result]:
        spec, log_scale, theta, (base, axes, log_det) = (
            fitter.spec,
            optimum.theta[0],
            optimum.theta[1:],
            coefficients,
        )
        profile, p = fitter.likelihood.profile(theta, 0), spec.n_fixed
        own = profile.beta_covariance * np.exp(2 * (log_scale - profile.log_scale))
        covariance = linalg.block_diag(own, inverse_information(optimum))
        if sandwich:
            covariance = sandwich.covariance(
                covariance
                @ fitter.likelihood.subject_scores(theta, spec.n_free, profile.beta, log_scale)
            )
        beta, widen = (
            base + axes @ profile.beta,
            linalg.block_diag(axes, np.eye(len(optimum.theta))),
        )
        full = np.r_[beta, optimum.theta]
        estimates = Estimates.by_delta_method(
            spec.names, spec.scales, spec.natural, full, widen @ covariance @ widen.T, held
        )
        n_rows, reml = float(sample.weights[fitter.rows.leaf].sum()), self.method == "reml"
        result = Result(
            estimates=estimates,
            log_likelihood=optimum.value - n_rows * np.log(spec.unit) + reml * log_det,
            n_parameters=len(spec.model.parameters) + spec.n_free - len(held),
            n_units=n_rows,
            n_iter=optimum.n_iter,
            failure=diagnose(optimum, spec.names, lambda own: spec.natural(np.r_[beta, own])),
            boundary=spec.boundary(theta),
            facts={},
            coef=estimates.part("response").iloc[:p],
            data_key=sample.key(),
            restricted_key=(len(own), log_det, float(fitter.rows.offset.sum())) if reml else None,
        )
        return ProcessEstimate(spec, theta, beta, axes @ own @ axes.T, float(log_scale)), result

    def _observed(
        self, X: Any, y: Any, sample_weight: Any = None
    ) -> tuple[LinearRows, Sample, Hierarchy]:
        frame, fit = self._frame(X), self._state
        sample, hierarchy = self._read(frame, y, sample_weight, fit.roles)
        return (
            _linear_rows(fit.estimate.spec, fit.roles, sample.table, sample.records["response"]),
            sample,
            hierarchy,
        )

    def log_likelihood(
        self, X: Any, y: Any, sample_weight: Any = None, *, accurate: bool = False
    ) -> float:
        """Evaluate the log-likelihood of any data at the fitted parameters.

        This is the ordinary likelihood, also after a REML fit, with the subjects' effects and
        processes integrated out.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.
        accurate : bool, default=False
            Has no effect, since the value is exact.

        Returns
        -------
        float
        """
        (rows, sample, _), estimate = self._observed(X, y, sample_weight), self._state.estimate
        likelihood = estimate.spec.likelihood(rows, sample.weights, reml=False)
        value = likelihood.at(estimate.theta, estimate.beta, estimate.log_scale)
        return float(value - likelihood.dof * np.log(estimate.spec.unit))

    def _planned(self, X: Any) -> tuple[Frame, Array, LinearRows]:
        """Read rows without measurements; return the positions of the usable ones, and their designs."""
        frame, fit = self._frame(X), self._state
        table = frame.table(dict.fromkeys([*fit.roles.variables, *filter(None, [fit.roles.time])]))
        wanted = np.flatnonzero(complete_rows(table.columns, frame.filled(), self.missing))
        own = Measurements(wanted, np.zeros(len(wanted), int), np.full(len(wanted), np.nan))
        rows = _linear_rows(fit.estimate.spec, fit.roles, table, own)
        return frame, wanted, rows

    def _subject_effects(self, X: Any, y: Any) -> pd.DataFrame:
        rows, _, hierarchy = self._observed(X, y)
        return next(
            iter(_effects(self._state.estimate, rows, hierarchy)["random_effects"].values())
        )

    def simulate(self, X: Any, *, random_state: Any = None) -> Array:
        """Draw measurements from the fitted model, with new effects and a new process for each subject.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Ids, times and covariates.
        random_state : int or RandomState, optional

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        (frame, wanted, rows), fit = self._planned(X), self._state
        leaf = (
            unit_numbers(frame, fit.roles.groupings[0], wanted)
            if fit.roles.groupings
            else np.arange(len(wanted))
        )
        values = np.full(len(frame), np.nan)
        values[wanted] = fit.estimate.draw(
            replace(rows, leaf=leaf), read_random_state(random_state)
        )
        return values

    def forecast(
        self,
        X: Any,
        *,
        history: tuple[Any, Any] | None = None,
        effects: str = "auto",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Predict measurements at any times, in parts and with prediction intervals.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Ids, times and covariates of the rows to predict.
        history : (X, y), optional
            Measurements to condition on. For a subject in it, they replace those of the fit.
        effects : {"auto", "fixed", "marginal"}, default="auto"
            "auto" conditions on each subject's measurements; the others ignore them.
        alpha : float, default=0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame of shape (n_rows, 8)
            The ``fixed`` part with its ``fixed_se``; the best linear unbiased predictions of the
            ``random`` effects' part and of the ``process``; their sum, the ``mean``, with its
            ``std_error``; and the ``lower`` and ``upper`` limits for a new measurement. Errors
            include those of the fixed effects but not of the variance parameters.
        """
        check_choice("effects", effects, EFFECTS)
        check_level(alpha)
        (frame, wanted, rows), fit = self._planned(X), self._state
        past, unit = fit.rows, np.full(len(wanted), -1)
        if effects == "auto" and fit.subjects is not None:
            unit = known_units(frame, fit.roles.groupings[0], fit.subjects, wanted)
            if history is not None:
                given, _, hierarchy = self._observed(*history)
                (labels,), n = hierarchy.labels.values(), len(fit.subjects)
                in_history = known_units(frame, fit.roles.groupings[0], labels, wanted)
                unit = np.where(in_history >= 0, n + in_history, unit)
                past = LinearRows.join([past, replace(given, leaf=n + given.leaf)])
        # All rows without a past share the leaf of -1, which has no measurements.
        units, leaf = np.unique(unit, return_inverse=True)
        starts = np.searchsorted(past.leaf, units)
        owner, picked = ranges(starts, np.searchsorted(past.leaf, units, "right") - starts)
        columns = ["fixed", "fixed_se", "random", "process", "mean", "std_error", "lower", "upper"]
        values = np.full((len(frame), len(columns)), np.nan)
        if len(wanted):
            both = LinearRows.join(
                [replace(rows, leaf=leaf), replace(past.take(picked), leaf=owner)]
            )
            f, estimate = fit.estimate.forecast(both), fit.estimate
            mean = f.fixed + f.random + f.process
            width = special.ndtri(1 - alpha / 2) * np.sqrt(
                f.variance + estimate.scale**2 * estimate.process.noise
            )
            parts = [
                f.fixed,
                np.sqrt(f.fixed_variance),
                f.random,
                f.process,
                mean,
                np.sqrt(f.variance),
            ]
            values[wanted] = np.column_stack([*parts, mean - width, mean + width])[: len(wanted)]
        return pd.DataFrame(values, row_index(X, len(frame)), columns)

    def predict(
        self, X: Any, *, history: tuple[Any, Any] | None = None, effects: str = "auto"
    ) -> Array:
        """Predict fitted values: the fixed part, plus a known subject's effects and process.

        Parameters
        ----------
        X, history, effects
            As in `forecast`.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self.forecast(X, history=history, effects=effects)["mean"].to_numpy(copy=True)

    def residuals(self, X: Any, y: Any, *, effects: str = "auto") -> Array:
        """Return the measurements less their fitted values given these same measurements.

        Parameters
        ----------
        X, y
            As for `fit`.
        effects : {"auto", "fixed", "marginal"}, default="auto"
            With "fixed" or "marginal", subtract the fixed part only.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return _response(self._frame(X), y, self._state.roles) - self.predict(
            X, history=(X, y), effects=effects
        )

    def _observations(self, frame: Frame, y: Any) -> Observations:
        roles = self._state.roles
        return Observations(
            [_response(frame, y, roles)], (roles.time,) if roles.time else (), roles.variables
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of `predict` on the rows that have a measurement.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
        """
        predicted, response = self.predict(X), _response(self._frame(X), y, self._state.roles)
        check_lengths(Frame.of(X), response, "y")
        self._check_held_out(X, y, sample_weight)
        return mean_r2(response[:, None], predicted[:, None], sample_weight)

    def covariance_over_time(self, X: Any, y: Any, *, window: float | None = None) -> pd.DataFrame:
        """Set the model's variances and correlations over time beside the observed ones.

        Observed values are those of least-squares residuals. Correlations are with each subject's
        first measurement. An observed value from fewer than three points is NaN.

        Parameters
        ----------
        X, y
            As for `fit`.
        window : float, optional
            Rows are grouped by the nearest multiple of this time; by default a twentieth of the range.

        Returns
        -------
        DataFrame
            Indexed by mean ``time``, with ``n``, ``observed_variance``, ``model_variance``,
            ``observed_correlation`` and ``model_correlation``.
        """
        rows = self._observed(X, y)[0]
        if self._state.roles.time is None:
            raise ValueError("The model was fitted without time=, so it has no pattern over time.")
        return covariance_pattern(self._state.estimate, rows, window)


def _response(frame: Frame, y: Any, roles: _Roles) -> Array:
    if roles.left_side and (y is None or is_code(roles.left_side)):
        return transformed_target(frame, roles.left_side, y)
    if y is None:
        raise ValueError("LMEIOU requires y to be passed, but the target y is None.")
    return read_numbers(as_series(y, "y"), "y")


def _linear_rows(spec: ProcessModel, roles: _Roles, table: Table, records: Records) -> LinearRows:
    time = None if roles.time is None else table[roles.time][records.row] / spec.time_unit
    if time is not None and roles.from_zero and (time < 0).any():
        raise ValueError(
            f"Column {roles.time!r} is negative in rows {some(records.row[time < 0])}, but the process "
            "starts at time 0. Subtract the time at which it starts, such as the earliest visit."
        )
    return LinearRows.of(spec.model, "response", table, records, time)


def _effects(estimate: ProcessEstimate, rows: LinearRows, hierarchy: Hierarchy) -> dict[str, Any]:
    if not estimate.spec.model.levels:
        return {}
    (level,), forecast = estimate.spec.model.levels, estimate.forecast(rows)
    variances = np.einsum("ij,njk,ik->ni", level.basis, forecast.effect_covariance, level.basis)
    labels, root = hierarchy.labels[level.name], level.basis @ estimate.factor
    return {
        "random_effects": {
            level.name: pd.DataFrame(forecast.effects @ level.basis.T, labels, level.effects)
        },
        "random_effects_se": {level.name: pd.DataFrame(np.sqrt(variances), labels, level.effects)},
        "random_covariance": {
            level.name: pd.DataFrame(root @ root.T, level.effects, level.effects)
        },
    }
