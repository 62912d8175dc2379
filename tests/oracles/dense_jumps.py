"""Likelihoods with a parameter for every jump, summed over every event time and a plain grid."""

import numpy as np
from scipy import optimize, special


def hermite(n):
    x, w = special.roots_hermitenorm(n)
    return x, np.log(w / w.sum())


class Risk:
    """Which of the jumps each row is at risk of, and which is its event."""

    def __init__(self, time, event, entry=0.0, stratum=0):
        time, event, entry, stratum = np.broadcast_arrays(time, event, entry, stratum)
        keys = np.unique((stratum + 1j * time)[event > 0])
        self.times = keys.imag
        same = stratum[:, None] == keys.real
        self.before = same & (self.times <= entry[:, None])
        self.at_risk = same & (self.times <= time[:, None]) & ~self.before
        self.events = same & (self.times == time[:, None]) & (event[:, None] > 0)

    def log_density(self, eta, log_jumps):
        """Sum (rows, jumps, nodes) predictors over the jumps."""
        log_hazard = eta + log_jumps[:, None]
        events = self.events[:, :, None] * log_hazard
        return (events - self.at_risk[:, :, None] * np.exp(log_hazard)).sum(axis=1)


def _hessian(function, x, h):
    n = len(x)
    steps = np.diag(h)
    up = np.array([function(x + step) for step in steps])
    down = np.array([function(x - step) for step in steps])
    bends = up + down - 2 * function(x)
    hessian = np.diag(bends)
    for i in range(n):
        for j in range(i):
            both = function(x + steps[i] + steps[j]) + function(x - steps[i] - steps[j])
            hessian[i, j] = hessian[j, i] = (both - 2 * function(x) - bends[i] - bends[j]) / 2
    return (up - down) / (2 * h), hessian / np.outer(h, h)


def assert_is_maximum(model, log_likelihood, n_jumps, keys=None, rtol=0.005):
    """The fit has the value, the zero score and the inverse information of the full likelihood."""
    keys = keys or list(model.params_.index)
    theta = model.params_[keys].to_numpy()
    errors = model.summary().std_error[keys].to_numpy()
    best = optimize.minimize(lambda x: -log_likelihood(theta, x), np.full(n_jumps, -3.0), tol=1e-5)
    assert model.converged_
    assert abs(-best.fun - model.log_likelihood_) < 0.005

    p = len(theta)
    steps = 0.003 * np.r_[errors, np.ones(n_jumps)]
    score, hessian = _hessian(lambda x: log_likelihood(x[:p], x[p:]), np.r_[theta, best.x], steps)
    covariance = np.linalg.inv(-hessian)
    assert np.abs((covariance @ score)[:p] / errors).max() < 0.02
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)[:p]), rtol=rtol)
    return np.exp(best.x)
