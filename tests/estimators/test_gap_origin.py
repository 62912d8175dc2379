"""Recurrent events on the gap scale, linked to a marker on the study clock."""

import pickle

import numpy as np
import pandas as pd
import pytest
from linked import LineMarker, in_pieces, weibull
from linked_data import MARKER
from scipy import special

from mixedsurv import MultiOutcomeModel, Outcome

GAPS = "Surv(gap, event) ~ value(m, lag=1) + I(t > 0.5)"


def recurrences(n=40):
    rng = np.random.default_rng(0)
    rows = []
    for i in range(n):
        level, slope, start = rng.normal(0, 0.5), rng.normal(0.1, 0.15), 0.0
        rows += [{"id": i, "t": t, "m": level + slope * t + rng.normal(0, 0.4)} for t in range(5)]
        while start < 5:
            stop = start + 2 * rng.weibull(1.5) * np.exp(-0.5 * (level + slope * start))
            rows.append({"id": i, "start": start, "stop": min(stop, 5), "event": int(stop < 5)})
            start = stop
    return pd.DataFrame(rows).assign(gap=lambda X: X.stop - X.start)


DATA = recurrences()


def fit(*hazards, data=DATA):
    return MultiOutcomeModel([Outcome(MARKER, time="t"), *hazards]).fit(data)


@pytest.fixture(scope="module")
def model():
    return pickle.loads(pickle.dumps(fit(Outcome(GAPS, "weibull", time="t", origin="start"))))


@pytest.fixture(scope="module")
def brute(model):
    marker = LineMarker(model, "m", "t")
    p = model.params_["event"]

    def hazard(t, origin):
        eta = p["value(m, lag=1)"] * marker(np.maximum(origin + t - 1, 0))
        return weibull(p, t) * np.exp(eta + p["I(t > 0.5)"] * (t > 0.5))

    def cumulative(gap, origin):
        return in_pieces(lambda t: hazard(t, origin), 0, gap, [0.5, 1 - origin])

    return marker, hazard, cumulative


def test_likelihood_and_residuals_by_brute_force(model, brute):
    marker, hazard, cumulative = brute
    few = DATA[DATA.id < 8]
    total = 0.0
    residuals = []
    for _, rows in few.groupby("id"):
        gaps = list(rows.dropna(subset="gap").itertuples())
        exposures = np.array([cumulative(row.gap, row.start) for row in gaps])
        log_joint = marker.log_joint(rows) - exposures.sum(axis=0)
        log_joint += sum(row.event * np.log(hazard(row.gap, row.start)) for row in gaps)
        total += special.logsumexp(log_joint)
        residuals += list(exposures @ special.softmax(log_joint))
    assert model.converged_
    assert model.log_likelihood(few, accurate=True) == pytest.approx(total, abs=1e-4)
    found = model.residuals(few, outcome="event", kind="cox_snell")
    np.testing.assert_allclose(found[few.gap.notna()], residuals, atol=1e-4)


def test_curves_and_draws_run_from_each_origin(model, brute):
    marker, _, cumulative = brute
    origins = [0.2, 4.0]
    expected = [np.exp(marker.log_prior) @ np.exp(-cumulative(1.5, start)) for start in origins]
    rows = pd.DataFrame({"id": [-1, -2], "start": origins})
    np.testing.assert_allclose(
        model.predict_survival_function(rows, [1.5])[1.5], expected, atol=1e-5
    )
    plan = pd.DataFrame({"id": range(4000), "start": origins * 2000, "t": 0.0})
    drawn = model.simulate(plan, follow_up=2, random_state=0)
    np.testing.assert_allclose((drawn.gap > 1.5).groupby(plan.start).mean(), expected, atol=0.03)


def test_a_constant_baseline_does_not_tell_the_clocks_apart():
    gaps = fit(Outcome("Surv(gap, event) ~ area(m, window=2)", "exponential", origin="start"))
    study = fit(Outcome("Surv(stop, event, entry=start) ~ area(m, window=2)", "exponential"))
    assert gaps.log_likelihood_ == pytest.approx(study.log_likelihood_, abs=1e-6)
    np.testing.assert_allclose(gaps.params_, study.params_, atol=1e-4)


def test_gap_times_without_an_origin_are_pointed_to_it():
    with pytest.warns(UserWarning, match='gap times.*origin="start"'):
        fit(Outcome("Surv(gap, event) ~ value(m)", "weibull"))


def test_what_needs_one_clock_is_refused(model):
    with pytest.raises(ValueError, match="one gap per subject"):
        model.simulate(DATA)
    with pytest.raises(ValueError, match="origin= restarts it"):
        model.predict_state_occupation(DATA[5:6], [1], {"event": ("well", "ill")})
    with pytest.raises(ValueError, match="'start' must not be negative"):
        model.predict_survival_function(DATA[5:6].assign(start=-1.0), [1])
    both = fit(
        Outcome("Surv(gap, event) ~ 1", "weibull", origin="start"),
        Outcome("Surv(stop, event, entry=start) ~ 1", "weibull", name="other"),
    )
    with pytest.raises(ValueError, match="different clocks"):
        both.predict_survival_function(DATA[5:6], [1], outcome=["event", "other"])


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        ([Outcome("gap ~ 1", origin="start")], "needs a survival outcome"),
        ([Outcome(GAPS, "weibull", time="t", origin="begin")], "'begin'"),
        ([Outcome(GAPS, "weibull", time="t", origin=0)], "must name a column"),
        ([Outcome(GAPS, "weibull", time="t", origin="gap")], "both the time and the origin"),
        (
            [Outcome("Surv(stop, event, entry=start) ~ 1", "weibull", origin="start")],
            "both the entry and the origin",
        ),
        (
            [
                Outcome(GAPS, "weibull", time="t", origin="start"),
                Outcome("stop ~ predictor(event)"),
            ],
            "no other outcome can link",
        ),
    ],
)
def test_a_bad_origin_is_refused(outcomes, message):
    with pytest.raises(ValueError, match=message):
        fit(*outcomes)


def test_a_missing_origin_is_refused():
    data = DATA.assign(start=DATA.start.mask(DATA.index == 5))
    with pytest.raises(ValueError, match="'start' is missing"):
        fit(Outcome(GAPS, "weibull", time="t", origin="start"), data=data)


def test_schoenfeld_residuals_read_the_link_on_the_study_clock():
    """The residuals of Cox's baseline sum to the score given the effects, which is nearly 0."""
    hazard = Outcome("Surv(gap, event) ~ value(m)", "cox", time="t", origin="start")
    residuals = fit(hazard).residuals(DATA, kind="schoenfeld", outcome="event")["value(m)"]
    assert abs(residuals.sum()) < 0.5 * np.sqrt((residuals**2).sum())
