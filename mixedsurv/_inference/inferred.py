"""What a fit of the general model yields, whether by maximising or by sampling."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._integrate.adaptation import NoMode
from .._integrate.choice import Plan
from .._model.fitting import Solution
from .._model.model import Model
from .._model.runaway import Runaway
from .._optimize.constraint import Held
from .._typing import Array
from .convergence import diagnose
from .estimates import Estimates, inverse_information
from .robust import Sandwich
from .smooths import smoothing_table


@dataclass(frozen=True)
class Inferred:
    model: Model
    theta: Array
    covariance: Array
    estimates: Estimates
    log_likelihood: float
    n_parameters: float
    plan: Plan
    error: float
    accurate: bool
    n_iter: int
    failure: str | None
    effects: tuple[Array, Array, Array] | None  # by leaf: z's mean and covariance, natural errors
    facts: dict[str, str]
    attributes: dict[str, Any] = field(default_factory=dict)
    draws: Array | None = None

    @classmethod
    def of(cls, solution: Solution, held: Held, sandwich: Sandwich | None) -> "Inferred":
        problem, optimum, smoothing = solution.problem, solution.optimum, solution.smoothing
        model = problem.model
        theta, covariance = optimum.theta, inverse_information(optimum)
        lost = np.diag(np.nan_to_num(covariance) @ smoothing.matrix)
        runaway = Runaway(model, problem.sample).at_the_end(theta, covariance)
        effects, names = None, model.parameters.names
        if sandwich and np.isfinite(optimum.value):
            scores = problem.weight * problem.likelihood(solution.plan).cluster_scores(theta)
            bias = (
                covariance @ smoothing.matrix @ covariance
            )  # the penalties' share, as without a sandwich
            covariance = sandwich.covariance(covariance @ scores) + bias
        if model.levels:
            n, q = problem.sample.tree.n_leaves, model.layout.size
            means, covariances = np.full((n, q), np.nan), np.full((n, q, q), np.nan)
            with suppress(NoMode):  # the fit has failed then, and says so
                means, covariances = problem.likelihood(
                    solution.plan.for_posterior()
                ).effect_moments(theta)
            root = model.effect_basis @ model.layout.factor(theta)
            effects = (
                means,
                covariances,
                np.sqrt(np.maximum((root @ covariances * root).sum(axis=2), 0)),
            )
        method = (
            "penalised likelihood, smoothing by AICc" if model.smooths else "maximum likelihood"
        )
        return cls(
            model,
            theta,
            covariance,
            Estimates.by_delta_method(
                names, model.parameters.scales, model.natural, theta, covariance, held
            ),
            optimum.value,
            len(theta) - len(held) - (float(lost.sum()) if model.smooths else 0),
            solution.plan,
            solution.error,
            solution.accurate,
            optimum.n_iter,
            runaway or diagnose(optimum, names, model.natural),
            effects,
            {"Method": method},
            {"smoothing_": smoothing_table(model, lost, smoothing.strengths)}
            if model.smooths
            else {},
        )
