"""Zero-inflated, hurdle and two-part families, against SciPy on a grid."""

import pickle

import numpy as np
import pandas as pd
import pytest
from brute import integrate, normal_grid
from engine import assert_derivatives, likelihood_of
from scipy import special, stats

from mixedsurv import JointLongSurv, MultiOutcomeModel, Outcome
from mixedsurv.datasets import make_joint

CASES = [
    ("poisson", "zero"),
    ("poisson", "hurdle"),
    ("negative_binomial", "zero"),
    ("negative_binomial", "hurdle"),
    ("binomial", "zero"),
    ("gamma", "hurdle"),
    ("lognormal", "hurdle"),
    ("beta", "zero"),
]


def base_law(family, p, eta):
    mean, share = np.exp(eta), special.expit(eta)
    return {
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(1 / p["alpha"], 1 / (1 + p["alpha"] * mean)),
        "binomial": lambda: stats.binom(6, share),
        "gamma": lambda: stats.gamma(p["shape"], scale=mean / p["shape"]),
        "lognormal": lambda: stats.lognorm(p["sigma"], scale=mean * np.exp(-(p["sigma"] ** 2) / 2)),
        "beta": lambda: stats.beta(share * p["precision"], (1 - share) * p["precision"]),
    }[family]()


def mixture(law, kind, zero):
    """Return the chance of 0, and the factor on the base's density above 0."""
    own = law.cdf(0)
    factor = (1 - zero) / (1 - own) if kind == "hurdle" else 1 - zero
    return 1 - factor * (1 - own), factor


def sample(family):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(30), 8)
    x = rng.normal(size=240)
    p = {"alpha": 0.5, "shape": 3.0, "sigma": 0.5, "precision": 6.0}
    y = base_law(family, p, 0.8 + 0.3 * x).rvs(random_state=rng)
    is_zero = rng.logistic(size=240) < -0.7 + 0.5 * x + rng.normal(0, 1.2, 30)[subject]
    return pd.DataFrame({"id": subject, "x": x, "y": y * ~is_zero, "n": 6})


@pytest.mark.parametrize(("family", "kind"), CASES)
def test_likelihood_means_intervals_and_draws(family, kind):
    data = sample(family)
    left = "Binomial(y, n)" if family == "binomial" else "y"
    outcome = Outcome(f"{left} ~ x", family, **{kind: "x + (1 | id)"})
    model = MultiOutcomeModel([outcome], n_points=25).fit(data)
    model = pickle.loads(pickle.dumps(model))
    p, (b, log_prior) = model.params_["y"], normal_grid(model.random_covariance_["id"])
    x, y, prior = data[["x"]].to_numpy(), data[["y"]].to_numpy(), np.exp(log_prior)
    law = base_law(family, p, p["Intercept"] + p["x"] * x)
    at_zero, factor = mixture(law, kind, special.expit(p["zero.Intercept"] + p["zero.x"] * x + b))
    is_count = hasattr(law.dist, "pmf")
    rows = np.where(y == 0, at_zero, factor * (law.pmf(y) if is_count else law.pdf(y)))
    expected = np.log(rows.reshape(30, 8, -1).prod(axis=1) @ prior).sum()
    assert model.converged_ and model.log_likelihood_ == pytest.approx(expected, abs=1e-4)
    assert_derivatives(*likelihood_of(model, data))

    mean = (factor * law.mean()) @ prior
    trials = 6 if family == "binomial" else 1
    np.testing.assert_allclose(trials * model.predict(data, effects="marginal"), mean, rtol=1e-3)
    drawn = model.simulate(pd.concat([data] * 40).assign(id=np.arange(9600)), random_state=0).y
    assert drawn.mean() == pytest.approx(mean.mean(), abs=4 * drawn.sem())
    assert (drawn == 0).mean() == pytest.approx((at_zero @ prior).mean(), abs=0.02)
    forecast = model.forecast(data, effects="marginal")
    np.testing.assert_allclose(trials * forecast["mean"], mean, rtol=1e-3)
    assert (forecast.lower == 0).all()
    if trials == 1:
        upper = forecast[["upper"]].to_numpy()
        assert ((factor * law.sf(upper)) @ prior < 0.0251).all()
        assert ((factor * law.sf(upper - 1e-6)) @ prior > 0.0249).all()


@pytest.mark.parametrize("kind", ["zero", "hurdle"])
def test_pearson_residuals_use_the_variance_with_the_zeros(kind):
    data = sample("poisson")[["x", "y"]]
    model = MultiOutcomeModel([Outcome("y ~ 1", "poisson", **{kind: "."})]).fit(data)
    p, counts = model.params_["y"], np.arange(1, 60)
    law = stats.poisson(np.exp(p["Intercept"]))
    zero = special.expit(p["zero.Intercept"] + p["zero.x"] * data[["x"]].to_numpy())
    chances = mixture(law, kind, zero)[1] * law.pmf(counts)
    mean = chances @ counts
    expected = (data.y - mean) / np.sqrt(chances @ counts**2 - mean**2)
    np.testing.assert_allclose(model.residuals(data, kind="pearson"), expected)


def test_a_hazard_follows_the_zeros_and_the_overall_mean():
    X, y = make_joint(60, random_state=0)
    rng = np.random.default_rng(0)
    X["m"] = rng.poisson(3, len(X)) * (rng.logistic(size=len(X)) < 1.5 * X.marker - 1)
    model = JointLongSurv(
        "m ~ time",
        survival="zero(m) + value(m)",
        time="time",
        family="poisson",
        zero={"m": "time + (1 | id)"},
        baseline="exponential",
        n_points=25,
        fixed={"value(m)": 0.3},  # so few subjects hardly tell the two links apart
    ).fit(X, y)
    p, coef = model.params_["m"], model.coef_
    b, log_prior = normal_grid(model.random_covariance_["id"])

    def parts(t):
        return p["zero.Intercept"] + p["zero.time"] * t + b, np.exp(p["Intercept"] + p["time"] * t)

    def hazard(t):
        logit, rate = parts(t)
        eta = coef["zero(m)"] * logit + coef["value(m)"] * special.expit(-logit) * rate
        return np.exp(model.params_["baseline", "Intercept"] + eta)

    def log_markers(rows):
        logit, rate = parts(rows[["time"]].to_numpy())
        m, zero = rows[["m"]].to_numpy(), special.expit(logit)
        return np.log(zero * (m == 0) + (1 - zero) * stats.poisson.pmf(m, rate)).sum(axis=0)

    total = 0.0
    for _, rows in X.assign(end=y["time"], event=y["event"]).groupby("id"):
        end, event = rows.end.iloc[0], rows.event.iloc[0]
        of_event = event * np.log(hazard(end)) - integrate(hazard, 0, end)
        total += special.logsumexp(log_prior + log_markers(rows) + of_event)
    assert model.converged_ and model.log_likelihood_ == pytest.approx(total, abs=2e-3)
    weights = special.softmax(log_prior + log_markers(rows) - integrate(hazard, 0, rows.time.max()))
    survival = weights @ np.exp(-integrate(hazard, rows.time.max(), 9.0))
    predicted = np.asarray(model.predict_survival_function(rows[X.columns], [9.0]))
    assert predicted.item() == pytest.approx(survival, abs=1e-3)
    logit, rate = parts(9.0)
    mean = model.forecast(rows[X.columns], [9.0])["mean"].item()
    assert mean == pytest.approx(weights @ special.expit(-logit[0]) * rate, rel=1e-3)


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        ([Outcome("y ~ x", "poisson", zero="1", hurdle="1")], "both zero= and hurdle="),
        ([Outcome("y ~ x", zero="1")], "needs a family of counts"),
        ([Outcome("Binomial(y, n) ~ x", "binomial", hurdle="1")], "Use zero="),
        ([Outcome("I(y + 1) ~ x", "poisson", zero="1")], "has no zeros"),
        ([Outcome("y ~ x", "poisson", zero="y ~ x")], "out of zero="),
        ([Outcome("y ~ x", "gamma")], 'add hurdle="1"'),
        ([Outcome("Surv(n, y > 0) ~ x", "weibull", zero="1")], "needs a measured outcome"),
        ([Outcome("y ~ (1 | id)", "poisson"), Outcome("x ~ zero(y)")], "has none"),
    ],
)
def test_what_is_refused(outcomes, message):
    with pytest.raises(ValueError, match=message):
        MultiOutcomeModel(outcomes).fit(sample("poisson"))
