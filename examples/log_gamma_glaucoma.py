"""Zhang et al.'s (2015) glaucoma analysis, on 203 patients simulated from their estimates."""

import matplotlib.pyplot as plt
import pandas as pd

from mixedsurv import LogGammaBivariateLME
from mixedsurv.datasets import make_log_gamma
from mixedsurv.plotting import plot_effect_distribution, plot_effect_pair, plot_profile_likelihood

X, y = make_log_gamma(203, random_state=0)
formula = "time + (1 + time | id)"
models = {
    "log-gamma": LogGammaBivariateLME(formula, skew="negative"),
    "paper's scale": LogGammaBivariateLME(formula, skew="negative", scale=1.0),
    "normal": LogGammaBivariateLME(formula, kappa=float("inf")),
}
tables = {
    name: model.fit(X, y).summary()[["estimate", "std_error"]] for name, model in models.items()
}
print(pd.concat(tables, axis=1).round(4).to_string(), "\n")

model = models["log-gamma"]
print(model.covariance_summary().round(4).to_string(), "\n")
print(model.lack_of_fit_test())
profile = model.profile_likelihood()
print(f"kappa {profile.estimate:.2f}, 95% interval {profile.lower:.2f} to {profile.upper:.2f}")

figure, panels = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
plot_profile_likelihood(profile, ax=panels[0])
plot_effect_distribution(model, "vfi.Intercept", ax=panels[1])
plot_effect_pair(model, "vfi.time", "rnfl.time", ax=panels[2])
figure.savefig("log_gamma_glaucoma.png", dpi=120)
