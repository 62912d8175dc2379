"""Rows that could vanish, and times that could mean something else."""

import numpy as np
import pandas as pd
import pytest

from mixedsurv import (
    LMEIOU,
    GeneralHazard,
    JointLongSurv,
    LogGammaBivariateLME,
    MultilevelFrailtyAR1,
    MultiOutcomeModel,
    Outcome,
    Surv,
)
from mixedsurv.metrics import concordance_index


def joint(longitudinal="log_bili ~ year + (1 + year | id)", **options):
    return JointLongSurv(longitudinal, survival="trt + value(log_bili)", time="year", **options)


def rows_fact(model):
    return next(line for line in model.report().splitlines() if line.startswith("Rows"))


@pytest.fixture(scope="module")
def first(pbc):
    return pbc.groupby("id", as_index=False).first()


FITS_OF_A_TIME = {
    "hazard": lambda X, **options: GeneralHazard("age", **options).fit(X, Surv(X.years, X.died)),
    "cox": lambda X, **options: MultilevelFrailtyAR1("age", **options).fit(
        X, Surv(X.years, X.died)
    ),
    "multi": lambda X, **options: MultiOutcomeModel(
        [Outcome("Surv(years, died) ~ age", "weibull")], **options
    ).fit(X),
}


@pytest.mark.parametrize("fit", FITS_OF_A_TIME.values(), ids=FITS_OF_A_TIME)
def test_survivors_without_a_time_do_not_vanish(first, fit):
    survivors_lost = first.assign(years=first.years.where(first.died == 1))
    with pytest.raises(ValueError, match="no time in 172 row"):
        fit(survivors_lost)
    with pytest.warns(UserWarning, match="no time in 172 row"):
        fit(survivors_lost, missing="drop")

    one_lost = first.assign(years=first.years.mask(first.id == 2))
    with pytest.warns(UserWarning, match=r"no time in 1 row\(s\) \(1,"):
        fit(one_lost)
    assert "311 (1 left out: without a " in rows_fact(fit(one_lost, missing="drop"))


@pytest.mark.parametrize("fit", FITS_OF_A_TIME.values(), ids=FITS_OF_A_TIME)
def test_survivors_with_a_time_of_zero_are_pointed_out(first, fit):
    filled_in = first.assign(years=first.years.where(first.died == 1, 0.0))
    with pytest.warns(UserWarning, match="time of 0 in 172 of its 172 censored records"):
        fit(filled_in)


def test_survivors_without_an_event_code_do_not_vanish(first):
    with pytest.warns(UserWarning, match="a time but no event code in 172"):
        FITS_OF_A_TIME["multi"](first.assign(died=first.died.where(first.died == 1)))


def test_the_report_accounts_for_every_row(case, clean):
    data = clean.assign(x=clean.x.mask(clean.id == 3)).reindex(range(len(clean) + 2))
    model = case.fit(data, np.where(data.id == 5, 0.0, 1.0), missing="drop")
    dropped, weightless = (clean.id == 3).sum(), (clean.id == 5).sum()
    assert rows_fact(model).endswith(
        f" {len(clean) - dropped - weightless} ({dropped} dropped for missing values; "
        f"2 left out: empty; {weightless} left out: of weight 0)"
    )


def test_the_report_counts_rows_that_only_one_outcome_drops(small_pbc):
    data = small_pbc.assign(age=small_pbc.age.mask(small_pbc.id == 2))
    formulas = {"log_bili": "age + (1 | id)", "albumin": "1 + (1 | id)"}
    model = LogGammaBivariateLME(formulas, missing="drop").fit(data, data[list(formulas)])
    assert "9 of the used ones dropped from log_bili" in rows_fact(model)


@pytest.mark.parametrize("end", [np.nan, np.inf])
@pytest.mark.parametrize("flagged", [False, True])
def test_an_interval_without_an_upper_end_is_censored_at_its_lower_one(end, flagged):
    rng = np.random.default_rng(1)
    x = rng.integers(0, 2, 600)
    t = 3 * rng.weibull(1.5, 600) * np.exp(-0.5 * x)
    upper, lower = np.where(t > 3, end, np.floor(t) + 1), np.minimum(np.floor(t), 3)
    event = (t <= 3) | flagged
    X = pd.DataFrame({"x": x, "upper": upper, "lower": lower, "event": event})
    model = GeneralHazard("x", baseline="weibull").fit(X, Surv(upper, event, lower=lower))
    multi = MultiOutcomeModel([Outcome("Surv(upper, event, lower=lower) ~ x", "weibull")]).fit(X)
    assert model.coef_["x"] == pytest.approx(0.6862, abs=1e-4)  # R's survreg
    assert multi.coef_.iloc[0] == pytest.approx(0.6862, abs=1e-4)


def test_times_that_differ_by_rounding_are_tied():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.integers(0, 2, 400)})
    t, event = np.ceil(rng.exponential(4 * np.exp(-0.7 * X.x))) / 10, rng.random(400) < 0.7
    start = np.round(rng.uniform(20, 80, 400), 1)
    exact, noisy = Surv(t, event), Surv(np.round(start + t, 1) - start, event)
    assert len(np.unique(noisy["time"])) > len(np.unique(t))

    cox = MultilevelFrailtyAR1("x").fit(X, noisy)
    assert cox.coef_["x"] == pytest.approx(0.6033, abs=1e-4)  # R's coxph
    pd.testing.assert_frame_equal(
        cox.predict_survival_function(X, [0.1, 0.3]),
        MultilevelFrailtyAR1("x").fit(X, exact).predict_survival_function(X, [0.1, 0.3]),
    )
    assert concordance_index(noisy, X.x) == concordance_index(exact, X.x)
    piecewise = GeneralHazard("x", baseline="piecewise", knots=[0.1, 0.3])
    assert piecewise.fit(X, noisy).log_likelihood_ == pytest.approx(
        piecewise.fit(X, exact).log_likelihood_
    )


def test_really_short_times_and_intervals_stay_apart():
    X = pd.DataFrame({"x": [0, 1, 0, 1, 1, 0]})
    y = Surv([1e-12, 2e-12, 1, 2, 2 + 1e-9, 3], [1] * 6, entry=[0, 0, 0, 0, 2, 0])
    assert len(MultilevelFrailtyAR1("x").fit(X, y).baseline_cumulative_hazard()) == 6


@pytest.mark.parametrize("seed", [1, 6, 18])
def test_a_spline_on_the_age_scale_is_no_worse_than_its_weibull(seed):
    rng = np.random.default_rng(seed)
    x, entry = rng.integers(0, 2, 1000), rng.uniform(40, 75, 1000)
    t = 82 * ((entry / 82) ** 7 + rng.exponential(size=1000) * np.exp(-0.4 * x)) ** (1 / 7)
    X, y = pd.DataFrame({"x": x}), Surv(np.minimum(t, entry + 10), t < entry + 10, entry=entry)
    weibull = GeneralHazard("x", baseline="weibull").fit(X, y).log_likelihood_
    for baseline in ("royston_parmar", "spline", "gengamma"):
        assert GeneralHazard("x", baseline=baseline).fit(X, y).log_likelihood_ >= weibull


DISGUISES = {
    "month": lambda X: 12 * X.year,
    "rounded_month": lambda X: (12 * X.year).round(),
    "year2": lambda X: X.year**2,
    "age_now": lambda X: (X.age + X.year).round(1),
    "treated_years": lambda X: X.trt * X.year,
}


@pytest.mark.parametrize("name", DISGUISES)
def test_time_under_another_name_is_named(small_pbc, name):
    X = small_pbc.assign(**{name: DISGUISES[name]})
    with pytest.warns(UserWarning, match=f"'{name}' of 'log_bili' is a function of the time"):
        joint(f"log_bili ~ {name} + (1 | id)").fit(X, Surv(X.years, X.died))


def test_an_honest_changing_covariate_raises_no_alarm(small_pbc):
    model = joint("log_bili ~ year + albumin + hepato + (1 | id)", missing="drop")
    assert model.fit(small_pbc, Surv(small_pbc.years, small_pbc.died)).converged_


@pytest.mark.parametrize("factor", [12, 365.25])
def test_visits_and_survival_in_different_units_are_named(small_pbc, factor):
    X = small_pbc
    with pytest.warns(UserWarning, match="same unit"):
        joint().fit(X, Surv(X.years * factor, X.died))
    outcomes = [
        Outcome("log_bili ~ year + (1 | id)", time="year"),
        Outcome("Surv(years, died) ~ value(log_bili)", "weibull"),
    ]
    with pytest.warns(UserWarning, match="same unit"):
        MultiOutcomeModel(outcomes).fit(
            X.assign(year=X.year * factor, died=X.died.where(X.year == 0))
        )


def test_gap_times_linked_to_a_marker_are_named():
    rng, rows = np.random.default_rng(0), []
    for i in range(60):
        level, slope, start = rng.normal(0, 0.5), rng.normal(0.15, 0.1), 0
        rows += [{"id": i, "t": t, "m": level + slope * t + rng.normal(0, 0.2)} for t in range(6)]
        while start < 5:
            stop = start + rng.exponential(2 * np.exp(-level))
            rows.append({"id": i, "start": start, "stop": min(stop, 5), "event": int(stop < 5)})
            start = stop
    X = pd.DataFrame(rows).assign(gap=lambda X: X.stop - X.start)
    marker = Outcome("m ~ t + (1 + t | id)", time="t")
    with pytest.warns(UserWarning, match="gap times"):
        MultiOutcomeModel([marker, Outcome("Surv(gap, event) ~ value(m)", "weibull")]).fit(X)
    on_the_clock = Outcome("Surv(stop, event, entry=start) ~ value(m)", "weibull")
    assert MultiOutcomeModel([marker, on_the_clock]).fit(X).converged_


def test_duplicated_rows_are_named(case, clean):
    data = pd.concat([clean, clean.sample(15, random_state=0)])
    if case.name == "frailty":
        with pytest.raises(ValueError, match="duplicated"):
            case.fit(data)
        return
    # A process would explain exact repeats with no error at all, and the search for that is long.
    settings = {"process": None} if case.name == "iou" else {}
    with pytest.warns(UserWarning, match=r"15 row\(s\) are identical"):
        case.fit(data, **settings)


def test_rows_that_agree_by_chance_raise_no_alarm():
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(40), 12)
    X = pd.DataFrame({"id": subject, "year": np.tile(np.repeat(np.arange(6), 2), 40)})
    level = rng.normal(size=40)[subject]
    replicates = (level + 0.2 * X.year + rng.normal(0, 0.3, len(X))).round(1)
    assert X.assign(y=replicates).duplicated().sum() > 10
    assert LMEIOU("year + (1 | id)", time="year").fit(X, replicates).converged_
    binary = X.assign(y=rng.random(len(X)) < 1 / (1 + np.exp(-level)))
    assert MultiOutcomeModel([Outcome("y ~ year + (1 | id)", "bernoulli")]).fit(binary).converged_


@pytest.mark.filterwarnings("error::UserWarning")
def test_paired_eyes_raise_no_alarm():
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(80), 2)
    frailty = rng.normal(size=80)[patient]
    onset = rng.exponential(4 * np.exp(-frailty))
    last_visit = rng.uniform(1, 5, size=80)[patient]
    X = pd.DataFrame({"id": patient, "age": rng.normal(60, 8, size=80)[patient]})
    X["years"] = np.minimum(onset, last_visit)
    X["blind"] = onset < last_visit
    assert X.duplicated().sum() > 10  # both eyes are censored at the same visit
    model = GeneralHazard("age + (1 | id)", baseline="weibull")
    assert model.fit(X, Surv(X.years, X.blind)).converged_


@pytest.mark.filterwarnings("error::UserWarning")
def test_one_duplicated_row_raises_no_alarm(clean):
    X = pd.concat([clean, clean.iloc[[7]]])
    model = LMEIOU("time + (1 | id)", time="time", process=None)
    assert model.fit(X, X.marker).converged_
