import lifelines
import numpy as np
import pandas as pd
import pytest
from brute import integrate, normal_grid
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning
from sksurv.metrics import concordance_index_censored

from mixedsurv import GeneralHazard, Surv

COVARIATES = ["hormon", "age", "nodes"]
BASELINES = ["exponential", "weibull", "gompertz", "royston_parmar", "piecewise", "spline"]
BASELINES += ["lognormal", "loglogistic"]


@pytest.mark.parametrize(
    ("baseline", "peer"),
    [
        ("weibull", lifelines.WeibullAFTFitter),
        ("lognormal", lifelines.LogNormalAFTFitter),
        ("loglogistic", lifelines.LogLogisticAFTFitter),
    ],
)
@pytest.mark.parametrize("delayed", [False, True])
def test_against_lifelines_accelerated_models(gbsg, baseline, peer, delayed):
    data = gbsg[[*COVARIATES, "years", "status"]].assign(
        entry=delayed * np.minimum(gbsg.years / 2, 0.3)
    )
    model = GeneralHazard(baseline=baseline)
    model.fit(data[COVARIATES], Surv(data.years, data.status, entry=data.entry))
    theirs = peer().fit(
        data, "years", "status", entry_col="entry", fit_options={"ftol": 1e-13, "maxiter": 1000}
    )
    assert model.log_likelihood_ == pytest.approx(theirs.log_likelihood_, abs=1e-3)
    survival = theirs.predict_survival_function(data.head(), times=[1, 3, 5]).T
    np.testing.assert_allclose(
        model.predict_survival_function(data.head(), [1, 3, 5]), survival, atol=1e-3
    )
    if baseline != "weibull":
        table = theirs.summary.droplevel(0).loc[COVARIATES, ["coef", "se(coef)"]]
        np.testing.assert_allclose(model.summary().loc["survival"].iloc[:, :2], table, atol=5e-4)


@pytest.mark.parametrize("baseline", ["piecewise", "royston_parmar"])
def test_against_lifelines_proportional_hazards(gbsg, baseline):
    data, events = gbsg[[*COVARIATES, "years", "status"]], gbsg.years[gbsg.status == 1]
    model = GeneralHazard(baseline=baseline, knots=[1.2, 2.5])
    model.fit(data[COVARIATES], Surv(data.years, data.status))
    if baseline == "piecewise":
        peer = lifelines.CoxPHFitter(baseline_estimation_method="piecewise", breakpoints=[1.2, 2.5])
    else:
        knots = [events.min(), 1.2, 2.5, events.max()]
        peer = lifelines.CoxPHFitter(baseline_estimation_method="spline", knots=knots)
    theirs = peer.fit(data, "years", "status")
    assert model.log_likelihood_ == pytest.approx(theirs.log_likelihood_, abs=2e-3)
    table = theirs.summary.loc["beta_"].loc[COVARIATES, ["coef", "se(coef)"]]
    np.testing.assert_allclose(model.summary().loc["survival"].iloc[:, :2], table, atol=1e-3)


def test_kidney_frailty_is_near_crowthers_table_1(kidney):
    model = GeneralHazard("age + female + (1 | id)").fit(kidney, Surv(kidney.time, kidney.status))
    row = model.summary().loc[("survival", "female"), ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(row, [-1.465, -2.428, -0.502], atol=0.08)


def test_time_dependent_gompertz_by_direct_integration(gbsg):
    model = GeneralHazard(
        "hormon + hormon:log(t) + offset(0.05 * nodes)", baseline="gompertz", time="t"
    )
    p = model.fit(gbsg, Surv(gbsg.years, gbsg.status)).params_

    def hazard(t, row):
        effect = p["survival", "hormon"] + p["survival", "hormon:log(t)"] * np.log(t)
        baseline = p["baseline", "Intercept"] + p["baseline", "shape"] * t
        return np.exp(baseline + row.hormon * effect + 0.05 * row.nodes)

    rows = list(gbsg.itertuples())
    cumulative = np.ravel([integrate(lambda t, r=r: hazard(t, r), 0, r.years) for r in rows])
    expected = sum(r.status * np.log(hazard(r.years, r)) for r in rows) - cumulative.sum()
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-4)
    last = model.predict_cumulative_hazard_function(gbsg.tail(1), [rows[-1].years])
    assert last.iloc[0, 0] == pytest.approx(cumulative[-1], rel=1e-5)


@pytest.mark.parametrize("baseline", BASELINES)
def test_units_and_origins_do_not_matter(kidney, baseline):
    model = GeneralHazard("age + female + (1 | id)", baseline=baseline)
    days = model.fit(kidney, Surv(kidney.time, kidney.status)).summary()
    curve, value = model.predict_survival_function(kidney, [30, 200]), model.log_likelihood_
    other = kidney.assign(age=1e6 * kidney.age, female=kidney.female + 2000)
    years = model.fit(other, Surv(kidney.time / 365.25, kidney.status)).summary()
    assert model.log_likelihood_ == pytest.approx(value + 58 * np.log(365.25), abs=1e-6)
    columns = ["estimate", "std_error"]
    scaled = years.loc["survival", columns].mul([1e6, 1], axis=0)
    np.testing.assert_allclose(scaled, days.loc["survival", columns], rtol=1e-5)
    times = np.array([30, 200]) / 365.25
    np.testing.assert_allclose(model.predict_survival_function(other, times), curve, atol=1e-6)


def test_known_groups_use_their_effects_and_new_ones_the_population(kidney):
    model = GeneralHazard("female + (1 | id)", baseline="weibull")
    p = model.fit(kidney, Surv(kidney.time, kidney.status)).params_
    X = pd.DataFrame({"id": [21, 999], "female": [0, 0]}, index=["seen", "new"])
    own = model.random_effects_["id"].loc[21, "Intercept"]
    base = np.exp(p["baseline", "Intercept"]) * 50 ** p["baseline", "shape"]
    b, log_weights = normal_grid(model.random_covariance_["id"])
    marginal = np.exp(log_weights - base * np.exp(b[0])).sum()
    expected = {
        "auto": [np.exp(-base * np.exp(own)), marginal],
        "fixed": [np.exp(-base)] * 2,
        "marginal": [marginal] * 2,
    }
    for effects, values in expected.items():
        found = model.predict_survival_function(X, [0, 50], effects=effects)
        assert list(found.index) == ["seen", "new"] and (found[0] == 1).all()
        np.testing.assert_allclose(found[50], values, rtol=1e-6)
    np.testing.assert_allclose(model.predict(X), [own, 0], atol=1e-10)


@pytest.mark.parametrize("baseline", ["weibull", "lognormal"])
def test_score_is_harrells_concordance(gbsg, baseline):
    y = Surv(gbsg.years.round(1) + 0.1, gbsg.status)
    model = GeneralHazard("hormon + nodes", baseline=baseline).fit(gbsg, y)
    expected = concordance_index_censored(y["event"], y["time"], model.predict(gbsg))[0]
    assert model.score(gbsg, y) == pytest.approx(expected) and expected > 0.6


def test_a_variance_of_zero_is_converged_and_named(gbsg):
    data = pd.concat([gbsg.head(150).assign(site=k) for k in range(4)])
    y = Surv(data.years, data.status)
    plain = GeneralHazard("hormon + nodes").fit(data, y)
    model = GeneralHazard("hormon + nodes + (1 | site)").fit(data, y)
    assert model.converged_ and model.boundary_ == ["site: sd(Intercept) = 0"]
    assert "sd(Intercept) = 0" in model.report()
    assert np.isnan(model.summary().loc[("site", "sd(Intercept)"), "std_error"])
    np.testing.assert_allclose(
        model.summary().iloc[:-1, :2], plain.summary().iloc[:, :2], rtol=1e-3
    )


def test_a_correlation_of_one_is_converged_and_named():
    rng = np.random.default_rng(4)
    site, x = np.repeat(np.arange(20), 30), np.tile(rng.normal(size=30), 20)
    noise = np.tile(rng.exponential(size=30), 20)
    y = Surv(noise * np.exp(-rng.normal(size=20)[site] * (1 + 0.5 * x)), np.ones(600))
    model = GeneralHazard("x + (1 + x | site)", baseline="weibull")
    model.fit(pd.DataFrame({"site": site, "x": x}), y)
    assert model.converged_ and model.boundary_ == ["site: corr(Intercept,x) = 1"]
    assert np.isfinite(model.summary().std_error.iloc[:-1]).all()


def test_separation_is_not_converged_and_names_the_term(gbsg):
    X = gbsg[["age"]].assign(safe=(gbsg.status == 0) & (gbsg.age > 60))
    with pytest.warns(ConvergenceWarning, match="do not determine.*safe"):
        assert not GeneralHazard().fit(X, Surv(gbsg.years, gbsg.status)).converged_


def test_running_out_of_iterations_says_so(gbsg):
    with pytest.warns(ConvergenceWarning, match="max_iter=1 was reached"):
        model = GeneralHazard("age", max_iter=1).fit(gbsg, Surv(gbsg.years, gbsg.status))
    assert not model.converged_ and "NOT CONVERGED" in model.report()


def test_a_weight_of_two_is_a_duplicated_cluster(kidney):
    twice = pd.concat([kidney, kidney[kidney.id <= 10].assign(id=lambda d: d.id + 100)])
    model = GeneralHazard("age + female + (1 | id)")
    expected = model.fit(twice, Surv(twice.time, twice.status)).summary()
    value = model.log_likelihood_
    model.fit(kidney, Surv(kidney.time, kidney.status), sample_weight=1 + (kidney.id <= 10))
    assert model.log_likelihood_ == pytest.approx(value, abs=1e-6)
    pd.testing.assert_frame_equal(model.summary(), expected, rtol=2e-3)


def test_t_effects_whose_posteriors_have_flat_tops():
    """Pairs with two early events have a second mode in the tail."""
    rng = np.random.default_rng(14)
    pair = np.arange(400) // 2
    time = rng.exponential(np.exp(-0.6 * rng.standard_t(3, 200).clip(-5, 5))[pair])
    X, y = pd.DataFrame({"id": pair}), Surv(time.clip(max=0.5), time < 0.5)
    model = GeneralHazard("(1 | id)", baseline="exponential", random_distribution="t").fit(X, y)
    assert model.converged_

    z = np.sinh(np.linspace(-8, 8, 1601))
    log_weights = stats.t(3).logpdf(z) + np.log(np.gradient(z))
    events, exposure = (np.bincount(pair, y[name])[:, None] for name in ("event", "time"))

    def loss(parameters):
        eta = np.minimum(parameters[0] + parameters[1] * z, 200)
        return -special.logsumexp(events * eta - exposure * np.exp(eta) + log_weights, 1).sum()

    np.testing.assert_allclose(model.params_, optimize.minimize(loss, [0, 1]).x, atol=5e-3)
