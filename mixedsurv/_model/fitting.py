"""Maximum likelihood in stages, each cheaper than the next and a start for it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._integrate.choice import Plan
from .._optimize.driver import Driver
from .._optimize.newton import Optimum, Status, differenced_information
from .._typing import Array
from .levels import snap_levels
from .problem import Problem

_ROUGH = 1.0  # squared distance from the optimum, in standard errors, at which a stage may end


@dataclass(frozen=True)
class Solution:
    """The optimum under the plan that proved fine enough, or was the finest allowed."""

    optimum: Optimum
    plan: Plan
    error: float
    accurate: bool


def solve(problem: Problem, plan: Plan, driver: Driver, start: Array | None = None) -> Solution:
    model = problem.model
    exact = problem.is_exact(plan) and all(rule.adaptive for rule in plan.rules)
    if exact:
        plan = plan.with_axes()
    theta = _approach(problem, plan, driver, exact) if start is None else start
    while True:
        likelihood = problem.likelihood(plan)
        snap = partial(snap_levels, model.levels)
        optimum = driver.run_to_boundary("fitting", likelihood, theta, snap)
        if optimum.status is Status.BAD_START and start is not None:
            return solve(problem, plan, driver)
        check = problem.check(plan, optimum.theta, optimum.value)
        if check.better is None or optimum.status in (Status.MAX_ITER, Status.BAD_START):
            break
        plan, theta = check.better, optimum.theta
    information = optimum.information
    if optimum.status is Status.CONVERGED and not likelihood.main.has_exact_hessian:
        information = differenced_information(likelihood, optimum.theta)
    weight = problem.weight
    optimum = replace(optimum, value=weight * optimum.value, information=weight * information)
    return Solution(optimum, plan, weight * check.error, check.accurate)


def _approach(problem: Problem, plan: Plan, driver: Driver, exact: bool) -> Array:
    """Get near the optimum with the cheapest rule: first the linked outcomes alone, then all."""
    model, rough = problem.model, plan.with_axes()
    theta = model.parameters.start
    outcomes = model.outcomes.values()
    linking = [o for o in outcomes if any(predictor.links for predictor in o.predictors)]
    stages = []
    if linking:
        free = np.ones(len(theta), bool)
        free[np.concatenate([outcome.parameters for outcome in linking])] = False
        alone = set(model.outcomes) - {outcome.name for outcome in linking}
        stages.append(("outcomes alone", problem.likelihood(rough, alone), free))
    if not exact:
        stages.append(("few nodes", problem.likelihood(rough), np.ones(len(theta), bool)))
    for stage, likelihood, free in stages:
        optimum = driver.run(stage, likelihood, theta, free=free, tol=_ROUGH, most=20)
        # A rough rule can reward variances that it cannot integrate, so distrust a failure.
        if optimum.status is Status.CONVERGED:
            theta = optimum.theta
    return theta
