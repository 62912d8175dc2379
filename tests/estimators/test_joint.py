import numpy as np
import pandas as pd
import pytest
from brute import WeibullJoint, integrate, normal_grid
from scipy import special, stats

from mixedsurv import JointLongSurv, Surv
from mixedsurv.datasets import make_joint

BILI = "log_bili ~ year + (1 + year | id)"


def test_pbc_agrees_with_r_jm(pbc_joint):
    table = pbc_joint.summary().loc["survival", ["estimate", "std_error"]]
    np.testing.assert_allclose(table, [[0.0440, 0.1790], [1.2405, 0.0933]], atol=1e-3)
    assert pbc_joint.log_likelihood_ == pytest.approx(-1919.2, abs=0.1)


def test_two_markers_agree_with_crowthers_table_2(pbc):
    markers = [BILI, "log_protime10 ~ year + (1 + year | id)"]
    X = pbc[["id", "year", "trt", "log_bili", "log_protime10"]]
    model = JointLongSurv(markers, time="year").fit(X, Surv(pbc.years, pbc.died))
    np.testing.assert_allclose(np.exp(model.coef_), [1.094, 2.908, 1.710], atol=5e-3)
    interval = model.summary().loc[("survival", "value(log_bili)"), ["lower", "upper"]]
    np.testing.assert_allclose(np.exp(interval), [2.394, 3.531], atol=5e-3)


@pytest.mark.parametrize(
    "baseline", ["exponential", "gompertz", "royston_parmar", "piecewise", "spline"]
)
def test_every_baseline_gives_a_similar_association(pbc, pbc_joint, baseline):
    model = JointLongSurv(BILI, survival="trt + value(log_bili)", time="year", baseline=baseline)
    model.fit(pbc, Surv(pbc.years, pbc.died))
    np.testing.assert_allclose(model.coef_, pbc_joint.coef_, atol=0.02)


@pytest.mark.parametrize("baseline", ["royston_parmar", "spline"])
def test_a_spline_with_one_degree_of_freedom_is_the_weibull(pbc, pbc_joint, baseline):
    model = JointLongSurv(
        BILI, survival="trt + value(log_bili)", time="year", baseline=baseline, df=1
    )
    model.fit(pbc, Surv(pbc.years, pbc.died))
    assert model.log_likelihood_ == pytest.approx(pbc_joint.log_likelihood_, abs=1e-5)


def test_the_simulated_truth_is_recovered():
    X, y = make_joint(2000, random_state=0)
    table = JointLongSurv("marker ~ time + (1 + time | id)", time="time").fit(X, y).summary()
    truth = [-0.5, 0.8, np.log(0.03), 1.2, 1.0, 0.2, 0.4, 1.0, 0.2, 0.3]
    assert (np.abs(table.estimate - truth) < 3 * table.std_error).all()


@pytest.mark.filterwarnings("ignore:.*'dose' of 'log_bili' is a function of the time")
def test_curved_markers_with_gaps_and_a_changing_covariate_by_brute_force(small_pbc):
    data = small_pbc.assign(dose=(small_pbc.year > 2) * 1.0)
    data.loc[data.id == 3, "log_bili"] = np.nan
    data.loc[data.index % 3 == 0, "albumin"] = np.nan
    markers = ["log_bili ~ year + I(year ** 2) + dose + (1 | id)", "albumin ~ year + (1 | id)"]
    survival = "value(log_bili) + slope(log_bili):trt + value(albumin)"
    model = JointLongSurv(markers, survival=survival, time="year", baseline="exponential")
    p = model.fit(data, Surv(data.years, data.died)).params_
    b, log_prior = normal_grid(model.random_covariance_["id"], 121, 6.0)
    u, v, a = p["log_bili"], p["albumin"], p["survival"]

    def means(t, dose):
        bili = u["Intercept"] + u["year"] * t + u["I(year ** 2)"] * t**2 + u["dose"] * dose
        return {"log_bili": bili + b[0], "albumin": v["Intercept"] + v["year"] * t + b[1]}

    def hazard(t, row):
        m, slope = means(t, row.dose), u["year"] + 2 * u["I(year ** 2)"] * t
        eta = a["value(log_bili)"] * m["log_bili"] + a["value(albumin)"] * m["albumin"]
        return np.exp(p["baseline", "Intercept"] + eta + a["slope(log_bili):trt"] * slope * row.trt)

    expected = 0.0
    for _, rows in data.groupby("id"):
        total = log_prior.copy()
        for row, stop in zip(rows.itertuples(), [*rows.year[1:], rows.years.iloc[0]], strict=True):
            total -= integrate(lambda t, row=row: hazard(t, row), row.year, stop, 15)
            for name, mean in means(row.year, row.dose).items():
                total += np.nan_to_num(
                    stats.norm.logpdf(getattr(row, name), mean, p[name, "sigma"])
                )
        expected += special.logsumexp(total + row.died * np.log(hazard(row.years, row)))
    assert model.log_likelihood_ == pytest.approx(expected, abs=5e-3)


def test_a_spline_trajectory_equals_the_polynomial_that_it_spans(small_pbc):
    y, fits = Surv(small_pbc.years, small_pbc.died), []
    for trend in ("bs(year, degree=2, upper_bound=15)", "year + I(year ** 2)"):
        marker = f"log_bili ~ {trend} + (1 + year | id)"
        model = JointLongSurv(marker, survival="value(log_bili) + slope(log_bili)", time="year")
        fits.append(model.fit(small_pbc, y))
    assert fits[0].log_likelihood_ == pytest.approx(fits[1].log_likelihood_, abs=1e-5)
    np.testing.assert_allclose(fits[0].coef_, fits[1].coef_, rtol=1e-4)


def test_days_and_other_marker_units_give_the_same_fit(pbc, pbc_joint):
    data = pbc.assign(year=pbc.year * 365.25, log_bili=1000 * pbc.log_bili + 5e4)
    model = JointLongSurv(BILI, survival="trt + value(log_bili)", time="year")
    model.fit(
        data.sample(frac=1, random_state=0),
        Surv(pbc.years * 365.25, pbc.died)[data.sample(frac=1, random_state=0).index],
    )
    np.testing.assert_allclose(model.coef_ * [1, 1000], pbc_joint.coef_, rtol=1e-5)
    shift = 1945 * np.log(1000) + 140 * np.log(365.25)
    assert model.log_likelihood_ + shift == pytest.approx(pbc_joint.log_likelihood_, abs=1e-5)


@pytest.mark.parametrize("landmark", [0.0, 2.0])
def test_dynamic_survival_by_brute_force(pbc, pbc_joint, landmark):
    X = pbc[pbc.id.isin([2, 5, 9])].copy()
    X.loc[X.id == 9, "log_bili"] = np.nan  # no measurement at all
    found = pbc_joint.predict_survival_function(X, [1, 5, 10], landmark=landmark)
    brute = WeibullJoint(pbc_joint)
    expected = [
        [brute.survival(rows, landmark, t) for t in (1, 5, 10)] for _, rows in X.groupby("id")
    ]
    assert list(found.index) == [2, 5, 9]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_risk_is_the_posterior_mean_predictor(pbc, pbc_joint):
    rows, brute = pbc[pbc.id == 2], WeibullJoint(pbc_joint)
    expected = [brute.posterior(rows, t) @ brute.eta(t, 1) for t in rows.year]
    np.testing.assert_allclose(np.diff(pbc_joint.predict(rows)), np.diff(expected), atol=1e-3)


def test_a_prediction_never_uses_later_rows(small_pbc, pbc_joint):
    early = small_pbc.year <= 3
    changed = small_pbc.assign(log_bili=small_pbc.log_bili.where(early, 4.0))
    risk = pbc_joint.predict(small_pbc[early])
    curves = pbc_joint.predict_survival_function(small_pbc[early], [5, 8], landmark=3)
    for X in (small_pbc, changed):
        np.testing.assert_allclose(pbc_joint.predict(X)[early], risk, atol=1e-8)
        found = pbc_joint.predict_survival_function(X, [5, 8], landmark=3)
        pd.testing.assert_frame_equal(found, curves, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*were also in the fit")
def test_score_counts_pairs_on_the_intervals_between_visits(small_pbc, pbc_joint):
    data = small_pbc.assign(risk=pbc_joint.predict(small_pbc))
    wins = []
    for case in data[data.died == 1].drop_duplicates("id").itertuples():
        outlive = (data.years > case.years) | (data.years == case.years) & (data.died == 0)
        known = data[data.year < case.years]
        others = known[outlive[known.index]].groupby("id").risk.last()
        wins += list(known[known.id == case.id].risk.iloc[-1] > others)
    assert pbc_joint.score(data, Surv(data.years, data.died)) == pytest.approx(np.mean(wins))


@pytest.mark.filterwarnings("ignore:.*before the landmark")
def test_curves_without_times_are_callables(small_pbc, pbc_joint):
    curves = pbc_joint.predict_survival_function(small_pbc)
    hazard = pbc_joint.predict_cumulative_hazard_function(small_pbc, [12.0, 15.0])
    np.testing.assert_allclose([curve([12.0, 15.0]) for curve in curves], np.exp(-hazard))
