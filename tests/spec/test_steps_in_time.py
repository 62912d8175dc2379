"""Effects that step or bend in time equal the same model on rows split there."""

import numpy as np
import pandas as pd
import pytest

from mixedsurv import GeneralHazard, JointLongSurv, MultilevelFrailtyAR1, Surv
from mixedsurv._integrate.breaks import find_breaks

BASELINES = "exponential weibull gompertz royston_parmar piecewise spline lognormal loglogistic"


def split(data, at):
    early = data.assign(start=0.0, stop=np.minimum(data.years, at), late=0)
    early["status"] = data.status * (data.years <= at)
    late = data.assign(start=at, stop=data.years, late=1)[data.years > at]
    rows = pd.concat([early, late])
    return rows, Surv(rows.stop, rows.status, entry=rows.start)


@pytest.mark.parametrize("baseline", BASELINES.split())
def test_a_step_equals_split_rows(gbsg, baseline):
    model = GeneralHazard("hormon + hormon:I(t > 2)", time="t", baseline=baseline)
    model.fit(gbsg, Surv(gbsg.years, gbsg.status))
    on_rows = GeneralHazard("hormon + hormon:late", baseline=baseline).fit(*split(gbsg, 2.0))
    np.testing.assert_allclose(model.coef_, on_rows.coef_, atol=1e-3)
    assert model.log_likelihood_ == pytest.approx(on_rows.log_likelihood_, abs=5e-3)

    treated = gbsg[:1].assign(hormon=1)
    before = on_rows.predict_survival_function(treated.assign(late=0), [2]).iloc[0, 0]
    after = on_rows.predict_survival_function(treated.assign(late=1), [5], landmark=2).iloc[0, 0]
    found = model.predict_survival_function(treated, [5]).iloc[0, 0]
    assert found == pytest.approx(before * after, abs=5e-4)
    if baseline == "royston_parmar":
        np.testing.assert_allclose(model.coef_, [-0.303, -0.126], atol=2e-3)


@pytest.mark.parametrize("baseline", ["weibull", "royston_parmar"])
def test_each_row_may_step_at_its_time_of(gbsg, baseline):
    data = gbsg.assign(switch=np.random.default_rng(0).uniform(0.2, 4, len(gbsg)))
    model = GeneralHazard("I(t > switch)", time="t", baseline=baseline)
    model.fit(data, Surv(data.years, data.status))
    on_rows = GeneralHazard("late", baseline=baseline).fit(*split(data, data.switch))
    assert model.coef_.iloc[0] == pytest.approx(on_rows.coef_.iloc[0], abs=1e-4)


def test_a_kink_with_events_on_it_equals_split_rows(gbsg):
    data = gbsg.assign(years=np.ceil(4 * gbsg.years) / 4)
    for baseline in ("weibull", "royston_parmar"):
        kinked = GeneralHazard("hormon:pmax(t - 2, 0)", time="t", baseline=baseline)
        on_rows = GeneralHazard("hormon:late:I(t - 2)", time="t", baseline=baseline)
        assert kinked.fit(data, Surv(data.years, data.status)).log_likelihood_ == pytest.approx(
            on_rows.fit(*split(data, 2.0)).log_likelihood_, abs=5e-3
        )


@pytest.mark.parametrize("link", ["value", "slope", "area"])
def test_a_markers_break_is_integrated_exactly(small_pbc, link):
    def fit(n_time_points):
        return JointLongSurv(
            "log_bili ~ year + I(year > 1) + pmax(year - 3, 0) + (1 + year | id)",
            survival=f"{link}(log_bili)",
            time="year",
            n_time_points=n_time_points,
        ).fit(small_pbc, Surv(small_pbc.years, small_pbc.died))

    assert fit(12).log_likelihood_ == pytest.approx(fit(31).log_likelihood_, abs=1e-4)


def test_breaks_are_found_exactly_and_only_where_they_are():
    def function(_, t):
        window = (t > 3) & (t <= 3.4)
        return np.column_stack([np.log(t) + window, np.abs(t - 7.25) * np.sqrt(t), t > 7.251])

    _, found = find_breaks(function, np.zeros(1, int), np.array([1e-6]), np.array([10.0]), 64)
    np.testing.assert_allclose(found, [3, 3.4, 7.25, 7.251], rtol=1e-9)


@pytest.mark.parametrize("baseline", ["weibull", "royston_parmar", "gompertz"])
def test_strata_with_their_own_coefficients_equal_separate_fits(gbsg, baseline):
    gbsg = gbsg.assign(meno=1 * (gbsg.age > 50))
    knots = [1.5, 3.0] if baseline == "royston_parmar" else None
    y = Surv(gbsg.years, gbsg.status)
    model = GeneralHazard("strata(meno) + hormon:C(meno)", baseline=baseline, knots=knots).fit(
        gbsg, y
    )
    parts = [
        GeneralHazard("hormon", baseline=baseline, knots=knots).fit(gbsg[rows], y[rows])
        for rows in (gbsg.meno == 0, gbsg.meno == 1)
    ]
    # The outer knots of a spline are those of all strata together.
    tolerance = 0.01 if knots else 1e-4
    np.testing.assert_allclose(model.coef_, [part.coef_.iloc[0] for part in parts], atol=tolerance)
    row = gbsg[gbsg.meno == 1][:1]
    np.testing.assert_allclose(
        model.predict_survival_function(row, [2, 5]),
        parts[1].predict_survival_function(row, [2, 5]),
        atol=tolerance,
    )


def test_strata_in_a_cox_formula_equal_the_argument(gbsg):
    y = Surv(gbsg.years, gbsg.status)
    typed = MultilevelFrailtyAR1("ns(age, 3) + factor(hormon) + strata(grade)").fit(gbsg, y)
    argued = MultilevelFrailtyAR1("rcs(age, 3) + hormon", strata="grade").fit(gbsg, y)
    assert typed.log_likelihood_ == pytest.approx(argued.log_likelihood_)
