"""The multivariate linear mixed model with a log-gamma random effect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from .._data.columns import as_series, read_numbers
from .._data.frame import Frame, as_pandas, check_lengths, complete_rows
from .._data.hierarchy import Grouping, Hierarchy
from .._data.messages import check_choice, check_count, check_level, check_positive, some
from .._data.overlap import Observations
from .._data.seeds import read_random_state
from .._formula.parse import Formula
from .._formula.response import is_code, response_name
from .._inference.convergence import diagnose
from .._inference.estimates import Estimates
from .._inference.names import read_values
from .._inference.profile import ProfileLikelihood, profile_kappa
from .._inference.robust import Sandwich, robust_columns
from .._inference.tests import TestResult, chi_squared
from .._integrate.log_gamma import draw_skewed, kappa_of
from .._likelihood.log_gamma import Kernel, LogGammaLikelihood, SubjectSums
from .._memory import reused_buffer
from .._model.audit import audit_duplicates
from .._model.linear import LinearRows, read_outcomes, require_repeats, subject_grouping
from .._model.measured import MeasuredSpec
from .._model.model import Model
from .._model.skew_fit import DIRECTIONS, SkewFitter, SkewModel
from .._optimize.constraint import Held
from .._optimize.driver import Driver
from .._predict.curves import row_index
from .._predict.groups import EFFECTS, known_units, unit_numbers
from .._predict.measurements import FORECAST_COLUMNS
from .._predict.skewed import Line, SkewedEffects, draw_effects, effect_moments, read_lines
from .._storage import stored
from .._typing import Array
from .base import Estimator, Result, inference_facts, mean_r2


@stored("skew_fit")
@dataclass(frozen=True)
class _Fit:
    """`sums` are each subject's cross-products, which profiles and posterior draws need."""

    spec: SkewModel
    theta: Array
    covariance: Array
    held: Held
    sums: SubjectSums
    constant: float
    normal_log_likelihood: float
    skew: str
    free_shape: bool
    flat_target: bool


class LogGammaBivariateLME(MultiOutputMixin, RegressorMixin, Estimator):
    """Linear mixed model of one or more outcomes, with a skewed random effect.

    The effects of all outcomes are correlated. They combine independent components, of which
    one is log-gamma with shape ``kappa`` and the others are normal.

    Parameters
    ----------
    formula : str or dict by outcome
        Such as ``"year + (1 + year | id)"``. One formula serves every column of `y`.
    skewed : str or list of str, optional
        The skewed effect as ``"outcome.term"``, by default the first intercept. Several share one
        log-gamma component, whose direction is that of the last.
    skew : {"auto", "negative", "positive"}, default="auto"
    kappa : float, optional
        Hold the shape at this value. Infinity is the normal model and 0 an exponential component.
    scale : float, optional
        Hold the component's scale, so that its variance is ``scale ** 2 * trigamma(kappa)``.
        The paper's model is 1.0; the fit then depends on the outcome's unit.
    algorithm : {"newton", "gauss_newton"}, default="newton"
        The second is the paper's, with the outer product of the subjects' scores. Standard
        errors use the observed information.
    missing : {"raise", "drop"}, default="raise"
        What to do with measurements that lack a covariate. Gaps in `y` are always allowed.
    robust : bool or str, default=False
    fixed : dict, optional
    start : dict, optional
    max_iter : int, default=500
    tol : float, default=1e-7
    warm_start : bool, default=False
    verbose : int, default=0
        As in `GeneralHazard`.

    Attributes
    ----------
    coef_ : Series
        The fixed effects by ``(part, term)``.
    skew_ : {"negative", "positive", "none"}
        The fitted direction. The other attributes are those of `GeneralHazard`.

    Examples
    --------
    >>> from mixedsurv import LogGammaBivariateLME
    >>> from mixedsurv.datasets import load_pbc
    >>> pbc = load_pbc()
    >>> model = LogGammaBivariateLME("year + (1 + year | id)")
    >>> model.fit(pbc, pbc[["log_bili", "albumin"]]).skew_
    'positive'
    """

    __module__ = "mixedsurv"
    _state: _Fit

    def __init__(
        self,
        formula: str | Mapping[str, str] | None = None,
        *,
        skewed: str | Sequence[str] | None = None,
        skew: str = "auto",
        kappa: float | None = None,
        scale: float | None = None,
        algorithm: str = "newton",
        robust: bool | str = False,
        fixed: Mapping[Any, float] | None = None,
        start: Mapping[Any, float] | None = None,
        missing: str = "raise",
        max_iter: int = 500,
        tol: float = 1e-7,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.formula = formula
        self.skewed = skewed
        self.skew = skew
        self.kappa = kappa
        self.scale = scale
        self.algorithm = algorithm
        self.robust = robust
        self.fixed = fixed
        self.start = start
        self.missing = missing
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.verbose = verbose

    @reused_buffer()
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "LogGammaBivariateLME":
        """Fit by maximum likelihood, starting from the normal model.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Ids, times and covariates.
        y : data frame or array of shape (n_rows, n_outcomes)
            The outcomes, with NaN where one was not measured. Unnamed columns are y0, y1, ...
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row's subject.

        Returns
        -------
        self
        """
        self._check_arguments()
        frame, responses = Frame.to_fit(X), _responses(y)
        formulas = self._formulas(frame, list(responses))
        grouping = subject_grouping(list(formulas.values()), None)
        if grouping is None:
            raise ValueError("The formula needs a random effect to be skewed, such as (1 | id).")
        variables = {name: formula.variables for name, formula in formulas.items()}
        sample, hierarchy = read_outcomes(
            frame, responses, variables, [grouping], self.missing, sample_weight
        )
        require_repeats(
            replace(sample, records={k: v for k, v in sample.records.items() if formulas[k].bars}),
            hierarchy,
        )
        audit_duplicates(frame, sample, grouped=True)
        specs = [MeasuredSpec(name, formula, None) for name, formula in formulas.items()]
        model = Model.build(specs, sample, [grouping], "auto", name_outcomes=True)
        rows = {
            name: LinearRows.of(model, name, sample.table, own)
            for name, own in sample.records.items()
        }
        spec = SkewModel.of(
            model, rows, [self.skewed] if isinstance(self.skewed, str) else self.skewed
        )
        likelihood, constant = spec.sums(rows, sample.weights)
        scales, sandwich = (
            [*model.parameters.scales, "log"],
            Sandwich.of(self.robust, frame, hierarchy),
        )
        held = read_values(
            self.fixed, spec.names[:-1], scales, "fixed"
        )  # kappa has its own argument
        with Driver(self.max_iter, self.tol, self.verbose) as driver:
            fitter = SkewFitter(spec, likelihood, driver, held, self.algorithm == "gauss_newton")
            normal = fitter.with_angle(self._start(spec), 0.0)
            solution = fitter.solve(normal, self.skew, self.kappa, self.scale)
        optimum, theta, level = (
            replace(solution.optimum, n_iter=driver.n_iter),
            solution.theta,
            spec.level,
        )
        covariance = solution.covariance
        if sandwich:
            covariance = sandwich.covariance(
                covariance @ likelihood.differentiate(theta, True, True)[1]
            )
        estimates = Estimates.by_delta_method(
            spec.names, scales, spec.natural, theta, covariance, held
        )
        direction = {1: "negative", -1: "positive", 0: "none"}[int(spec.direction(theta))]
        skewed = [
            level.effects[k] for k in np.abs(level.basis[:, spec.carrier :]).argmax(axis=0)[::-1]
        ]
        facts = {f"Outcome {name}": formula.text for name, formula in formulas.items()}
        facts |= hierarchy.size_facts() | {"Method": "maximum likelihood"}
        facts["Skew"] = f"{direction}, in {', '.join(skewed)}" + (
            f"; scale held at {self.scale}" if self.scale else ""
        )
        facts["Stored data"] = "each subject's cross-products, for profiles and forecasts"
        kernel, labels = likelihood.kernel(theta), hierarchy.labels[level.name]
        means, errors = (
            pd.DataFrame(v, labels, level.effects) for v in effect_moments(kernel, level.basis)
        )
        fixed = spec.order[: likelihood.data.x.shape[2]]
        result = Result(
            estimates=estimates,
            log_likelihood=optimum.value + constant,
            n_parameters=len(theta)
            - len(held)
            - (self.kappa is not None)
            - (self.scale is not None and self.kappa != np.inf),
            n_units=float(sample.weights.sum()),
            n_iter=optimum.n_iter,
            failure=diagnose(optimum, spec.names, lambda x: spec.natural(solution.expand(x))),
            boundary=spec.boundary(theta) if self.kappa is None else level.boundary(theta),
            facts=facts | model.facts | inference_facts(spec.names, held, sandwich),
            coef=pd.Series(estimates.values, estimates.index, name="estimate").iloc[fixed],
            data_key=sample.key(),
            integration_error=abs(
                float(
                    sample.weights
                    @ (kernel.posterior().log_integral - kernel.posterior(points=20).log_integral)
                )
            ),
            random_effects={level.name: means},
            random_effects_se={level.name: errors},
            random_covariance={
                level.name: pd.DataFrame(level.covariance(theta), level.effects, level.effects)
            },
        )
        free_shape = self.kappa is None and self.scale is None
        state = _Fit(
            spec,
            theta,
            covariance,
            held,
            likelihood.data,
            constant,
            normal.value + constant,
            self.skew,
            free_shape,
            np.asarray(y).ndim == 1,
        )
        self._publish(X, frame, state, result, skew_=direction)
        self._remember_clusters(frame, y, sample_weight)
        return self

    @property
    def _groupings(self) -> tuple[Grouping, ...]:
        return (self._state.spec.level.grouping,)

    def _check_arguments(self) -> None:
        check_choice("skew", self.skew, DIRECTIONS)
        check_choice("algorithm", self.algorithm, ("newton", "gauss_newton"))
        check_choice("missing", self.missing, ("raise", "drop"))
        if self.scale is not None:
            check_positive("scale", self.scale)
        if self.kappa is not None and (self.kappa != 0 or self.scale is not None):
            check_positive("kappa", self.kappa)

    def _formulas(self, frame: Frame, outcomes: list[str]) -> dict[str, Formula]:
        texts = (
            self.formula
            if isinstance(self.formula, Mapping)
            else dict.fromkeys(outcomes, self.formula)
        )
        if set(texts) != set(outcomes):
            raise ValueError(
                f"formula has the keys {some(texts, 9)}, but y has the columns {some(outcomes, 9)}."
            )
        formulas = {name: Formula.parse(texts[name]) for name in outcomes}
        for name, formula in formulas.items():
            if formula.response is not None and is_code(response_name(formula.response)):
                raise ValueError(
                    f"The outcomes are the columns of y, so transform {name!r} there, and leave "
                    f"'{formula.response} ~' out of the formula."
                )
        keys = [
            key
            for formula in formulas.values()
            for grouping in formula.groupings
            for key in grouping.keys
        ]
        free = [
            name
            for name in frame.names
            if name not in (*keys, *outcomes, *robust_columns(self.robust))
        ]
        return {name: formula.expand(free) for name, formula in formulas.items()}

    def _start(self, spec: SkewModel) -> Array:
        if not (
            self.warm_start
            and self.__sklearn_is_fitted__()
            and self._state.spec.names == spec.names
        ):
            return read_values(
                self.start, spec.names[:-1], spec.model.parameters.scales, "start"
            ).reach(spec.natural, spec.start())
        natural = self._state.spec.natural(self._state.theta)[:-1]
        theta = np.r_[spec.model.standardized(natural)[spec.order], 0.0]
        theta[spec.level.parameters] = spec.level.standardized(natural[spec.level.parameters])
        return theta

    def _observed(
        self, X: Any, y: Any, sample_weight: Any = None
    ) -> tuple[LogGammaLikelihood, float, Hierarchy]:
        frame, model = self._frame(X), self._state.spec.model
        variables = {name: outcome.predictor.variables for name, outcome in model.outcomes.items()}
        responses = _responses(y, list(model.outcomes))
        sample, hierarchy = read_outcomes(
            frame, responses, variables, model.groupings, self.missing, sample_weight
        )
        rows = {
            name: LinearRows.of(model, name, sample.table, own)
            for name, own in sample.records.items()
        }
        return *self._state.spec.sums(rows, sample.weights), hierarchy

    def _kernel(self, history: tuple[Any, Any] | None) -> tuple[Kernel, pd.Index]:
        check_is_fitted(self)
        fit, name = self._state, self._state.spec.level.name
        if history is None:
            return fit.spec.likelihood(fit.sums).kernel(fit.theta), self.random_effects_[name].index
        likelihood, _, hierarchy = self._observed(*history)
        return likelihood.kernel(fit.theta), hierarchy.labels[name]

    def log_likelihood(
        self, X: Any, y: Any, sample_weight: Any = None, *, accurate: bool = False
    ) -> float:
        """Evaluate the marginal log-likelihood of any data at the fitted parameters.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.
        accurate : bool, default=False
            Has no effect, since the one rule is always accurate.

        Returns
        -------
        float
        """
        likelihood, constant, _ = self._observed(X, y, sample_weight)
        return likelihood.value(self._state.theta) + constant

    def predict(
        self, X: Any, *, history: tuple[Any, Any] | None = None, effects: str = "auto"
    ) -> Array:
        """Predict every outcome, with the posterior mean effects of known subjects.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Ids, times and covariates. An outcome is NaN in rows that have only the others' covariates.
        history : (X, y), optional
            Measurements to condition on. For a subject in it, they replace those of the fit.
        effects : {"auto", "fixed", "marginal"}, default="auto"
            The last two give the population mean.

        Returns
        -------
        ndarray of shape (n_rows, n_outcomes), or (n_rows,) if `y` had that shape
        """
        check_choice("effects", effects, EFFECTS)
        frame, level = self._frame(X), self._state.spec.level
        known = [self.random_effects_[level.name]] if effects == "auto" else []
        if known and history is not None:
            known.append(self._subject_effects(*history))
        own: Array = np.zeros((len(frame), level.size))
        for means in known:
            unit = known_units(frame, level.grouping, means.index, np.arange(len(frame)))
            own[unit >= 0] = means.to_numpy()[unit[unit >= 0]]
        return self._like_y([line.at(own) for line in self._lines(frame).values()])

    def _lines(self, frame: Frame) -> dict[str, Line]:
        lines = read_lines(self._state.spec, self._state.theta, frame)
        nowhere = np.all([np.isnan(line.fixed) for line in lines.values()], axis=0)
        complete_rows(
            frame.table(self._state.spec.model.variables).columns,
            frame.filled() & nowhere,
            self.missing,
        )
        return lines

    def _like_y(self, columns: list[Array]) -> Array:
        return columns[0] if self._state.flat_target else np.column_stack(columns)

    def _subject_effects(self, X: Any, y: Any) -> pd.DataFrame:
        (kernel, labels), level = self._kernel((X, y)), self._state.spec.level
        return pd.DataFrame(effect_moments(kernel, level.basis)[0], labels, level.effects)

    def forecast(
        self,
        X: Any,
        *,
        outcome: str | None = None,
        history: tuple[Any, Any] | None = None,
        effects: str = "auto",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Predict one outcome with prediction intervals, which are skewed where the effects are.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Ids, times and covariates.
        outcome : str, optional
            By default the first.
        history, effects
            As in `predict`.
        alpha : float, default=0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame of shape (n_rows, 4)
            The ``mean`` with its ``std_error`` over the effects, and the ``lower`` and ``upper``
            limits for a new measurement. The parameters are taken as known.
        """
        check_choice("effects", effects, EFFECTS)
        check_level(alpha)
        frame, fit = self._frame(X), self._state
        lines, level, rows = self._lines(frame), fit.spec.level, np.arange(len(frame))
        outcome = next(iter(lines)) if outcome is None else outcome
        check_choice("outcome", outcome, lines)
        sources = [self._kernel(own) for own in ([None] if history is None else [None, history])]
        population = SkewedEffects.of_population(sources[0][0], effects != "fixed")
        values = population.forecast(lines[outcome], level.basis, rows, 0 * rows, alpha)
        for kernel, labels in sources * (effects == "auto"):
            unit = known_units(frame, level.grouping, labels, rows)
            own = SkewedEffects.of_subjects(kernel)
            values[unit >= 0] = own.forecast(
                lines[outcome], level.basis, rows[unit >= 0], unit[unit >= 0], alpha
            )
        return pd.DataFrame(values, row_index(X, len(frame)), FORECAST_COLUMNS)

    def residuals(self, X: Any, y: Any, *, effects: str = "auto") -> Array:
        """Return the measurements less their fitted values given these same measurements.

        Parameters
        ----------
        X, y
            As for `fit`.
        effects : {"auto", "fixed", "marginal"}, default="auto"
            With "fixed" or "marginal", subtract the population mean.

        Returns
        -------
        ndarray shaped like `predict`
        """
        predicted = self.predict(X, history=(X, y), effects=effects)
        return (
            self._like_y(list(_responses(y, list(self._state.spec.model.outcomes)).values()))
            - predicted
        )

    def simulate(self, X: Any, *, random_state: Any = None) -> pd.DataFrame:
        """Draw the outcomes from the fitted model, with new effects for each subject.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Ids, times and covariates.
        random_state : int or RandomState, optional

        Returns
        -------
        DataFrame of shape (n_rows, n_outcomes)
        """
        frame, fit, rng = self._frame(X), self._state, read_random_state(random_state)
        level, angle = fit.spec.level, fit.theta[-1]
        components = rng.standard_normal((len(frame), level.size))
        with np.errstate(divide="ignore"):
            skewed = draw_skewed(float(kappa_of(angle)), len(frame), rng)
        components[:, fit.spec.carrier] = skewed if np.sin(angle) >= 0 else -skewed
        own = (
            components[unit_numbers(frame, level.grouping, np.arange(len(frame)))]
            @ (level.basis @ level.factor(fit.theta)).T
        )
        columns = {
            name: rng.normal(line.at(own), line.sigma) for name, line in self._lines(frame).items()
        }
        return pd.DataFrame(columns, row_index(X, len(frame)))

    def _observations(self, frame: Frame, y: Any) -> Observations:
        model = self._state.spec.model
        responses = _responses(y, list(model.outcomes))
        return Observations(list(responses.values()), variables=tuple(model.variables))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the mean over outcomes of the R² of `predict`.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
        """
        predicted = self.predict(X)
        observed = np.column_stack(
            list(_responses(y, list(self._state.spec.model.outcomes)).values())
        )
        check_lengths(Frame.of(X), observed, "y")
        self._check_held_out(X, y, sample_weight)
        return mean_r2(observed, predicted.reshape(observed.shape), sample_weight)

    def covariance_summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the variances and covariances of the random effects, with Wald tests.

        `summary` has the standard deviations and correlations.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Like `summary`, with the terms ``var(a)`` and ``cov(a,b)``.
        """
        check_is_fitted(self)
        fit, level = self._state, self._state.spec.level
        names = [fit.spec.names[k] for k in level.parameters]
        names = [
            (part, ("var" + term[2:]) if term.startswith("sd") else "cov" + term[4:])
            for part, term in names
        ]
        scales = [
            "log" if i == j else "identity" for i, j in zip(level.rows, level.columns, strict=True)
        ]

        def entries(theta: Array) -> Array:
            return level.covariance(theta)[level.rows, level.columns]

        return Estimates.by_delta_method(names, scales, entries, fit.theta, fit.covariance).table(
            alpha
        )

    def sample_random_effects(
        self,
        n_draws: int = 1000,
        *,
        history: tuple[Any, Any] | None = None,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Draw independently from each subject's posterior, at the fitted parameters.

        Parameters
        ----------
        n_draws : int, default=1000
        history : (X, y), optional
            Draw for the subjects of these data instead of those of the fit.
        random_state : int or RandomState, optional

        Returns
        -------
        DataFrame
            A column per effect, indexed by subject and ``draw``.
        """
        check_count("n_draws", n_draws)
        (kernel, labels), level = self._kernel(history), self._state.spec.level
        draws = draw_effects(kernel, level.basis, n_draws, read_random_state(random_state))
        table = pd.DataFrame(draws.reshape(-1, level.size), labels.repeat(n_draws), level.effects)
        return table.set_index(
            pd.Index(np.tile(np.arange(n_draws), len(labels)), name="draw"), append=True
        )

    def _require_free_shape(self, method: str) -> _Fit:
        check_is_fitted(self)
        if not self._state.free_shape:
            raise ValueError(
                f"{method} needs a fit with kappa=None and scale=None. With the scale held, a large "
                "kappa means a variance of 0 and not the normal model."
            )
        return self._state

    def profile_likelihood(
        self, kappa: Sequence[float] | None = None, alpha: float = 0.05
    ) -> ProfileLikelihood:
        """Profile the log-likelihood over ``kappa``, in the fitted direction of skew.

        Parameters
        ----------
        kappa : sequence of float, optional
            The shapes to tabulate; by default a grid from 0 to infinity.
        alpha : float, default=0.05
            One minus the confidence level.

        Returns
        -------
        ProfileLikelihood
            With the ``table`` of ``kappa`` and ``log_likelihood``, the ``estimate``, and the
            likelihood-ratio interval's ``lower`` and ``upper`` ends.
        """
        fit = self._require_free_shape("profile_likelihood")
        sign = fit.spec.direction(fit.theta) or DIRECTIONS[fit.skew][0]

        def profile(angle: float) -> float:
            fitter = SkewFitter(
                fit.spec,
                fit.spec.likelihood(fit.sums),
                Driver(self.max_iter, self.tol, 0),
                fit.held,
            )
            return fitter.with_angle(fit.theta, sign * angle).value + fit.constant

        return profile_kappa(
            profile, float(fit.spec.natural(fit.theta)[-1]), self.log_likelihood_, kappa, alpha
        )

    def lack_of_fit_test(self) -> TestResult:
        """Test the normal model against the log-gamma one by the likelihood ratio.

        With the direction of skew given, the null distribution is an even mixture of 0 and a
        chi-squared with one degree of freedom; with ``skew="auto"`` it is that chi-squared.

        Returns
        -------
        TestResult
            With ``statistic``, ``df``, ``p_value`` and ``null_distribution``.
        """
        fit = self._require_free_shape("lack_of_fit_test")
        statistic = max(2 * (self.log_likelihood_ - fit.normal_log_likelihood), 0.0)
        return chi_squared(statistic, 1, on_boundary=fit.skew != "auto")


def _responses(y: Any, expected: list[str] | None = None) -> dict[str, Array]:
    """Read the outcomes by name, or by position where they have none."""
    if y is None:
        raise ValueError("LogGammaBivariateLME requires y to be passed, but the target y is None.")
    if not hasattr(y, "columns") and np.asarray(y).ndim == 1:
        name = getattr(y, "name", None)
        y = as_series(y, "y").to_frame(name) if name else np.asarray(y)[:, None]
    frame = as_pandas(y, "y")
    if list(frame.columns) == [f"x{k}" for k in range(frame.shape[1])] and not hasattr(
        y, "columns"
    ):
        same = expected is not None and len(expected) == frame.shape[1]
        frame.columns = expected if same else [f"y{k}" for k in range(frame.shape[1])]
    if expected is not None and not set(expected) <= set(frame.columns):
        raise ValueError(
            f"y has the columns {some(frame.columns, 9)}, but the fit had {some(expected, 9)}."
        )
    return {
        name: read_numbers(frame[name], f"Outcome {name!r}") for name in expected or frame.columns
    }
