"""Size and power of `proportional_hazards_test` at the 5% level, with and without random effects.

Run as ``python benchmarks/study_proportional_hazards.py [replications]``. Under the alternative
the coefficient of the tested term steps down during follow-up.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

from mixedsurv import GeneralHazard, JointLongSurv, MultilevelFrailtyAR1, Surv


def clustered(rng, changes, n_clusters, size, sd):
    """The log hazard ratio of x is 0.7, or if it `changes` 1.1 until time 0.4 and then 0.3."""
    cluster = np.repeat(np.arange(n_clusters), size)
    n = len(cluster)
    x = rng.integers(0, 2, n)
    z = rng.normal(size=n)
    rate = np.exp(sd * rng.normal(size=n_clusters)[cluster] + 0.3 * z + 0.7 * x)
    early = rate * np.exp(0.4 * changes * x)
    late = rate * np.exp(-0.4 * changes * x)
    hazard = rng.exponential(size=n)
    time = np.where(hazard < 0.4 * early, hazard / early, 0.4 + (hazard - 0.4 * early) / late)
    end = rng.uniform(0.5, 4, n)
    return pd.DataFrame({"id": cluster, "x": x, "z": z}), Surv(np.minimum(time, end), time < end)


def with_marker(rng, changes, term, n=250):
    """At time 2 the coefficient of x steps from 1 to 0, or that of the marker from 1.1 to 0.5."""
    x = rng.integers(0, 2, n)
    level = rng.normal(size=n)
    slope = rng.normal(0.2, 0.3, n)
    width = 0.005
    grid = np.arange(width / 2, 5, width)
    step = changes * np.where(grid < 2, 1, -1)
    of_x = 0.5 + 0.5 * step * (term == "x")
    of_marker = 0.8 + 0.3 * step * (term != "x")
    eta = of_x * x[:, None] + of_marker * (level[:, None] + slope[:, None] * grid)
    hazard = np.cumsum(0.1 * np.exp(eta) * width, axis=1)
    time = width * ((hazard < rng.exponential(size=(n, 1))).sum(axis=1) + rng.uniform(size=n))
    end = rng.uniform(3, 5, n)
    subject, visit = np.nonzero(np.arange(5) < np.minimum(time, end)[:, None])
    marker = rng.normal(level[subject] + slope[subject] * visit, 0.7)
    X = pd.DataFrame({"id": subject, "t": visit, "x": x[subject], "m": marker})
    return X, Surv(np.minimum(time, end)[subject], (time < end)[subject])


PLAIN = GeneralHazard("x + z", baseline="weibull")
WEIBULL = GeneralHazard("x + z + (1 | id)", baseline="weibull")
COX = MultilevelFrailtyAR1("x + z", cluster="id")
JOINT = JointLongSurv("m ~ t + (1 + t | id)", survival="x + value(m)", time="t")
STUDIES = {
    "Weibull, no effects": (PLAIN, partial(clustered, n_clusters=300, size=1, sd=0), "x"),
    "Weibull, 100 clusters of 3": (WEIBULL, partial(clustered, n_clusters=100, size=3, sd=1), "x"),
    "Cox, 100 clusters of 3": (COX, partial(clustered, n_clusters=100, size=3, sd=1), "x"),
    "Cox, 20 clusters of 15": (COX, partial(clustered, n_clusters=20, size=15, sd=1), "x"),
    "joint, covariate": (JOINT, partial(with_marker, term="x"), "x"),
    "joint, association": (JOINT, partial(with_marker, term="value(m)"), "value(m)"),
}


def rejections(model, draw, term, changes, n_replications):
    rng = np.random.default_rng(0)
    tests = (
        model.fit(*draw(rng, changes)).proportional_hazards_test() for _ in range(n_replications)
    )
    return np.mean([test.p_value[[term, "global"]] < 0.05 for test in tests], axis=0)


if __name__ == "__main__":
    n_replications = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    for name, study in STUDIES.items():
        size, size_of_global = rejections(*study, False, n_replications)
        power, _ = rejections(*study, True, n_replications // 4)
        print(
            f"{name}: size {size:.3f} (global {size_of_global:.3f}), power {power:.2f}", flush=True
        )
