"""The built-in families of measured outcomes, and their link functions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._likelihood import densities
from .._likelihood.jet import Jet
from .._typing import Array


def _is_count(y: Array) -> Array:
    return (y >= 0) & (y % 1 == 0)


@dataclass(frozen=True)
class Family:
    """`second` names the positive second parameter, and `guess` gives it from the mean and variance."""

    density: Callable[..., Jet]
    link: str
    support: str = "numbers"
    holds: Callable[[Array], Array] = np.isfinite
    second: str | None = None
    guess: Callable[[float, float], float] = lambda mean, variance: 1.0


FAMILIES = {
    "gaussian": Family(densities.gaussian, "identity", second="sigma"),
    "bernoulli": Family(densities.bernoulli, "logit", "0 or 1", lambda y: (y == 0) | (y == 1)),
    "binomial": Family(densities.binomial, "logit", "counts up to the number of trials", _is_count),
    "poisson": Family(densities.poisson, "log", "counts 0, 1, 2, ...", _is_count),
    "negative_binomial": Family(
        densities.negative_binomial,
        "log",
        "counts 0, 1, 2, ...",
        _is_count,
        "alpha",
        lambda m, v: 0.5,
    ),
    "beta": Family(
        densities.beta,
        "logit",
        "strictly between 0 and 1",
        lambda y: (y > 0) & (y < 1),
        "precision",
        lambda m, v: m * (1 - m) / v,
    ),
    "gamma": Family(
        densities.gamma, "log", "positive", lambda y: y > 0, "shape", lambda m, v: 2 * m * m / v
    ),
    "ordinal": Family(densities.ordinal, "logit"),
}
MEASURED = (*FAMILIES, "null")
INVERSE_LINKS: dict[str, Callable[[Jet], Jet]] = {"log": Jet.exp, "logit": densities.expit}


def rough_predictor(link: str, y: Array) -> Array:
    """Apply the link to responses drawn halfway to their mean, which keeps them finite."""
    if link == "identity":
        return y
    shrunk = (y + y.mean()) / 2
    return np.log(shrunk) if link == "log" else special.logit(shrunk)
