"""Clustered responses of every built-in family, and a mixed model of each."""

import numpy as np
import pandas as pd
from scipy import special

from mixedsurv import MultiOutcomeModel, Outcome


def every_response():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(60), 5)
    x, b = rng.normal(size=300), rng.normal(0, 0.7, 60)[subject]
    eta = 0.5 * x + b
    p = special.expit(eta)
    responses = {
        "gaussian": rng.normal(eta),
        "bernoulli": rng.binomial(1, p),
        "binomial": rng.binomial(5, p),
        "poisson": rng.poisson(np.exp(eta)),
        "negative_binomial": rng.negative_binomial(2, 2 / (2 + 3 * np.exp(eta))),
        "beta": rng.beta(8 * p, 8 * (1 - p)),
        "gamma": rng.gamma(3, np.exp(eta) / 3),
        "ordinal": np.digitize(rng.logistic(eta), [-1, 0, 1.5]),
    }
    return pd.DataFrame(
        {"id": subject, "x": x, "trials": 5, "w": 1 + np.arange(300) % 3, **responses}
    )


def glmm(family, terms="x + (1 | id)", **settings):
    left = "Binomial(binomial, trials)" if family == "binomial" else family
    return MultiOutcomeModel([Outcome(f"{left} ~ {terms}", family, **settings)])
