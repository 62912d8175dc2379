"""A Weibull hazard that is any function of one marker's straight path, by brute force."""

from itertools import pairwise

import numpy as np
from brute import integrate, normal_grid
from scipy import special, stats


def in_pieces(function, start, stop, cuts, n=20):
    """Integrate between the `cuts`, at which the function may step or bend."""
    edges = np.unique(np.clip([start, *cuts, stop], start, stop))
    return sum((integrate(function, a, b, n) for a, b in pairwise(edges)), 0.0)


class LineMarker:
    """The marker ``name ~ time + (1 + time | id)`` of a fitted model, on a grid of its effects."""

    def __init__(self, model, name, time, n=61):
        self.name = name
        self.time = time
        self.p = model.params_[name]
        effects, self.log_prior = normal_grid(model.random_covariance_["id"], n, 6.0)
        self.level = self.p["Intercept"] + effects[0]
        self.slope = self.p[time] + effects[1]

    def __call__(self, t):
        return self.level + self.slope * t

    def area(self, start, stop):
        return (stop - start) * self((start + stop) / 2)

    def log_joint(self, rows):
        """Return the log density of the effects and a subject's measurements."""
        rows = rows.dropna(subset=self.name)
        t = rows[self.time].to_numpy()[:, None]
        y = rows[self.name].to_numpy()[:, None]
        return self.log_prior + stats.norm.logpdf(y, self(t), self.p["sigma"]).sum(axis=0)

    def posterior(self, rows, cumulative_hazard):
        return special.softmax(self.log_joint(rows) - cumulative_hazard)


def weibull(baseline, t):
    shape = baseline["shape"]
    return shape * t ** (shape - 1) * np.exp(baseline["Intercept"])
