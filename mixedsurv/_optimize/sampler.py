"""Markov steps: a Metropolis-Hastings step that follows derivatives, and a slice step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._typing import Array

_TARGET_ACCEPTANCE = 0.6


@dataclass(frozen=True)
class NewtonProposal:
    """A normal proposal around a share `step` of the Newton step, for each row of a batch.

    Coordinates are those in which minus the Hessian is the identity. At a step of 1 this is the
    second-order expansion of the full conditional; at any step it is exact for a normal one.
    """

    step: Array  # (n,)
    noise: Array  # (n, d)
    move: Array

    @classmethod
    def draw(
        cls, gradient: Array, step: Array, rng: np.random.Generator, boldness: float = 4.0
    ) -> "NewtonProposal":
        # An occasional short step frees a chain from a steep wall that full steps overshoot.
        step = (step * (1 - rng.random(len(gradient)) ** boldness))[:, None]
        noise = rng.standard_normal(gradient.shape)
        return cls(step, noise, step * gradient + np.sqrt(step * (2 - step)) * noise)

    def acceptance(self, gain: Array | float, gradient: Array) -> Array:
        """Return the chance of accepting, from the gain in log density and the gradient there."""
        back = (self.move + self.step * gradient) ** 2 / (self.step * (2 - self.step))
        log_ratio = gain + (self.noise**2 - back).sum(axis=1) / 2
        return np.where(np.isfinite(log_ratio), np.exp(np.minimum(log_ratio, 0)), 0.0)


def adapted(step: Array, acceptance: Array, iteration: int) -> Array:
    """Nudge step sizes towards the target acceptance, ever more gently."""
    return np.clip(
        step * np.exp((acceptance - _TARGET_ACCEPTANCE) / np.sqrt(4 + iteration)), 1e-6, 1
    )


def slice_step(
    log_density: Callable[[float], float], x: float, width: float, rng: np.random.Generator
) -> float:
    """Draw by shrinking a randomly placed interval around `x` (Neal 2003)."""
    level = log_density(x) - rng.exponential()
    lower = x - width * rng.random()
    upper = lower + width
    while upper - lower > 1e-12:
        trial = rng.uniform(lower, upper)
        if log_density(trial) > level:
            return trial
        lower, upper = (trial, upper) if trial < x else (lower, trial)
    return x
