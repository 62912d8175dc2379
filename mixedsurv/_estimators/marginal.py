"""What the estimators on the general marginal likelihood share."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from .._data.frame import Frame
from .._data.hierarchy import Grouping, Hierarchy
from .._data.messages import check_choice, check_positive
from .._inference.convergence import diagnose
from .._inference.estimates import Estimates, inverse_information
from .._inference.names import read_values
from .._inference.robust import Sandwich, robust_columns
from .._integrate.choice import Plan, by_level, make_plan
from .._model.fitting import MarginalFit, Solution, solve
from .._model.levels import COVARIANCES, effect_starts
from .._model.model import Model, Spec
from .._model.problem import Problem
from .._model.records import Sample
from .._optimize.driver import Driver
from .._typing import Array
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
    random_state: Any
    verbose: int

    def _prepare(self, frame: Frame, y: Any, sample_weight: Any, roles: Any) -> Prepared:
        raise NotImplementedError

    def _check_shared(self) -> None:
        check_choice("covariance", self.covariance, COVARIANCES)
        check_choice("missing", self.missing, ("raise", "drop"))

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
        )

    def _seed(self) -> int:
        # No seed means a fixed one: a fit should repeat, and leave NumPy's global state alone.
        if self.random_state is None or isinstance(self.random_state, Integral):
            return int(self.random_state or 0)
        return int(check_random_state(self.random_state).randint(2**30))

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
        problem, sandwich = (
            Problem(model, data.sample, self.n_jobs),
            Sandwich.of(self.robust, frame, data.hierarchy),
        )
        with Driver(self.max_iter, self.tol, self.verbose) as driver:
            solution = solve(problem, plan, driver, start, held, self._warm(model))
        optimum = solution.optimum
        theta, covariance = optimum.theta, inverse_information(optimum)
        if sandwich and np.isfinite(optimum.value):
            scores = problem.weight * problem.likelihood(solution.plan).cluster_scores(theta)
            covariance = sandwich.covariance(covariance @ scores)
        estimates = Estimates.by_delta_method(names, scales, model.natural, theta, covariance, held)
        modes, means, errors = _effects(problem, solution, data.hierarchy)
        result = Result(
            estimates=estimates.ordered(list(parts)),
            log_likelihood=optimum.value,
            n_parameters=len(theta) - len(held),
            n_units=float(data.sample.weights.sum()),
            n_iter=optimum.n_iter,
            failure=diagnose(optimum, names, model.natural),
            boundary=model.boundary(theta),
            facts=data.facts
            | _method_facts(problem, solution)
            | inference_facts(names, held, sandwich),
            coef=_coefficients(model, estimates, main),
            data_key=data.sample.key(),
            ratios={part: kind for part, kind in parts.items() if kind},
            integration_error=solution.error,
            random_effects=means,
            random_effects_se=errors,
            random_covariance={
                level.name: pd.DataFrame(level.covariance(theta), level.effects, level.effects)
                for level in model.levels
            },
        )
        state = MarginalFit(model, theta, covariance, solution.plan, modes, roles)
        self._publish(X, frame, state, result)
        if result.failure is None and not solution.accurate:
            warnings.warn(
                f"Even the finest automatic rule leaves an integration error of {solution.error:.3g} "
                "in the log-likelihood. Set integration and a larger n_points or n_time_points, "
                "and see whether the estimates move.",
                ConvergenceWarning,
                stacklevel=3,
            )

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
        frame, fit = self._frame(X), self._state
        problem = Problem(
            fit.model, self._prepare(frame, y, sample_weight, fit.roles).sample, self.n_jobs
        )
        if not accurate:
            return problem.weight * problem.likelihood(fit.plan).value(fit.theta)
        levels, dfs = (
            [level.name for level in fit.model.levels],
            [rule.df for rule in fit.plan.rules],
        )
        plan = make_plan(levels, fit.model.dimensions, dfs=dfs)
        return problem.weight * problem.accurate_value(plan, fit.theta)


def _effects(
    problem: Problem, solution: Solution, hierarchy: Hierarchy
) -> list[dict[str, pd.DataFrame]]:
    """Return by level the standardised effects, the natural ones and their standard errors."""
    levels, theta = problem.model.levels, solution.optimum.theta
    tables: list[dict[str, pd.DataFrame]] = [{}, {}, {}]
    if not levels or not np.isfinite(solution.optimum.value):
        return tables
    means, covariances = problem.effect_moments(solution.plan, theta)
    for level, start, first in zip(
        levels, effect_starts(levels), hierarchy.tree.first_leaves, strict=False
    ):
        own, root = slice(start, start + level.size), level.basis @ level.factor(theta)
        variances = np.einsum("ij,njk,ik->ni", root, covariances[first, own, own], root)
        values = (means[first, own], means[first, own] @ root.T, np.sqrt(np.maximum(variances, 0)))
        labels = hierarchy.labels[level.name]
        for table, value in zip(tables, values, strict=True):
            table[level.name] = pd.DataFrame(value, labels, level.effects)[
                labels.get_level_values(-1).notna()
            ]
    return tables


def _coefficients(model: Model, estimates: Estimates, parts: Sequence[str]) -> pd.Series:
    """Return the regression coefficients; by term alone for a single survival part."""
    predictors = (model.outcomes[part].predictor for part in parts)
    places = np.concatenate([own.parameters[own.n_leading :] for own in predictors])
    coefficients = pd.Series(estimates.values, estimates.index, name="estimate").iloc[places]
    return coefficients.droplevel("part") if list(parts) == ["survival"] else coefficients


def _method_facts(problem: Problem, solution: Solution) -> dict[str, str]:
    model, plan = problem.model, solution.plan
    rules = [
        f"{level.name}: {rule.describe()}"
        for level, rule in zip(model.levels, plan.rules, strict=False)
    ]
    if problem.integrates_time:
        rules.append(f"time: {plan.time_points} nodes")
    facts = {"Method": "maximum likelihood"}
    if heavy := [
        f"{level.name}: t with {rule.df:g} df"
        for level, rule in zip(model.levels, plan.rules, strict=False)
        if rule.df
    ]:
        facts["Random effects"] = "; ".join(heavy)
    if rules:
        facts["Integration"] = f"{'; '.join(rules)} (error {solution.error:.1g})"
    return facts
