"""Hughes et al.'s (2017) comparison of six variance structures, on data from their estimates."""

import matplotlib.pyplot as plt

from mixedsurv import LMEIOU, compare
from mixedsurv.datasets import make_iou
from mixedsurv.plotting import plot_correlation_over_time, plot_variance_over_time

# The paper's preferred model: Brownian motion, with random effects of 1 and sqrt(time).
covariance = [[0.2680, -0.2032], [-0.2032, 0.2882]]
X, y = make_iou(
    1000, process="brownian", phi=0.0774, sigma=0.2557, random_covariance=covariance, random_state=0
)

structures = {
    "intercept, IOU": ("1", "iou"),
    "intercept, Brownian": ("1", "brownian"),
    "polynomial, IOU": ("1 + sqrt(time)", "iou"),
    "polynomial, Brownian": ("1 + sqrt(time)", "brownian"),
    "intercept only": ("1", None),
    "polynomial only": ("1 + sqrt(time) + log(time)", None),
}
mean = "log(time) + sqrt(time) + female + low_cd4"
models = {
    name: LMEIOU(f"{mean} + ({effects} | id)", time="time", process=process).fit(X, y)
    for name, (effects, process) in structures.items()
}
table = compare(models)
table["mean_squared_residual"] = [(model.residuals(X, y) ** 2).mean() for model in models.values()]
print(table.round(3).to_string(), "\n")
best = models[table.aic.idxmin()]
print(best.report())

ahead = X[X.id == 1].tail(1).assign(time=6.0)
print("\nPatient 1 at year 6:\n", best.forecast(ahead).round(3).to_string(index=False))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plot_variance_over_time(models, X, y, window=0.25, ax=left)
plot_correlation_over_time(models, X, y, window=0.25, ax=right)
figure.savefig("iou_cd4.png", dpi=120)
