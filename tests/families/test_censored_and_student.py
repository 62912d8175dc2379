"""Limits of detection and heavy tails, against SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from brute import normal_grid
from engine import assert_derivatives, likelihood_of
from scipy import integrate, special, stats

from mixedsurv import JointLongSurv, MultiOutcomeModel, Outcome
from mixedsurv._algebra.jet import Jet
from mixedsurv._families.special_functions import log_normal_cdf, log_student_cdf
from mixedsurv.datasets import make_joint


@pytest.fixture(scope="module")
def data():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(40), 6)
    x = rng.normal(size=240)
    value = 3 + 0.5 * x + rng.normal(0, 0.5, 40)[subject] + 0.6 * rng.standard_t(4, 240)
    side = (value > 4.5) * 1 - (value < 2.4)
    return pd.DataFrame({"id": subject, "x": x, "y": value.clip(2.4, 4.5), "side": side})


def fit(data, family="gaussian", right="x", **options):
    outcome = Outcome(f"Censored(y, side) ~ {right}", family, **options)
    return MultiOutcomeModel([outcome], n_points=25).fit(data)


def law(p, mean):
    return stats.t(p["df"], mean, p["sigma"]) if "df" in p else stats.norm(mean, p["sigma"])


@pytest.mark.parametrize(
    ("family", "link"), [("gaussian", None), ("student", None), ("gaussian", "log")]
)
def test_the_likelihood_and_its_derivatives(data, family, link):
    model = fit(data, family, "x + (1 | id)", link=link)
    p, (b, log_prior) = model.params_["y"], normal_grid(model.random_covariance_["id"])
    eta = p["Intercept"] + p["x"] * data[["x"]].to_numpy() + b
    at = law(p, np.exp(eta) if link else eta)
    y, side = data[["y"]].to_numpy(), data[["side"]].to_numpy()
    rows = np.select([side < 0, side > 0], [at.logcdf(y), at.logsf(y)], at.logpdf(y))
    expected = special.logsumexp(rows.reshape(40, 6, -1).sum(axis=1) + log_prior, axis=1).sum()
    assert model.converged_ and model.log_likelihood_ == pytest.approx(expected, abs=1e-4)
    assert_derivatives(*likelihood_of(model, data))
    assert pickle.loads(pickle.dumps(model)).log_likelihood(data) == model.log_likelihood(data)


@pytest.mark.parametrize("df", [2.5, 150.0, 400.0, 1e5])
@pytest.mark.parametrize("z", [-3.0, -36.0, -45.0, -1e3])
def test_the_far_tail_of_t(z, df):
    def ratio(step):
        return np.exp(stats.t.logpdf(z - step, df) - stats.t.logpdf(z, df))

    scale = (df + z**2) / (df * -z)
    mills = scale * integrate.quad(lambda u: ratio(scale * u), 0, np.inf)[0]
    jet = log_student_cdf(Jet.variable(np.array([z]), 0, 2), Jet.variable(np.log([df]), 1, 2))
    assert jet.value[0] == pytest.approx(stats.t.logpdf(z, df) + np.log(mills), rel=1e-8)
    assert jet.first[0][0] == pytest.approx(1 / mills, rel=1e-7)
    assert np.isfinite([jet.first[1], *jet.second.values()]).all()


def test_the_far_tails_of_the_normal():
    jet = log_normal_cdf(Jet.variable(np.array([-1e9, -1e5, 50.0]), 0, 2))
    np.testing.assert_allclose(jet.first[0], [1e9, 1e5, 0], rtol=1e-9)
    np.testing.assert_allclose(jet.second[0, 0], [-1, -1, 0], rtol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "student"])
def test_a_censored_residual_is_its_mean_beyond_the_limit(data, family):
    model = fit(data, family)
    mean, residuals = model.predict(data), model.residuals(data)
    for side, bound in ((-1, "ub"), (1, "lb")):
        k = data.side.eq(side).idxmax()
        at = law(model.params_["y"], mean[k])
        beyond = at.expect(conditional=True, **{bound: data.y[k]})
        assert residuals[k] == pytest.approx(beyond - mean[k], rel=1e-6)
    np.testing.assert_allclose(residuals[data.side == 0], (data.y - mean)[data.side == 0])
    np.testing.assert_allclose(model.residuals(data, kind="pearson"), residuals / at.std())
    np.testing.assert_allclose(model.forecast(data).lower, law(model.params_["y"], mean).ppf(0.025))
    drawn = model.simulate(data, random_state=0)
    assert (drawn.side == 0).all() and drawn.y.min() < 2.4


def test_student_against_scipys_fit_in_any_unit():
    y = 1e6 + 1e4 * np.random.default_rng(1).standard_t(3, 300)
    model = MultiOutcomeModel([Outcome("y ~ 1", "student")]).fit(pd.DataFrame({"y": y}))
    df, mean, sigma = stats.t.fit((y - 1e6) / 1e4)
    expected = [1e6 + 1e4 * mean, 1e4 * sigma, df]
    np.testing.assert_allclose(model.params_["y"][["Intercept", "sigma", "df"]], expected, 1e-3)


def test_light_tails_are_the_gaussian_boundary(data):
    value = data.x + np.random.default_rng(2).uniform(-1, 1, 240)
    light = data.assign(y=value.clip(lower=-1), side=-1 * (value < -1))
    model = fit(light, "student")
    assert model.converged_ and model.boundary_ == ["y: df = inf, so it is Gaussian"]
    assert model.log_likelihood_ == pytest.approx(fit(light).log_likelihood_, abs=1e-6)


def test_without_a_variance_there_are_no_pearson_residuals(data):
    model = MultiOutcomeModel([Outcome("y ~ x", "student")], fixed={"df": 1.5}).fit(data)
    with pytest.raises(ValueError, match="no finite variance"):
        model.residuals(data, kind="pearson")


def test_bad_sides(data):
    for side, message in (
        (data.side < 0, "true or false"),
        (data.side * 2, "Make it -1"),
        (-1, "Every value"),
        (data.side.where(data.index > 0), "side"),
    ):
        with pytest.raises(ValueError, match=message):
            fit(data.assign(side=side))
    with pytest.raises(ValueError, match='"gaussian" or "student"'):
        fit(data, "gamma")
    with pytest.warns(UserWarning, match="check its sign"):
        fit(data.assign(side=1 * (data.side < 0)))


def test_a_censored_marker_is_forecast_from_its_posterior():
    X, y = make_joint(80, random_state=0)
    X = X.assign(marker=X.marker.clip(lower=0.7), side=-1 * (X.marker < 0.7))
    model = JointLongSurv("Censored(marker, side) ~ time + (1 | id)", time="time").fit(X, y)
    assert list(model.coef_.index) == ["trt", "value(marker)"]
    first = X[(X.time == 0) & (X.side < 0)][:1]
    p, (b, log_prior) = model.params_["marker"], normal_grid(model.random_covariance_["id"])
    start = p["Intercept"] + b[0]
    weights = special.softmax(log_prior + stats.norm.logcdf(0.7, start, p["sigma"]))
    forecast = model.forecast(first, [2.0]).iloc[0]
    later = start + 2 * p["time"]
    assert forecast["mean"] == pytest.approx(weights @ later, abs=1e-3)
    reached = weights @ stats.norm.cdf(forecast.lower, later, p["sigma"])
    assert reached == pytest.approx(0.025, abs=1e-3)
    residuals = model.residuals(X, y, marker="marker", kind="response")
    assert abs(residuals.mean()) < 0.01
    drawn, _ = model.simulate(X.drop(columns=["marker", "side"]), random_state=0)
    assert (drawn.side == 0).all() and drawn.marker.min() < 0.7
    with pytest.raises(ValueError, match="no prior for the df"):
        model.set_params(family="student", method="mcmc").fit(X, y)


def test_a_censored_value_without_its_limit_is_refused():
    data = pd.DataFrame({"y": [1.0, 2.0, 4.0, np.nan], "side": [0, 0, 0, -1]})
    with pytest.raises(ValueError, match="have no limit"):
        MultiOutcomeModel([Outcome("Censored(y, side) ~ 1")]).fit(data)
