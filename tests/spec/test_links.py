"""Lags, windows, changes and functions of links."""

import pickle

import numpy as np
import pytest
from brute import normal_grid
from linked import LineMarker, in_pieces, weibull
from linked_data import MARKER, start_stop, visits
from scipy import special, stats

from mixedsurv import GeneralHazard, JointLongSurv, MultiOutcomeModel, Outcome, Surv

DATA = visits()
Y = Surv(DATA.end, DATA.died)


def ago(t, delay):
    return np.maximum(t - delay, 0)


# By term, its value from the marker's path, and the times at which it bends.
LINKS = {
    "value(m, lag=1)": (lambda m, t: m(ago(t, 1)), [1]),
    "area(m, window=2)": (lambda m, t: m.area(ago(t, 2), t), [2]),
    "area(m, window=1, lag=1 / 2)": (lambda m, t: m.area(ago(t, 1.5), ago(t, 0.5)), [0.5, 1.5]),
    "change(m, 1)": (lambda m, t: m(t) - m(ago(t, 1)), [1]),
    "exp(value(m) / 4)": (lambda m, t: np.exp(m(t) / 4), []),
    "I(value(m) ** 2)": (lambda m, t: m(t) ** 2, []),
    "log(value(m))": (lambda m, t: np.log(np.maximum(m(t), 1e-10)), []),
    "sqrt(value(m, lag=2))": (lambda m, t: np.sqrt(np.maximum(m(ago(t, 2)), 0)), [2]),
    "plogis(value(m) - 5)": (lambda m, t: special.expit(m(t) - 5), []),
    "I(slope(m, lag=1) * value(m) / 2)": (lambda m, t: m.slope * m(t) / 2, []),
}


def fit(survival, marker=MARKER, **options):
    return JointLongSurv(marker, survival=survival, time="t", **options).fit(DATA, Y)


@pytest.mark.parametrize("term", LINKS)
def test_likelihood_and_prediction_by_brute_force(term):
    model = fit(term, n_points=9)
    assert model.converged_
    feature, kinks = LINKS[term]
    marker = LineMarker(model, "m", "t")

    def hazard(t):
        return weibull(model.params_["baseline"], t) * np.exp(
            model.coef_[term] * feature(marker, t)
        )

    few = DATA[DATA.id < 10]
    expected = 0.0
    for _, rows in few.groupby("id"):
        end = rows.end.iloc[0]
        events = rows.died.iloc[0] * np.log(hazard(end)) - in_pieces(hazard, 0, end, kinks)
        expected += special.logsumexp(marker.log_joint(rows) + events)
    found = model.log_likelihood(few, Surv(few.end, few.died), accurate=True)
    assert found == pytest.approx(expected, abs=1e-4)

    rows = DATA[DATA.id == DATA.id[DATA.t == 2].iloc[0]]
    weights = marker.posterior(rows[rows.t <= 1], in_pieces(hazard, 0, 1.2, kinks))
    survival = weights @ np.exp(-in_pieces(hazard, 1.2, 4, kinks))
    stored = pickle.loads(pickle.dumps(model))
    curve = stored.predict_survival_function(rows, [4], landmark=1.2)
    assert curve.iloc[0, 0] == pytest.approx(survival, abs=2e-5)


def test_the_breaks_of_a_marker_move_with_a_lag_and_a_window():
    terms = ["value(m, lag=0.7)", "area(m, window=1.2)"]
    model = fit(" + ".join(terms), "m ~ I(t > 1.5) + (1 | id)", baseline="exponential")
    p = model.params_["m"]
    (b,), log_prior = normal_grid(model.random_covariance_["id"], 201)

    def mean(t):
        return p["Intercept"] + p["I(t > 1.5)"] * (t > 1.5) + b

    def hazard(t):
        since = ago(t, 1.2)
        area = (t - since) * mean(0) + p["I(t > 1.5)"] * (ago(t, 1.5) - ago(since, 1.5))
        eta = model.coef_[terms[0]] * mean(ago(t, 0.7)) + model.coef_[terms[1]] * area
        return np.exp(model.params_["baseline", "Intercept"] + eta)

    expected = 0.0
    for _, rows in DATA.groupby("id"):
        end = rows.end.iloc[0]
        y, t = rows.m.to_numpy()[:, None], rows.t.to_numpy()[:, None]
        total = log_prior + stats.norm.logpdf(y, mean(t), p["sigma"]).sum(axis=0)
        total += rows.died.iloc[0] * np.log(hazard(end))
        expected += special.logsumexp(total - in_pieces(hazard, 0, end, [1.2, 1.5, 2.2, 2.7]))
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("term", "same"),
    [("area(m, window=100)", "area(m)"), ("I(value(m) * value(m))", "value(m):I(1 * value(m))")],
)
def test_two_ways_to_write_a_link_give_one_fit(term, same):
    assert fit(term).log_likelihood_ == pytest.approx(fit(same).log_likelihood_, abs=1e-5)


def test_a_function_of_two_markers_in_a_measured_outcome():
    data = DATA.assign(z=DATA.x + np.random.default_rng(1).normal(size=len(DATA)))
    outcomes = [
        Outcome("m ~ t", time="t"),
        Outcome("dose ~ x", time="t"),
        Outcome("z ~ I(value(dose) / value(m, lag=1))", time="t"),
    ]
    model = MultiOutcomeModel(outcomes).fit(data)
    p = model.params_
    dose = p["dose", "Intercept"] + p["dose", "x"] * data.x
    lagged = p["m", "Intercept"] + p["m", "t"] * ago(data.t, 1)
    expected = p["z"].iloc[0] + p["z"].iloc[1] * dose / lagged
    np.testing.assert_allclose(model.predict(data, outcome="z"), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("value(m, lag=-1)", "a lag is a number from 0"),
        ("value(m, 1)", r"value\(m, lag=1\)"),
        ("value(m, lag=x)", "a lag is a number"),
        ("value(m, window=1)", r"value\(m, lag=1\)"),
        ("area(m, window=0)", "window one above 0"),
        ("change(m)", r"change\(m, 1\)"),
        ("I(value(m) * x)", "Multiply by a covariate with ':'"),
        ("abs(value(m))", r"s\(value\(m\)\)"),
        ("log(value(m) - 5)", "not always positive"),
        ("sqrt(slope(m))", "not always positive"),
        ("I(0 * value(m))", "constant or overflows"),
        ("exp(value(other))", "refers to no outcome"),
    ],
)
def test_a_bad_link_is_refused(term, message):
    with pytest.raises(ValueError, match=message):
        fit(term)


def test_a_function_of_a_link_needs_the_outcome():
    with pytest.raises(ValueError, match="Use JointLongSurv"):
        GeneralHazard("exp(value(m))").fit(DATA, Y)


@pytest.mark.parametrize("term", ["value(m, lag=1)", "exp(change(m, 1))", "area(m)"])
def test_the_past_of_a_marker_whose_covariate_changes_is_refused(term):
    marker = "m ~ t + dose + (1 | id)"
    with pytest.raises(ValueError, match=r"'dose' varies within id.*reads the past"):
        fit(term, marker)
    hazard = Outcome(f"Surv(stop, event, entry=start) ~ {term}", "weibull")
    with pytest.raises(ValueError, match=r"'dose' varies within id.*reads the past"):
        MultiOutcomeModel([Outcome(marker, time="t"), hazard]).fit(start_stop(DATA))
