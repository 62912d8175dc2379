"""From a hospital's two tables to a tuned, validated risk model and one patient's prognosis."""

import matplotlib.pyplot as plt
from sklearn.model_selection import GridSearchCV

from mixedsurv import JointLongSurv, metrics, plotting
from mixedsurv.datasets import load_pbc_tables
from mixedsurv.model_selection import ClusterKFold, cluster_train_test_split, cross_val_survival
from mixedsurv.preprocessing import make_visits

subjects, results = load_pbc_tables()  # or the paths of two CSV or Excel files
dates = {"origin": "enrolled", "end": "last_contact", "event": "death", "time": "date"}
X, y = make_visits(subjects, results, id="id", test="test", value="value", **dates)
X_train, X_test, y_train, y_test = cluster_train_test_split(X, y, test_size=0.35, random_state=0)

# The question: among those alive after two years, who dies within the next five?
landmark, horizon = 2, 7
model = JointLongSurv(
    ["log(bili) ~ time + (1 + time | id)", "albumin ~ time + (1 | id)"],
    survival="age + female + trt + value(log(bili)) + value(albumin)",
    time="time",
    l1_ratio=1,
)
folds = ClusterKFold("id", 4, stratify=True)
brier = metrics.brier_scorer(horizon, landmark=landmark)
search = GridSearchCV(model, {"penalty": [0, 0.003, 0.01, 0.03]}, scoring=brier, cv=folds)
search.fit(X_train, y_train)
print(search.best_params_, search.best_estimator_.coef_.round(3), sep="\n")

# The search runs again within each fold, so that tuning does not flatter the result.
options = {"cv": folds, "landmark": landmark, "for_metrics": True}
target, risk = cross_val_survival(search, X_train, y_train, [horizon], **options)
auc = metrics.measure_interval(metrics.time_dependent_auc, target, risk, horizon, landmark=landmark)
print("Cross-validated AUC:", auc.round(3), sep="\n")
print("Held-out Brier score, negated:")
print(metrics.score_interval(search, X_test, y_test, scoring=brier).round(3))

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
plotting.plot_calibration(search, X_test, y_test, horizon, landmark=landmark, n_bins=4, ax=axes[0])
patient = X_test[X_test.id == X_test.id.mode()[0]]
plotting.plot_dynamic_prediction(search, patient, landmark=landmark, ax=axes[1:])
figure.savefig("hospital_tables.png", dpi=150)
