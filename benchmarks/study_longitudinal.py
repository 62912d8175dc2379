"""Bias, coverage and convergence of LMEIOU and LogGammaBivariateLME, and the lack-of-fit test."""

from functools import partial

import numpy as np
import pandas as pd
from study import n_replicates, print_recovery, print_table, replicate

from mixedsurv import LMEIOU, LogGammaBivariateLME
from mixedsurv.datasets import make_iou, make_log_gamma

IOU = {
    ("response", "sqrt(time)"): 0.077,
    ("response", "low_cd4"): -1.216,
    ("response", "sigma"): 0.2734,
    ("id", "sd(Intercept)"): np.sqrt(0.1321),
    ("process", "alpha"): 0.9403,
    ("process", "tau"): 0.4874,
}
LOG_GAMMA = {
    ("vfi", "Intercept"): 4.0425,
    ("vfi", "time"): -0.0327,
    ("rnfl", "time"): -0.531,
    ("id", "sd(vfi.Intercept)"): np.sqrt(0.9117),
    ("id", "corr(vfi.Intercept,rnfl.Intercept)"): 0.7688,
    ("id", "corr(vfi.time,rnfl.time)"): 0.8794,
    ("id", "kappa"): 2.5762,
}


def fit_iou(n_subjects, seed):
    model = LMEIOU("log(time) + sqrt(time) + female + low_cd4 + (1 | id)", time="time")
    return model.fit(*make_iou(n_subjects, random_state=seed))


def fit_log_gamma(kappa, skew, seed):
    model = LogGammaBivariateLME("time + (1 + time | id)", skew=skew)
    return model.fit(*make_log_gamma(kappa=kappa, random_state=seed))


def main():
    n = n_replicates(__doc__)
    for n_subjects in (1000, 50):
        print_recovery(
            f"IOU, {n_subjects} subjects", replicate(partial(fit_iou, n_subjects), n), IOU
        )
    rows = {}
    for kappa in (2.5762, np.inf):
        for skew in ("negative", "auto"):
            models = replicate(partial(fit_log_gamma, kappa, skew), n)
            if not rows:
                print_recovery("Log-gamma, 203 subjects", models, LOG_GAMMA)
            rows[kappa, skew] = {
                "converged": np.mean([model.converged_ for model in models]),
                "rejected at 5%": np.mean([m.lack_of_fit_test().p_value < 0.05 for m in models]),
            }
    print_table(pd.DataFrame(rows).T.rename_axis(["kappa", "skew"]))


if __name__ == "__main__":
    main()
