"""Recurrent infections of 93 women in 6 institutions, simulated like Wang et al.'s (2007) study."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mixedsurv import MultilevelFrailtyAR1
from mixedsurv.datasets import make_recurrent
from mixedsurv.model_selection import ClusterKFold
from mixedsurv.plotting import plot_caterpillar

# The paper's estimates: prior infection 0.972, institutions 0.265, theta 0.619 and phi 0.444.
X, y = make_recurrent(
    93,
    n_clusters=6,
    n_episodes=12,
    coefficients=(0.972, -0.04),
    cluster_variance=0.265,
    variance=0.619 / (1 - 0.444**2),
    phi=0.444,
    follow_up=1.2,
    random_state=3,
)
X = X.rename(columns={"center": "institution", "x": "prior_uti"})
X["age"] = 85.8 + 8.4 * X.pop("z").groupby(X.id).transform("first")

model = MultilevelFrailtyAR1(subject="id", cluster="institution", order="episode").fit(X, y)
print(model.report())

scale = ColumnTransformer(
    [("age", StandardScaler(), ["age"])], remainder="passthrough", verbose_feature_names_out=False
)
pipeline = make_pipeline(scale.set_output(transform="pandas"), model)
scores = cross_val_score(pipeline, X, y, cv=ClusterKFold("id"))
print(f"\nConcordance in new women of known institutions: {scores.mean():.3f}")

last = X.loc[X.episode.idxmax()].to_dict()
cases = {
    "her next episode": last | {"episode": last["episode"] + 1},
    "a new woman there": last | {"id": -1},
    "a new institution": last | {"id": -1, "institution": -1},
}
curves = model.predict_survival_function(pd.DataFrame(cases).T, np.linspace(0, 1, 200))
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
plot_caterpillar(model, level="institution", ax=left)
curves.T.plot(
    ax=right,
    drawstyle="steps-post",
    ylabel="Free of infection",
    title="The woman with most episodes",
)
figure.savefig("frailty_infections.png", dpi=120)
