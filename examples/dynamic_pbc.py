"""Does a joint model predict better than a Cox model? Five-fold cross-validation on the PBC data.

At each landmark, every model predicts death within three years for the patients still alive.
It needs lifelines, which the ``test`` extra installs.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from lifelines import CoxPHFitter

from mixedsurv import JointLongSurv, Surv
from mixedsurv.datasets import load_pbc
from mixedsurv.metrics import brier_score, time_dependent_auc
from mixedsurv.model_selection import ClusterKFold

LANDMARKS, WINDOW, COLUMNS = (2, 4, 6), 3, ["age", "log_bili", "albumin"]

pbc = load_pbc()
y = Surv(pbc.years, pbc.died)
joint = JointLongSurv(
    [f"{marker} ~ year + (1 + year | id)" for marker in ("log_bili", "albumin")],
    survival="age + value(log_bili) + value(albumin)",
    time="year",
)


def known_at(visits, landmark):
    """Return the patients alive at the landmark, each with their last values by then."""
    return visits[(visits.year <= landmark) & (visits.years > landmark)].groupby("id").last()


def cox(patients):
    return CoxPHFitter().fit(patients[[*COLUMNS, "years", "died"]], "years", "died")


def risk_from(model, patients, landmark):
    now, later = model.predict_survival_function(patients, [landmark, landmark + WINDOW]).to_numpy()
    return 1 - later / now


rows = []
for train, test in ClusterKFold("id", stratify=True).split(pbc, y):
    joint.fit(pbc.iloc[train], y[train])
    train, test = pbc.iloc[train], pbc.iloc[test]
    at_baseline = cox(known_at(train, 0))
    for landmark in LANDMARKS:
        alive, horizon = known_at(test, landmark), landmark + WINDOW
        risks = {
            "joint model": joint.predict_cumulative_incidence(test, horizon, landmark=landmark).loc[
                alive.index
            ],
            "Cox, baseline values": risk_from(
                at_baseline, known_at(test, 0).loc[alive.index], landmark
            ),
            "Cox, last values": risk_from(cox(known_at(train, landmark)), alive, landmark),
        }
        outcome = Surv(alive.years, alive.died)
        for name, risk in risks.items():
            rows.append(
                (
                    landmark,
                    name,
                    time_dependent_auc(outcome, risk, horizon),
                    brier_score(outcome, risk, horizon),
                )
            )

scores = pd.DataFrame(rows, columns=["landmark", "model", "AUC", "Brier"]).groupby(
    ["landmark", "model"]
)
print(scores.agg(["mean", "sem"]).round(3))

figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for ax, measure in zip(axes, ("AUC", "Brier"), strict=True):
    means, errors = (own[measure].unstack() for own in (scores.mean(), scores.sem()))
    for shift, name in zip((-0.1, 0, 0.1), means, strict=True):
        ax.errorbar(np.array(LANDMARKS) + shift, means[name], errors[name], marker="o", label=name)
    ax.set(xlabel="Landmark (years)", ylabel=measure, xticks=LANDMARKS)
axes[0].legend()
figure.savefig("dynamic_pbc.png", dpi=120)
print("Wrote dynamic_pbc.png")
