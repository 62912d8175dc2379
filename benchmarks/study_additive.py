"""The three simulation settings of Koehler et al. (2017) with 300 subjects.

    python benchmarks/study_additive.py [--replicates 50]

A fifth as many replicates are fitted by sampling. As in the paper, the association is judged at
each subject's true marker value at exit, after centring the truth like the estimate.
"""

import time

import numpy as np
import pandas as pd
from study import n_replicates, print_table, replicate

from mixedsurv import JointLongSurv
from mixedsurv.datasets import additive_association, make_additive_joint

PAPER = {1: (0.025, 0.976), 2: (0.018, 0.963), 3: (0.082, 0.960)}


def paper_model(setting, **settings):
    return JointLongSurv(
        "marker ~ s(time, k=6) + s(x2) + (s(time, k=6) | id)",
        survival="x1 + s(value(marker)" + ", by=group" * (setting == 3) + ")",
        time="time",
        baseline="spline",
        **settings,
    )


def errors(setting, method, seed):
    X, y = make_additive_joint(setting=setting, random_state=1000 * setting + seed)
    start = time.perf_counter()
    model = paper_model(setting, method=method, random_state=seed).fit(X, y)
    seconds, subjects = time.perf_counter() - start, X.drop_duplicates("id")
    fitted = model.smooth_effect("s(value(marker))", subjects.marker_at_exit)
    if setting == 3:
        fitted = fitted.iloc[subjects.group.to_numpy() * len(subjects) + np.arange(len(subjects))]
    grid = np.linspace(*X.marker.quantile([0.025, 0.975]), 100)
    truth = additive_association(setting, subjects.marker_at_exit, subjects.group)
    truth = truth - additive_association(setting, grid, 0).mean()
    error = fitted.estimate - truth
    return {
        "failed": not model.converged_,
        "MSE": (error**2).mean(),
        "bias": error.mean(),
        "coverage": ((fitted.lower <= truth) & (truth <= fitted.upper)).mean(),
        "seconds": seconds,
    }


if __name__ == "__main__":
    n, rows = n_replicates(__doc__, 50), {}
    for method, count in {"mode": n, "mcmc": n // 5}.items():
        for setting, (mse, coverage) in PAPER.items():
            own = pd.DataFrame(
                replicate(lambda seed, s=setting, m=method: errors(s, m, seed), count)
            )
            rows[method, setting] = {
                "fits": count,
                "failed": own.failed.sum(),
                "MSE": own.MSE.mean(),
                "its SE": own.MSE.sem(),
                "paper's MSE": mse,
                "bias": own.bias.mean(),
                "coverage": own.coverage.mean(),
                "paper's coverage": coverage,
                "seconds": own.seconds.median(),
            }
    print_table(pd.DataFrame(rows).T.rename_axis(["method", "setting"]))
