"""What is predicted is what is judged: the same rows, times and cause."""

import numpy as np
import pandas as pd
import pytest

from mixedsurv import (
    LMEIOU,
    GeneralHazard,
    JointLongSurv,
    MultiOutcomeModel,
    Outcome,
    Surv,
    likelihood_ratio_test,
    metrics,
    plotting,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def patients(pbc):
    first = pbc.drop_duplicates("id").reset_index(drop=True)
    return first.assign(code=np.where(first.died == 1, 2, (first.id % 3 == 0).astype(int)))


def weibulls(*left_sides):
    return MultiOutcomeModel(
        [
            Outcome(f"{left} ~ log_bili", "weibull", name=f"c{k}")
            for k, left in enumerate(left_sides)
        ]
    )


def test_a_cause_among_two_time_columns_needs_the_outcomes(patients):
    X = patients.assign(again=patients.years)
    shared = weibulls("Surv(years, code == 1)", "Surv(years, code == 2)").fit(X)
    apart = weibulls("Surv(years, code == 1)", "Surv(again, code == 2)").fit(X)
    with pytest.raises(ValueError, match="outcome='c0'"):
        apart.predict_cumulative_incidence(X[:2], [5], cause="c0")
    with pytest.raises(ValueError, match="outcome='c0'"):
        metrics.brier_scorer(5, cause="c0")(apart, X)
    found = apart.predict_cumulative_incidence(X[:2], [5], cause="c0", outcome=["c0", "c1"])
    np.testing.assert_allclose(found, shared.predict_cumulative_incidence(X[:2], [5], cause="c0"))


@pytest.mark.parametrize(
    ("computed", "plain", "horizon"),
    [
        ("Surv(in_days / 365.25, one_two == 2)", "Surv(years, died)", 5),
        ("Surv(years, one_two - 1)", "Surv(years, died)", 5),
        ("Surv(age + in_days / 365.25, died, entry=age)", "Surv(exit, died, entry=age)", 60),
    ],
)
def test_a_computed_left_side_acts_as_its_column(patients, computed, plain, horizon):
    X = patients.assign(
        in_days=patients.years * 365.25,
        one_two=patients.died + 1,
        exit=patients.age + patients.years,
    )
    ignored = Surv(X.years[::-1].to_numpy(), X.died)

    def results(left):
        model = weibulls(left).fit(X)
        return np.r_[
            model.score(X),
            metrics.concordance_scorer()(model, X),
            metrics.brier_scorer(horizon)(model, X, ignored),
            model.residuals(X),
            model.predict(X[["log_bili"]]),
            model.predict_survival_function(X[:3], [horizon]).iloc[:, 0],
        ]

    np.testing.assert_allclose(results(computed), results(plain), atol=1e-6)


def test_predictions_are_matched_to_horizons_by_their_labels(patients):
    y = Surv(patients.years, patients.died)
    model = GeneralHazard("age", baseline="weibull").fit(patients, y)
    risk = model.predict_cumulative_incidence(patients, [2, 8])
    right = metrics.brier_score(y, risk.to_numpy(), [2, 8])
    np.testing.assert_array_equal(metrics.brier_score(y, risk, [8, 2]), right[::-1])
    assert metrics.brier_score(y, risk, 8) == right[1]
    for measure in (metrics.brier_score, metrics.calibration_error):
        with pytest.raises(ValueError, match="are for the times 2"):
            measure(y, risk[[2]], 8)
    assert metrics.concordance_index(y, risk[[2]]) == metrics.concordance_index(y, risk[2])


def test_indexes_in_different_orders_warn(small_pbc):
    data = small_pbc.reset_index(drop=True)
    X = data.sample(frac=1, random_state=0)
    model = LMEIOU("year + (1 | id)", process=None)
    right = model.fit(X, X.log_bili).log_likelihood_
    with pytest.warns(UserWarning, match="X and y hold the same labels"):
        model.log_likelihood(X, data.log_bili)
    with pytest.warns(UserWarning, match="X and y hold the same labels"):
        model.fit(X, data.log_bili)
    with pytest.warns(UserWarning, match="event and time hold the same labels"):
        Surv(X.years, data.died)
    reset = X.log_bili.reset_index(drop=True)
    assert model.fit(X, reset, pd.Series(np.ones(len(X)))).log_likelihood_ == pytest.approx(right)


def test_models_that_are_not_nested_warn(patients):
    y = Surv(patients.years, patients.died)
    null, other, larger = (
        GeneralHazard(formula, baseline="weibull").fit(patients, y)
        for formula in ("age", "log_bili + I(log_bili ** 2)", "age + log_bili")
    )
    with pytest.warns(UserWarning, match="null reads 'age'") as caught:
        likelihood_ratio_test(null, other)
    assert caught[0].filename == __file__
    assert likelihood_ratio_test(null, larger).df == 1


@pytest.fixture(scope="module")
def competing(small_pbc):
    y = Surv(small_pbc.years, small_pbc.died * (1 + small_pbc.id % 2))
    model = JointLongSurv(
        "log_bili ~ year + (1 | id)", survival="value(log_bili)", time="year", baseline="weibull"
    )
    return model.fit(small_pbc, y), small_pbc, y


@pytest.mark.parametrize(
    "make",
    [
        lambda **which: metrics.brier_scorer(5, **which),
        lambda **which: metrics.auc_scorer(5, **which),
        lambda **which: metrics.calibration_scorer(5, n_bins=2, **which),
        lambda **which: metrics.integrated_brier_scorer([3, 5], **which),
        lambda **which: metrics.concordance_scorer(horizon=5, **which),
    ],
)
def test_a_joint_models_outcome_is_judged_as_its_cause(competing, make):
    assert make(outcome=2)(*competing) == make(cause=2)(*competing) != make()(*competing)


def test_plots_of_a_joint_model_take_an_outcome(competing):
    figure = pytest.importorskip("matplotlib.figure").Figure
    model, X, y = competing

    def drawn(**which):
        ax = plotting.plot_calibration(model, X, y, 5, n_bins=2, ax=figure().subplots(), **which)
        return ax.lines[0].get_xydata()

    np.testing.assert_array_equal(drawn(outcome=2), drawn(cause=2))
    left, _ = plotting.plot_dynamic_prediction(
        model, X[X.id == 2], outcome="log_bili", n_draws=20, ax=figure().subplots(1, 2)
    )
    assert left.get_ylabel() == "log_bili"
    ax = plotting.plot_residuals(model, X, y, outcome="log_bili", ax=figure().subplots())
    assert ax.get_xlabel() == "year"
    ax = plotting.plot_forest(model, outcome=2, ax=figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["value(log_bili)"]
