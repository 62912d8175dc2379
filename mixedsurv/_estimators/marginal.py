"""What the estimators on the general marginal likelihood share."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._data.frame import Frame
from .._data.hierarchy import Grouping, Hierarchy
from .._data.messages import check_choice, check_positive
from .._data.seeds import read_random_state
from .._inference.estimates import Estimates
from .._inference.inferred import Inferred
from .._inference.names import read_values
from .._inference.robust import Sandwich, robust_columns
from .._inference.smooths import smooth_effect
from .._integrate.choice import FEW_TIME_POINTS, TIME_POINTS, Plan, by_level, make_plan
from .._integrate.rules import SAMPLING
from .._model.audit import audit_clocks, audit_duplicates
from .._model.fitted import MarginalFit
from .._model.fitting import solve
from .._model.levels import COVARIANCES, effect_starts
from .._model.model import Model, Spec
from .._model.problem import Problem
from .._model.records import Sample
from .._optimize.constraint import Held
from .._optimize.driver import Driver
from .._typing import Array
from .._workers import BACKENDS, count_threads, in_dask_task, one_blas_thread
from .base import Estimator, Result, inference_facts


@dataclass(frozen=True)
class Prepared:
    """Data as the engine takes it, with the way back to the user's rows and ids."""

    sample: Sample
    hierarchy: Hierarchy
    facts: dict[str, str] = field(default_factory=dict)


class MarginalEstimator(Estimator):
    """Subclasses turn their arguments and data into a `Model` and a `Sample`."""

    _state: MarginalFit
    integration: Any
    n_points: Any
    n_time_points: int | None
    random_distribution: Any
    random_df: Any
    robust: Any
    fixed: Any
    start: Any
    covariance: str
    missing: str
    max_iter: int
    tol: float
    warm_start: bool
    n_jobs: int | None
    backend: str
    random_state: Any
    verbose: int

    def _prepare(self, frame: Frame, y: Any, sample_weight: Any, roles: Any) -> Prepared:
        raise NotImplementedError

    def _check_shared(self) -> None:
        check_choice("covariance", self.covariance, COVARIANCES)
        check_choice("missing", self.missing, ("raise", "drop"))
        check_choice("backend", self.backend, BACKENDS)

    def _reserved(self) -> list[str]:
        """Return the columns that shared arguments name, which ``.`` leaves out."""
        return robust_columns(self.robust)

    def _build(
        self, specs: Sequence[Spec], data: Prepared, groupings: Sequence[Grouping], **settings: Any
    ) -> Model:
        return Model.build(specs, data.sample, groupings, self.covariance, **settings)

    def _plan(self, model: Model) -> Plan:
        levels = [level.name for level in model.levels]
        kinds = by_level("random_distribution", self.random_distribution, "normal", levels)
        dfs = by_level("random_df", self.random_df, 3, levels)
        for kind, df in zip(kinds, dfs, strict=True):
            check_choice("random_distribution", kind, ("normal", "t"))
            check_positive("random_df", df)
        dfs = [
            float(df) if kind == "t" and df < np.inf else None
            for kind, df in zip(kinds, dfs, strict=True)
        ]
        return make_plan(
            levels,
            model.dimensions,
            self.integration,
            self.n_points,
            self.n_time_points,
            self._seed(),
            dfs,
            FEW_TIME_POINTS if model.is_linear_in_time else TIME_POINTS,
        )

    def _seed(self) -> int:
        # No seed means a fixed one: a fit should repeat, and leave NumPy's global state alone.
        if self.random_state is None or isinstance(self.random_state, Integral):
            return int(self.random_state or 0)
        return int(read_random_state(self.random_state).randint(2**30))

    def _warm(self, model: Model) -> Array | None:
        """Carry the last estimates over, if the model has the same parameters."""
        if not (self.warm_start and self.__sklearn_is_fitted__() and self.converged_):
            return None
        last = self._state
        if last.model.parameters.names != model.parameters.names:
            return None
        return model.standardized(last.model.natural(last.theta))

    def _fit(
        self,
        X: Any,
        frame: Frame,
        model: Model,
        data: Prepared,
        roles: Any,
        parts: Mapping[str, str | None],
        main: Sequence[str],
    ) -> None:
        """Optimise and publish.

        `parts` come first in tables, and name what their exponentials are. The coefficients of
        the `main` outcomes become ``coef_``.
        """
        plan, names, scales = self._plan(model), model.parameters.names, model.parameters.scales
        held = read_values(self.fixed, names, scales, "fixed")
        start = read_values(self.start, names, scales, "start").reach(
            model.natural, model.parameters.start
        )
        sandwich = Sandwich.of(self.robust, frame, data.hierarchy)
        timed = any(o.predictor.time in data.sample.table.columns for o in model.outcomes.values())
        audit_duplicates(frame, data.sample, bool(model.levels), timed)
        audit_clocks(model, data.sample)
        # A task that waited for further tasks could hold the very thread that they need.
        backend = "threads" if in_dask_task() else self.backend
        problem = Problem(model, data.sample, self.n_jobs, backend=backend)
        # BLAS gains little on these shapes, but finding its libraries takes longer than a small fit.
        large = len(problem.shards) > 1 or count_threads(self.n_jobs) > 1
        with one_blas_thread if large else nullcontext():
            found = self._infer(problem, plan, start, held, sandwich)
        model = found.model
        modes, means, errors, spreads = _effect_tables(model, found, data.hierarchy)
        result = Result(
            estimates=found.estimates.ordered(list(parts)),
            log_likelihood=found.log_likelihood,
            n_parameters=found.n_parameters,
            n_units=float(data.sample.weights.sum()),
            n_iter=found.n_iter,
            failure=found.failure,
            boundary=model.boundary(found.theta),
            facts=data.facts
            | model.facts
            | _method_facts(problem, found)
            | inference_facts(names, held, sandwich),
            coef=_coefficients(model, found.estimates, main),
            data_key=data.sample.key(),
            ratios={part: kind for part, kind in parts.items() if kind},
            integration_error=found.error,
            random_effects=means,
            random_effects_se=errors,
            random_covariance={
                level.name: pd.DataFrame(
                    level.covariance(found.theta), level.effects, level.effects
                )
                for level in model.levels
            },
            unreported=[names[k] for smooth in model.smooths for k in smooth.parameters],
        )
        state = MarginalFit(
            model, found.theta, found.covariance, found.plan, modes, spreads, roles, found.draws
        )
        self._publish(X, frame, state, result, **found.attributes)
        if result.failure is None and not found.accurate:
            warnings.warn(
                f"Even the finest automatic rule leaves an integration error of {found.error:.3g} "
                "in the log-likelihood. Set integration and a larger n_points or n_time_points, "
                "and see whether the estimates move.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _infer(
        self, problem: Problem, plan: Plan, start: Array, held: Held, sandwich: Sandwich | None
    ) -> Inferred:
        with Driver(self.max_iter, self.tol, self.verbose) as driver:
            solution = solve(problem, plan, driver, start, held, self._warm(problem.model))
        return Inferred.of(solution, held, sandwich)

    def smooth_effect(self, term: Any, grid: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate a fitted smooth with its pointwise band.

        A smooth is centred. One that multiplies something, as ``s(year, by=value(m))`` does,
        comes with that term's own coefficient added, so it is the whole varying coefficient.

        Parameters
        ----------
        term : str or (part, str)
            As in the formula or in the index of ``smoothing_``, such as ``"s(value(log_bili))"``.
        grid : array-like, or data frame for two variables, optional
            Where to evaluate it; by default evenly between the outer knots.
        alpha : float, default=0.05
            One minus the level of the band.

        Returns
        -------
        DataFrame
            A column per variable, then ``estimate``, ``std_error``, ``lower`` and ``upper``.
            With a curve per group, a first column ``term`` names the group.
        """
        check_is_fitted(self)
        return smooth_effect(self._state, term, grid, alpha)

    def log_likelihood(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, accurate: bool = False
    ) -> float:
        """Evaluate the marginal log-likelihood of any data at the fitted parameters.

        Every cluster's effects are integrated out, whether or not `fit` saw the cluster.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Data laid out as for `fit`.
        y : array-like of shape (n_rows,)
            The target, as for `fit`.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row's top-level cluster.
        accurate : bool, default=False
            Refine the integration until the value settles, instead of using the fit's rule.

        Returns
        -------
        float
            The sum over clusters, with all constants.
        """
        problem, fit = self._problem(X, y, sample_weight)[1], self._state
        if not accurate:
            return problem.weight * problem.likelihood(fit.plan).value(fit.theta)
        return problem.weight * problem.settle(self._other_plan(), fit.theta)[1].value

    def _problem(
        self, X: Any, y: Any, sample_weight: Any = None
    ) -> tuple[Frame, Problem, Hierarchy]:
        frame, fit = self._frame(X), self._state
        data = self._prepare(frame, y, sample_weight, fit.roles)
        return frame, Problem(fit.model, data.sample, self.n_jobs), data.hierarchy

    def _other_plan(
        self, integration: str = "auto", n_points: int | None = None, time_points: int | None = None
    ) -> Plan:
        model, dfs = self._state.model, [rule.df for rule in self._state.plan.rules]
        return make_plan(
            [level.name for level in model.levels],
            model.dimensions,
            integration,
            n_points,
            time_points,
            dfs=dfs,
        )

    def integration_convergence(
        self,
        X: Any,
        y: Any = None,
        *,
        integration: str | None = None,
        n_points: Sequence[int] | None = None,
    ) -> pd.Series:
        """Evaluate the log-likelihood at the fitted parameters under ever finer rules.

        Parameters
        ----------
        X, y
            As for `fit`.
        integration : str, optional
            By default "aghq", or with more than four effects "sobol".
        n_points : sequence of int, optional
            The nodes per dimension, or the draws, to try.

        Returns
        -------
        Series
            The log-likelihood by ``n_points``.
        """
        problem, fit = self._problem(X, y)[1], self._state
        if not (q := fit.model.layout.size):
            raise ValueError("The model has no random effects to integrate over.")
        method = integration or ("aghq" if q <= 4 else "sobol")
        if n_points is None and method in SAMPLING:
            n_points = [
                n
                for n in (32 << k for k in range(8))
                if n >= 4 * q and n ** len(fit.model.levels) < 1e5
            ]
        elif n_points is None:
            n_points = [
                n for n in (1, 2, 3, 5, 7, 9, 13, 21) if n**q < 1e4 and (n > 1 or method != "ghq")
            ]
        plans = (self._other_plan(method, n, fit.plan.time_points) for n in n_points)
        values = [problem.likelihood(plan).value(fit.theta) for plan in plans]
        return pd.Series(values, pd.Index(n_points, name="n_points"), name=method)

    def _subject_effects(self, X: Any, y: Any) -> pd.DataFrame:
        """Return the innermost level's posterior mean effects given these data."""
        (_, problem, hierarchy), fit = self._problem(X, y), self._state
        return self._innermost(
            problem.effect_moments(fit.plan, fit.theta)[0], list(hierarchy.labels.values())[-1]
        )

    def _innermost(self, z: Array, labels: pd.Index) -> pd.DataFrame:
        level = self._state.model.levels[-1]
        effects = z[:, -level.size :] @ (level.basis @ level.factor(self._state.theta)).T
        return pd.DataFrame(effects, labels, level.effects)


def _effect_tables(model: Model, found: Inferred, hierarchy: Hierarchy) -> list[dict[str, Any]]:
    """Return by level the standardised effects, the natural ones, their errors, and the first's covariances."""
    tables: list[dict[str, Any]] = [{}, {}, {}, {}]
    if found.effects is None:
        return tables
    z, covariances, errors = found.effects
    natural = z @ (model.effect_basis @ model.layout.factor(found.theta)).T
    starts, firsts = effect_starts(model.levels), hierarchy.tree.first_leaves
    for level, start, first in zip(model.levels, starts, firsts, strict=False):
        labels, own = hierarchy.labels[level.name], slice(start, start + level.size)
        named = labels.get_level_values(-1).notna()
        for table, values in zip(tables, (z, natural, errors), strict=False):
            table[level.name] = pd.DataFrame(
                values[first[named], own], labels[named], level.effects
            )
        tables[3][level.name] = covariances[first[named], own, own]
    return tables


def _coefficients(model: Model, estimates: Estimates, parts: Sequence[str]) -> pd.Series:
    """Return the regression coefficients; by term alone for a single survival part."""
    predictors = (model.outcomes[part].predictor for part in parts)
    places = np.concatenate([own.coefficients for own in predictors])
    coefficients = pd.Series(estimates.values, estimates.index, name="estimate").iloc[places]
    return coefficients.droplevel("part") if list(parts) == ["survival"] else coefficients


def _method_facts(problem: Problem, found: Inferred) -> dict[str, str]:
    model, plan = problem.model, found.plan
    rules = [
        f"{level.name}: {rule.describe()}"
        for level, rule in zip(model.levels, plan.rules, strict=False)
    ]
    if problem.integrates_time:
        rules.append(f"time: {plan.time_points} nodes")
    facts = dict(found.facts)
    if model.smooths:
        edf = found.attributes["smoothing_"].edf.items()
        facts["Smooths"] = "; ".join(f"{term} in {part}: {df:.1f} df" for (part, term), df in edf)
    if heavy := [
        f"{level.name}: t with {rule.df:g} df"
        for level, rule in zip(model.levels, plan.rules, strict=False)
        if rule.df
    ]:
        facts["Random effects"] = "; ".join(heavy)
    if rules:
        facts["Integration"] = f"{'; '.join(rules)} (error {found.error:.1g})"
    return facts
