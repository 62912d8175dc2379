"""Slow and obvious computations that share no code with the package."""

import numpy as np
from scipy import special, stats


def normal_grid(covariance, n=201, width=7.0):
    """Return an even grid, (q, k), over a centred normal distribution, and its log weights."""
    root = np.linalg.cholesky(np.atleast_2d(covariance))
    line = np.linspace(-width, width, n)
    z = np.array(np.meshgrid(*[line] * len(root))).reshape(len(root), -1)
    return root @ z, (stats.norm.logpdf(z) + np.log(line[1] - line[0])).sum(axis=0)


def integrate(function, start, stop, n=40):
    """Integrate a function of a column of times, with nodes crowded towards `start`."""
    u, w = special.roots_sh_legendre(n)
    if stop <= start:
        return 0.0
    return (4 * u**3 * w * (stop - start)) @ function((start + (stop - start) * u**4)[:, None])


def numerical_gradient(function, x, h=1e-5):
    return np.array([(function(x + d) - function(x - d)) / (2 * h) for d in h * np.eye(len(x))])


class WeibullJoint:
    """The joint model of log_bili ~ year + (1 + year | id), from a fitted model's summary."""

    def __init__(self, model, n=161):
        self.p = model.params_
        self.b, self.log_prior = normal_grid(model.random_covariance_["id"], n, 6.0)

    def marker(self, t):
        beta = self.p["log_bili"]
        return beta["Intercept"] + self.b[0] + self.slope() * t

    def slope(self):
        return self.p["log_bili", "year"] + self.b[1]

    def eta(self, t, trt):
        coef = self.p["survival"]
        eta = coef["trt"] * trt + coef["value(log_bili)"] * self.marker(t)
        return eta + coef.get("slope(log_bili)", 0) * self.slope()

    def hazard(self, t, trt):
        shape = self.p["baseline", "shape"]
        return shape * t ** (shape - 1) * np.exp(self.p["baseline", "Intercept"] + self.eta(t, trt))

    def cumulative(self, start, stop, trt):
        return integrate(lambda t: self.hazard(t, trt), start, stop, 30)

    def log_markers(self, rows):
        rows = rows.dropna(subset="log_bili")
        t, y = rows.year.to_numpy()[:, None], rows.log_bili.to_numpy()[:, None]
        return stats.norm.logpdf(y, self.marker(t), self.p["log_bili", "sigma"]).sum(axis=0)

    def log_likelihood(self, data, truncation=None):
        total = 0.0
        for _, rows in data.groupby("id"):
            first = rows.iloc[0]
            start = first.entry if truncation == "conditional" else 0
            log_joint = self.log_prior + self.log_markers(rows)
            log_joint += first.died * np.log(self.hazard(first.years, first.trt))
            total += special.logsumexp(log_joint - self.cumulative(start, first.years, first.trt))
            if truncation == "marginal":
                total -= special.logsumexp(
                    self.log_prior - self.cumulative(0, first.entry, first.trt)
                )
        return total

    def posterior(self, rows, landmark):
        log_joint = self.log_prior + self.log_markers(rows[rows.year <= landmark])
        return special.softmax(log_joint - self.cumulative(0, landmark, rows.trt.iloc[0]))

    def survival(self, rows, landmark, horizon):
        ahead = np.exp(-self.cumulative(landmark, horizon, rows.trt.iloc[0]))
        return (self.posterior(rows, landmark) * ahead).sum()


def log_expectation(log_density, covariance, df=None, n=2**12):
    """Integrate exp(log_density((q, k) effects)) over normal or t effects, by importance sampling."""
    values, axes = np.linalg.eigh(np.atleast_2d(covariance))
    root, q = axes * np.sqrt(np.maximum(values, 0)), len(values)
    prior = (
        stats.multivariate_normal(np.zeros(q))
        if df is None
        else stats.multivariate_t(np.zeros(q), df=df)
    )

    def target(z):
        with np.errstate(all="ignore"):
            return np.nan_to_num(log_density(root @ z.T) + prior.logpdf(z), nan=-np.inf)

    uniform = stats.qmc.Sobol(q + 1, seed=0).random(n)
    draws = special.ndtri(uniform[:, 1:]) / np.sqrt(stats.chi2.ppf(uniform[:, :1], 4) / 4)
    log_proposal = stats.multivariate_t(np.zeros(q), df=4).logpdf(draws)
    centre, spread = np.zeros(q), np.eye(q)
    for size in (*[512] * 10, n):  # move the proposal onto the posterior
        z = centre + draws[:size] @ spread.T
        log_weights = target(z) - log_proposal[:size] + np.linalg.slogdet(spread)[1]
        weights = special.softmax(log_weights)
        centre = weights @ z
        spread = np.linalg.cholesky(
            (z - centre).T * weights @ (z - centre) * 0.6 + 0.3 * spread @ spread.T
        )
    return special.logsumexp(log_weights) - np.log(n)
