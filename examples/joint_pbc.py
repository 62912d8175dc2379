"""Bilirubin and survival in the Mayo PBC trial: fit, cross-validate, tune and predict."""

from sklearn.model_selection import GridSearchCV, cross_val_score

from mixedsurv import JointLongSurv, Surv
from mixedsurv.datasets import load_pbc
from mixedsurv.metrics import log_likelihood_scorer
from mixedsurv.model_selection import ClusterKFold
from mixedsurv.plotting import plot_dynamic_prediction

pbc = load_pbc()
X, y = pbc[["id", "year", "trt", "log_bili"]], Surv(pbc.years, pbc.died)

model = JointLongSurv(
    longitudinal="log_bili ~ year + (1 + year | id)",
    survival="trt + value(log_bili)",
    time="year",
).fit(X, y)
print(model.report())

folds = ClusterKFold("id", stratify=True)
scores = cross_val_score(model, X, y, cv=folds)
print(f"\nConcordance in held-out patients: {scores.mean():.3f} (sd over folds {scores.std():.3f})")

grid = {"baseline": ["exponential", "weibull", "spline"]}
search = GridSearchCV(model, grid, cv=folds, scoring=log_likelihood_scorer).fit(X, y)
print("Best by held-out log-likelihood:", search.best_params_)

axes = plot_dynamic_prediction(model, X[X.id == 21], landmark=[2, 6, 9])
axes[0, 0].figure.savefig("joint_pbc.png", dpi=100)
print("Wrote joint_pbc.png")
