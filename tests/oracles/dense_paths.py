"""A joint model whose marker drifts, by dense covariances and draws of whole paths."""

import numpy as np
import pandas as pd
from scipy import special, stats


def kernel(process, terms, s, t):
    early = np.minimum.outer(s, t)
    gap = np.abs(np.subtract.outer(s, t))
    if process == "brownian":
        return terms["process.phi"] * early
    alpha = terms["process.alpha"]
    if process == "ou":
        return terms["process.sd"] ** 2 * np.exp(-alpha * gap)
    ends = np.add.outer(np.exp(-alpha * s), np.exp(-alpha * t))
    return (
        terms["process.tau"] ** 2
        / (2 * alpha**3)
        * (2 * alpha * early + ends - 1 - np.exp(-alpha * gap))
    )


class DensePaths:
    """The model ``m ~ time + (1 | id)`` with a Weibull hazard of ``trt + value(m)``."""

    def __init__(self, process, params):
        self.process = process
        self.params = params

    def covariance(self, s, t):
        intercept = self.params["id"].item() ** 2
        return intercept + kernel(self.process, self.params["m"], s, t)

    def mean(self, time):
        return self.params["m", "Intercept"] + self.params["m", "time"] * time

    def of_measurements(self, visits):
        time = visits.time.to_numpy()
        return self.covariance(time, time) + self.params["m", "sigma"] ** 2 * np.eye(len(time))

    def paths(self, visits, times):
        """Draw the marker's true values given its measurements."""
        seen = visits.time.to_numpy()
        across = self.covariance(times, seen)
        gain = across @ np.linalg.inv(self.of_measurements(visits))
        spread, axes = np.linalg.eigh(self.covariance(times, times) - gain @ across.T)
        root = (axes * np.sqrt(np.maximum(spread, 0)))[:, ::-1]
        draws = stats.qmc.MultivariateNormalQMC(np.zeros(len(times)), seed=0).random(2**13)
        return self.mean(times) + gain @ (visits.m.to_numpy() - self.mean(seen)) + draws @ root.T

    def given_survival(self, visits, trt, stop, at):
        """Return each path's log chance to survive to `stop`, and its value `at` a time."""
        edges = np.linspace(0, stop, 121)
        paths = self.paths(visits, np.r_[(edges[1:] + edges[:-1]) / 2, at])
        baseline = np.diff(edges ** self.params["baseline", "shape"])
        return -np.exp(self.predictor(trt, paths[:, :-1])) @ baseline, paths[:, -1]

    def predictor(self, trt, value):
        hazard = self.params["survival"]
        return (
            self.params["baseline", "Intercept"] + hazard["trt"] * trt + hazard["value(m)"] * value
        )

    def log_survival(self, visits, trt, stop, event=False):
        alive, value = self.given_survival(visits, trt, stop, stop)
        shape = self.params["baseline", "shape"]
        log_hazard = self.predictor(trt, value) + np.log(shape * stop ** (shape - 1))
        return special.logsumexp(alive + event * log_hazard) - np.log(len(alive))

    def log_likelihood(self, visits, entry=0.0):
        first = visits.iloc[0]
        measured = stats.multivariate_normal(self.mean(visits.time), self.of_measurements(visits))
        selection = self.log_survival(visits[:0], first.trt, entry) if entry else 0.0
        timed = self.log_survival(visits, first.trt, first.stop, first.event)
        return measured.logpdf(visits.m) + timed - selection


def simulate(process, terms, n_subjects, seed):
    """Yearly visits; the hazard is ``0.06 exp(-0.5 trt + m(t))``, on paths in steps of 0.02."""
    rng = np.random.default_rng(seed)
    grid = np.linspace(0, 6, 301)
    root = np.linalg.cholesky(0.25 + kernel(process, terms, grid, grid) + 1e-9 * np.eye(len(grid)))
    paths = 0.1 * grid + rng.normal(size=(n_subjects, len(grid))) @ root.T
    trt = rng.binomial(1, 0.5, n_subjects)
    hazard = 0.06 * np.exp(-0.5 * trt[:, None] + (paths[:, 1:] + paths[:, :-1]) / 2)
    waits = grid[:-1] + rng.exponential(1 / hazard)
    death = np.where(waits < grid[1:], waits, np.inf).min(axis=1)
    stop = np.minimum(death, rng.uniform(3, 6, n_subjects))
    subject, year = np.nonzero(np.arange(6) < stop[:, None])
    columns = {"id": subject, "time": 1.0 * year, "trt": trt[subject]}
    columns |= {"m": rng.normal(paths[subject, 50 * year], 0.3), "stop": stop[subject]}
    return pd.DataFrame(columns | {"event": (death == stop)[subject]})
