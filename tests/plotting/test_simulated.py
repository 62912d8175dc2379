"""Checks of fit by simulation, on data from generators that do not use the models."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from mixedsurv import (
    LMEIOU,
    GeneralHazard,
    JointLongSurv,
    MultilevelFrailtyAR1,
    MultiOutcomeModel,
    Outcome,
    Surv,
)
from mixedsurv.plotting import plot_qq, plot_simulated_marker, plot_simulated_survival
from mixedsurv.plotting._continuation import Continuation
from mixedsurv.plotting._observed import follow_up_of

FEW = {"n_simulations": 9, "alpha": 0.2}


def rows(n, seed, sd=0.0, marginal=False):
    """Weibull times in pairs that share an effect, with delayed entry and censoring."""
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=(n, 2))
    rate = 0.3 * np.exp(0.8 * x + rng.normal(0, sd, (n, 1)))
    entry = rng.uniform(0, 1.2, (n, 2)) * (rng.random((n, 2)) < 0.6)
    time = np.sqrt(rng.exponential(size=(n, 2)) / rate + (0 if marginal else entry**2))
    end = entry + rng.uniform(0.2, 3, (n, 2))
    seen = np.repeat((time > entry).all(axis=1), 2)
    X = pd.DataFrame({"id": np.repeat(np.arange(n), 2), "x": x.ravel()})
    y = Surv(
        *(v.ravel()[seen] for v in (np.minimum(time, end), time <= end)), entry=entry.ravel()[seen]
    )
    return X[seen], y


def visits(n, seed, late=False):
    """A marker that rises, and whose high values end the visits."""
    rng = np.random.default_rng(seed)
    level = rng.normal(size=n)
    rate = 0.15 * np.exp(1.2 * level)
    slope = 1.2 * 0.2
    time = np.log1p(slope * rng.exponential(size=n) / rate) / slope
    entry = late * rng.uniform(0, 1.5, n) * (rng.random(n) < 0.6)
    end = rng.uniform(3, 7, n)
    stop = np.minimum(time, end)
    subject = np.repeat(np.arange(n), 7)
    t = np.tile(np.arange(7), n) * rng.uniform(0.9, 1.1, 7 * n)
    marker = level[subject] + 0.2 * t + rng.normal(0, 0.3, 7 * n)
    seen = (t <= stop[subject]) & (stop > entry)[subject]
    subject = subject[seen]
    X = pd.DataFrame({"id": subject, "t": t[seen], "m": marker[seen]})
    return X, Surv(stop[subject], (time <= end)[subject], entry=entry[subject])


def joint(survival="value(m)"):
    return JointLongSurv("m ~ t + (1 | id)", survival=survival, time="t", baseline="exponential")


def sides(ax, k=0, at=None):
    """Return -1, 0 or 1 where the k-th line is below, within or above its envelope."""
    x, values = ax.lines[k].get_data()
    corners = pd.DataFrame(ax.collections[k].get_paths()[0].vertices, columns=["x", "y"])
    limits = corners.groupby("x").y.agg(["min", "max"])
    if at is not None:
        limits = limits.iloc[np.searchsorted(limits.index, at)]
    values = values[np.searchsorted(x, limits.index, "right") - 1]
    return 1 * (values > limits["max"].to_numpy()) - (values < limits["min"].to_numpy())


def survival_sides(model, X, y, seed):
    ax = Figure().subplots()
    plot_simulated_survival(model, X, y, random_state=seed, at_risk=False, ax=ax, **FEW)
    return sides(ax, at=[0.7, 1.3, 2.0])


def marker_sides(model, X, y, seed):
    ax = Figure().subplots()
    edges = [0, 0.5, 2.5, 4.5, 7]
    plot_simulated_marker(
        model, X, y, statistic="mean", bins=edges, random_state=seed, ax=ax, **FEW
    )
    return sides(ax)


STUDIES = {
    "marginal": (
        GeneralHazard("x + (1 | id)", baseline="weibull", truncation="marginal"),
        rows,
        {"sd": 1, "marginal": True},
        survival_sides,
    ),
    "dropout": (joint(), visits, {}, marker_sides),
}


def study(name, n_studies, n_fitted=3000):
    model, make, options, check = STUDIES[name]
    model.fit(*make(n_fitted, 0, **options))
    return np.array([check(model, *make(100, k, **options), k) for k in range(1, n_studies + 1)])


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_the_true_model_lies_within_an_80_percent_envelope_that_often(name):
    found = study(name, 20)
    # The standard error is at most 0.09, were all points of a study to go together.
    assert 0.65 < np.mean(found == 0) < 0.95
    assert abs(found.mean()) < 0.2


@pytest.mark.slow
def test_a_wrong_hazard_is_caught():
    X, y = rows(400, 1)
    found = {}
    for baseline in ("weibull", "exponential"):
        model = GeneralHazard("x", baseline=baseline).fit(X, y)
        ax = plot_simulated_survival(model, X, y, n_simulations=39)
        found[baseline] = sides(ax, at=[0.3, 0.5, 2.5]).tolist()
    assert found == {"weibull": [0, 0, 0], "exponential": [1, 1, -1]}


@pytest.mark.slow
def test_dropout_is_no_lack_of_fit_unless_the_model_ignores_it():
    X, y = visits(400, 1)
    options = {"statistic": "mean", "bins": 4, "n_simulations": 19, "alpha": 0.1}
    assert not sides(plot_simulated_marker(joint().fit(X, y), X, y, **options)).any()
    assert sides(plot_simulated_marker(joint("1").fit(X, y), X, y, **options))[-1] == -1


def test_censoring_beyond_an_event_follows_the_reverse_kaplan_meier():
    lifelines = pytest.importorskip("lifelines")
    _, y = rows(150, 2)
    follow_up = follow_up_of(np.zeros(len(y)), y["time"], y["event"])
    rng = np.random.RandomState(0)
    ends = np.array([Continuation.draw(follow_up, np.zeros(len(y)), rng).end for _ in range(200)])
    assert (ends[:, ~y["event"]] == y["time"][~y["event"]]).all()
    peer = lifelines.KaplanMeierFitter().fit(y["time"], ~y["event"])
    early = y["event"] & (y["time"] < 1)
    for time in (1.2, 2.0, 2.8):
        expected = peer.predict(time) / peer.predict(y["time"][early]).to_numpy()
        assert np.mean(ends[:, early] > time) == pytest.approx(expected.mean(), abs=0.015)


def test_visits_are_taken_over_within_the_group():
    follow_up = follow_up_of(np.zeros(3), np.array([1.5, 4.0, 9.0]), np.array([True, False, False]))
    drawn = Continuation.draw(follow_up, np.array([0, 0, 1]), np.random.RandomState(0))
    assert drawn.end.tolist() == [4, 4, 9]
    visit, taker = drawn.visits(np.array([0, 0, 1, 1, 1, 2]), np.array([0, 1, 0, 2, 3, 5]))
    assert (visit.tolist(), taker.tolist()) == ([3, 4], [0, 0])


def test_late_entry_into_a_joint_model_keeps_only_survivors():
    X, y = visits(300, 3, late=True)
    X = X.assign(id="p" + X.id.astype(str))
    options = {"statistic": "mean", "bins": [0, 0.5], "n_simulations": 5, "alpha": 0.4}
    model = joint().fit(X, y)
    late = y["entry"] > 0.7
    ax = plot_simulated_marker(model, X[late], y[late], **options)
    # The population's mean at time 0 is 0, and that of those who survive to entry well below.
    assert ax.collections[0].get_segments()[0][:, 1].mean() < -0.1
    with pytest.raises(ValueError, match=r'Delayed entry.*truncation="conditional"'):
        plot_simulated_survival(joint().set_params(truncation="conditional").fit(X, y), X, y)


def test_each_estimator_has_its_checks(case, fitted, clean):
    y = case.target(clean)
    if case.name in ("hazard", "frailty", "joint", "multi"):
        axes = plot_simulated_survival(fitted, clean, y, by="flag", n_simulations=3, alpha=0.5)
        assert [ax.get_title() for ax in axes] == ["flag = 0", "flag = 1"]
        assert ("first episodes" in axes[0].get_ylabel()) == (case.name == "frailty")
    if case.name in ("joint", "iou", "log_gamma"):
        ax = plot_simulated_marker(fitted, clean, y, time="time", bins=[0, 1, 9], **FEW)
        medians = clean.marker.groupby(clean.time > 1).median()
        assert_allclose(ax.lines[1].get_ydata(), medians)
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "marker")
    if case.name != "frailty":  # which has no quantile residuals
        residuals = np.ravel(fitted.residuals(clean, y, kind="quantile", random_state=0))
        assert_array_equal(plot_qq(fitted, clean, y).lines[0].get_ydata(), np.sort(residuals))


def test_the_qq_envelope_is_that_of_sorted_normal_samples(gbsg):
    X, y = gbsg[:40], Surv(gbsg.years, gbsg.status)[:40]
    ax = plot_qq(GeneralHazard("age", baseline="weibull").fit(X, y), X, y, alpha=0.1)
    corners = pd.DataFrame(ax.collections[0].get_paths()[0].vertices)
    samples = np.sort(np.random.default_rng(0).normal(size=(20_000, 40)))
    expected = np.quantile(samples, [0.05, 0.95], axis=0).T
    assert_allclose(corners.groupby(0)[1].agg(["min", "max"]), expected, atol=0.03)


def test_simulated_values_stop_at_the_limit_of_detection(clean):
    limit = clean.marker.quantile(0.3)
    data = clean.assign(marker=clean.marker.clip(lower=limit), side=-1 * (clean.marker < limit))
    model = MultiOutcomeModel([Outcome("Censored(marker, side) ~ time")]).fit(data)
    ax = plot_simulated_marker(model, data, time="time", statistic=[0.1], bins=2, **FEW)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(limit)
    data.loc[data.side.idxmin(), "marker"] -= 1
    with pytest.raises(ValueError, match="limits of detection of 'marker' differ"):
        plot_simulated_marker(model, data, time="time")


def test_what_cannot_be_mimicked_is_refused(cgd, gbsg, pbc, pbc_joint):
    y = Surv(cgd.tstop, cgd.status, entry=cgd.tstart)
    counting = MultilevelFrailtyAR1("treated + (1 | id)").fit(cgd, y)
    with pytest.raises(ValueError, match="each subject's first row"):
        plot_simulated_survival(counting, cgd, y)
    y = Surv(gbsg.years, gbsg.status, lower=gbsg.years / 2)
    model = GeneralHazard("age", baseline="weibull").fit(gbsg, y)
    with pytest.raises(ValueError, match="intervals"):
        plot_simulated_survival(model, gbsg, y)
    with pytest.raises(ValueError, match="has no marker"):
        plot_simulated_marker(model, gbsg, y)
    y = Surv(pbc.years, pbc.died)
    for options, message in [
        ({"by": "hepato"}, "varies within"),
        ({"by": "age"}, "qcut"),
        ({"n_simulations": 20}, "at least 39"),
        ({"statistic": "mode"}, '"mean" or shares'),
        ({"bins": [3, 1]}, "rising edges"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot_simulated_marker(pbc_joint, pbc, y, **options)


def test_rows_without_a_group_are_reported(clean):
    model = LMEIOU("time + (1 | id)", time="time", process=None).fit(clean, clean.marker)
    data = clean.assign(flag=clean.flag.mask(clean.index < 3))
    with pytest.warns(UserWarning, match=r"3 row\(s\) have no value of 'flag'"):
        plot_simulated_marker(model, data, clean.marker, by="flag", **FEW)
