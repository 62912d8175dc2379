"""The mode of the penalised partial likelihood, and the criteria for its variance parameters."""

from dataclasses import dataclass

import numpy as np

from ..._optimize.errors import NoMode
from ..._typing import Array
from .curvature import Curvature, Effects, Factorization, FrailtyData, Prior
from .partial import Partial


@dataclass(frozen=True)
class Mode:
    """The maximum under one prior, with the curvature there."""

    effects: Effects
    penalized: float
    factorization: Factorization

    @property
    def integrated(self) -> float:
        """Laplace's approximation to the partial likelihood with the effects integrated out."""
        return self.penalized - self.factorization.log_det / 2

    def restricted_around(self, prior: Prior) -> float:
        """Return the REML criterion of the linear mixed model that touches the likelihood here.

        The paper's estimating equations say that its gradient vanishes at this mode's own prior.
        """
        curvature = self.factorization.curvature
        data = curvature.data
        pull = _working_pull(curvature, curvature.partial)
        other = Factorization(curvature, prior)
        effects = other.solve(pull, near=self.effects.beta)
        fitted = (data.sets.weights * pull) @ (data.x @ effects.beta + effects.random)
        fitted -= data.net.kinks(len(effects.beta)) @ np.abs(effects.beta)
        return float(fitted - other.log_det - other.log_det_beta) / 2


def _working_pull(curvature: Curvature, partial: Partial) -> Array:
    return partial.gradient + curvature.times(partial.eta - curvature.data.offset)


def find_mode(curvature: Curvature, prior: Prior, tol: float) -> Mode:
    """Take Newton steps from where `curvature` was formed, refactoring only when they slow down."""
    data = curvature.data
    partial = curvature.partial
    weights = data.sets.weights
    factorization = Factorization(curvature, prior)
    # The penalty is dual' random, where dual is the prior precision times the effects.
    dual = np.zeros(len(weights))
    random = np.zeros(len(weights))
    beta = np.zeros(data.x.shape[1])
    value = -np.inf
    last_change = np.inf
    for _ in range(200):
        pull = _working_pull(factorization.curvature, partial)
        effects = factorization.solve(pull, near=beta)
        linear = data.x @ effects.beta + effects.random
        new_dual = pull - factorization.curvature.times(linear)
        step = data.offset + linear - partial.eta
        change = float(np.abs(step).max())
        if value == -np.inf and not change < 3:  # too far to trust, so start again from no effects
            partial = Partial(data.sets, data.offset)
            factorization = Factorization(Curvature(data, partial), prior)
            value = partial.value
            continue
        size = min(1.0, 5 / max(change, 1e-300))
        for _ in range(30):
            trial = Partial(data.sets, partial.eta + size * step)
            moved = dual + size * (new_dual - dual), random + size * (effects.random - random)
            moved_beta = beta + size * (effects.beta - beta)
            trial_value = (
                trial.value - (weights * moved[0]) @ moved[1] / 2 - data.net.cost(moved_beta)
            )
            if trial_value >= value - 1e-10 * (1 + abs(value)):
                break
            size /= 2
        else:
            break
        partial = trial
        value = trial_value
        dual, random = moved
        beta = moved_beta
        # The second bound is for rounding, which stalls the steps in ill-conditioned problems.
        if change < tol or 0.9 * last_change < change < 1e-7:
            return Mode(effects, float(value), Factorization(Curvature(data, partial), prior))
        if change > 0.3 * last_change or change > 0.5:
            factorization = Factorization(Curvature(data, partial), prior)
        last_change = change
    raise NoMode


def null_curvature(data: FrailtyData, beta: Array) -> Curvature:
    return Curvature(data, Partial(data.sets, data.offset + data.x @ beta))
