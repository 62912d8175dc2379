"""How far each cluster moves the estimates of the general model: one Newton step without it."""

from collections.abc import Collection

import numpy as np
from scipy import linalg

from ..._optimize.differences import jacobian
from ..._typing import Array
from ..risk_rows import Influence, covariates_of
from .estimate import MarginalEstimate
from .problem import Problem, predicting


def influence(
    fit: MarginalEstimate,
    problem: Problem,
    outcome: str,
    held: Collection[tuple[str, str]],
    is_robust: bool,
) -> Influence:
    model = fit.model
    slopes = np.nan_to_num(jacobian(model.natural, fit.theta))
    with predicting():
        covariance = fit.covariance
        if is_robust:
            is_held = np.array([name in held for name in model.parameters.names])
            covariance = _without_sandwich(fit, problem, slopes[is_held])
        scores = problem.weight * problem.likelihood(fit.plan).cluster_scores(fit.theta)
    coefficients = model.outcomes[outcome].predictor.coefficients
    return Influence(covariates_of(model, outcome), (slopes[coefficients] @ covariance @ scores).T)


def _without_sandwich(fit: MarginalEstimate, problem: Problem, held_slopes: Array) -> Array:
    """Invert the information along the directions in which the estimates were free to move."""
    if fit.model.smooths:
        raise ValueError(
            "dfbeta needs the penalised information, which a robust fit with smooths does not "
            "keep. Fit with robust=False; the estimates are the same."
        )
    on_boundary = np.eye(len(fit.theta))[np.diag(fit.covariance) == 0]
    free = linalg.null_space(np.vstack([held_slopes, on_boundary, np.zeros(len(fit.theta))]))
    information = problem.weight * problem.likelihood(fit.plan)(fit.theta).information
    return free @ np.linalg.solve(free.T @ information @ free, free.T)
