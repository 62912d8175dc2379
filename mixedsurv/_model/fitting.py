"""Maximum likelihood in stages, each cheaper than the next and a start for it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._integrate.choice import Plan
from .._optimize.constraint import Held
from .._optimize.driver import Driver, Hold
from .._optimize.newton import Optimum, Status, differenced_information
from .._storage import stored
from .._typing import Array
from .model import Model
from .problem import Problem

_ROUGH = 1.0  # squared distance from the optimum, in standard errors, at which a stage may end


@dataclass(frozen=True)
class Solution:
    """The optimum under the plan that proved fine enough, or was the finest allowed."""

    optimum: Optimum
    plan: Plan
    error: float
    accurate: bool


@stored("marginal_fit")
@dataclass(frozen=True)
class MarginalFit:
    """What predictions need. `modes` holds each level's posterior mean standardised effects."""

    model: Model
    theta: Array
    covariance: Array
    plan: Plan
    modes: dict[str, pd.DataFrame]
    roles: Any  # how the estimator reads its columns


def solve(
    problem: Problem,
    plan: Plan,
    driver: Driver,
    start: Array,
    held: Held,
    warm: Array | None = None,
) -> Solution:
    """Fit from `start`, or skip the first stages with a `warm` start if it is possible."""
    model, exact = problem.model, problem.is_exact(plan)
    hold = partial(held.constraint, model.natural)
    if exact:
        plan = plan.with_axes()
    theta = _approach(problem, plan, driver, start, hold) if warm is None else warm
    while True:
        likelihood = problem.likelihood(plan)
        optimum = driver.run_to_boundary("fitting", likelihood, theta, model.snap, hold=hold)
        if optimum.status is Status.BAD_START and warm is not None:
            return solve(problem, plan, driver, start, held)
        check = problem.check(plan, optimum.theta, optimum.value)
        if check.better is None or optimum.status in (Status.MAX_ITER, Status.BAD_START):
            break
        plan, theta = check.better, optimum.theta
    information = optimum.information
    if optimum.status is Status.CONVERGED and not plan.has_exact_hessian:
        objective = optimum.constraint.restrict(likelihood) if optimum.constraint else likelihood
        information = differenced_information(objective, optimum.theta)
    weight = problem.weight
    optimum = replace(optimum, value=weight * optimum.value, information=weight * information)
    return Solution(optimum, plan, weight * check.error, check.accurate)


def _approach(problem: Problem, plan: Plan, driver: Driver, theta: Array, hold: Hold) -> Array:
    """Get near the optimum with the cheapest rule: first without the linked hazards, then with."""
    model, rough, stages = problem.model, plan.with_axes(), []
    if linking := [outcome for outcome in model.survival_outcomes if outcome.links]:
        free = np.ones(len(theta), bool)
        free[np.concatenate([outcome.parameters for outcome in linking])] = False
        alone = set(model.outcomes) - {outcome.name for outcome in linking}
        stages.append(("outcomes alone", problem.likelihood(rough, alone), free, 30 * _ROUGH))
    if not problem.is_exact(plan):
        stages.append(("few nodes", problem.likelihood(rough), np.ones(len(theta), bool), _ROUGH))
    for stage, likelihood, free, tol in stages:
        optimum = driver.run(stage, likelihood, theta, free=free, tol=tol, most=30, hold=hold)
        # A rough rule can reward variances that it cannot integrate, so distrust a failure.
        if optimum.status is Status.CONVERGED:
            theta = optimum.theta
    return theta
