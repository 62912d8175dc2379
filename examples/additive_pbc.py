"""Is the hazard log-linear in bilirubin? The PBC analysis of Koehler et al. (2017, section 5).

An argument sets the draws per chain; the default takes a few minutes.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from mixedsurv import JointLongSurv, Surv
from mixedsurv.datasets import load_pbc
from mixedsurv.plotting import plot_smooth, plot_trace

n_draws = int(sys.argv[1]) if sys.argv[1:] else 2000

pbc = load_pbc()
patients = pbc.groupby("id")
pbc["enlarged"], pbc["root_bili"] = patients.hepato.transform("first"), np.sqrt(pbc.bili)
limit = patients.year.transform("max") + 1
y = Surv(np.minimum(pbc.years, limit), (pbc.died == 1) & (pbc.years <= limit))

models = {
    "log": ("log_bili", "trt + age + enlarged + s(value(log_bili))"),
    "square root": ("root_bili", "trt + age + enlarged + s(value(root_bili))"),
    "log, by liver size": ("log_bili", "trt + age + s(value(log_bili), by=enlarged)"),
}
# Likelihoods of different transformations are comparable only on one scale, here that of the log.
to_log_scale = {"log_bili": 0.0, "root_bili": -2 * np.log(pbc.root_bili / 2).sum()}

figure, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
for (name, (marker, survival)), (top, bottom) in zip(models.items(), axes.T, strict=True):
    model = JointLongSurv(
        f"{marker} ~ s(year, k=6) + (s(year, k=6) | id)",
        survival=survival,
        time="year",
        baseline="spline",
        method="mcmc",
        n_draws=n_draws,
        n_warmup=n_draws // 4,
        n_jobs=2,
        random_state=0,
    ).fit(pbc, y)
    print(
        f"\n{name}: DIC {model.dic_:.0f}, on the log scale {model.dic_ + to_log_scale[marker]:.0f}"
    )
    table = model.summary().loc["survival"].loc[["trt", "age", "enlarged"]]
    print(table[["estimate", "lower", "upper"]].round(3))
    print("Degrees of freedom; a line has 1:", model.smoothing_.edf["survival"].round(1).tolist())
    plot_smooth(model, f"s(value({marker}))", ax=top).set_title(name)
    plot_trace(model, "age", ax=bottom)
figure.savefig("additive_pbc.png", dpi=120)
print("Wrote additive_pbc.png")
