"""Bilirubin and survival in the Mayo PBC trial: fit, cross-validate, tune and predict."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV, cross_val_score

from mixedsurv import JointLongSurv, Surv
from mixedsurv.datasets import load_pbc
from mixedsurv.metrics import log_likelihood_scorer
from mixedsurv.model_selection import ClusterKFold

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

patient = X[X.id == 25]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(patient.year, np.exp(patient.log_bili), "ko")
left.set(xlabel="Years", ylabel="Bilirubin (mg/dl)", title="Patient 25")
for landmark in (0, 4, 8):
    times = np.linspace(landmark, 14, 40)
    curve = model.predict_survival_function(patient, times, landmark=landmark).loc[25]
    right.plot(curve, label=f"as known at year {landmark}")
right.set(xlabel="Years", ylabel="Survival", ylim=(0, 1.02), title="Updated prediction")
right.legend()
figure.savefig("joint_pbc.png", dpi=120)
print("Wrote joint_pbc.png")
