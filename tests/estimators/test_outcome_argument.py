"""``outcome=`` picks what the released spellings pick: `cause`, `marker`, or a column."""

import inspect

import numpy as np
import pytest
from six_models import SIX

from mixedsurv import JointLongSurv, LogGammaBivariateLME, MultiOutcomeModel, Outcome, Surv
from mixedsurv.datasets import make_log_gamma

TIMES = [6.0, 8.0]


def assert_equal(found, expected):
    np.testing.assert_array_equal(np.asarray(found), np.asarray(expected))


@pytest.fixture(scope="module")
def visits(pbc):
    return pbc[(pbc.id > 100) & (pbc.id <= 200) & (pbc.year < 2)]


@pytest.fixture(scope="module")
def joint(visits):
    model = JointLongSurv(
        ["log_bili ~ year + (1 | id)", "albumin ~ year + (1 | id)"],
        survival="value(log_bili)",
        time="year",
        baseline="exponential",
    )
    return model.fit(visits, Surv(visits.years, visits.status))


OF_A_CAUSE = {
    "predict": lambda model, X, **which: model.predict(X, **which),
    "incidence": lambda model, X, **which: model.predict_cumulative_incidence(
        X, TIMES, landmark=2, **which
    ),
    "bands": lambda model, X, **which: model.predict_with_bands(
        X[:1],
        TIMES[:1],
        quantity="cumulative_incidence",
        landmark=2,
        n_draws=20,
        random_state=0,
        **which,
    ),
    "residuals": lambda model, X, **which: model.residuals(X, Surv(X.years, X.status), **which),
}
OF_A_MARKER = {
    "forecast": lambda model, X, **which: model.forecast(X, TIMES, landmark=2, **which),
    "residuals": lambda model, X, **which: model.residuals(
        X, Surv(X.years, X.status), kind="pearson", **which
    ),
}


@pytest.mark.parametrize("method", OF_A_CAUSE)
def test_a_joint_models_cause(joint, visits, method):
    call, X = OF_A_CAUSE[method], visits[visits.id <= 106]
    part = [name for name in joint.params_.index.unique("part") if name.startswith("survival")][1]
    expected = call(joint, X, cause=2)
    assert_equal(call(joint, X, outcome=2), expected)
    assert_equal(call(joint, X, outcome=part), expected)
    assert not np.allclose(call(joint, X, outcome=1), expected)
    with pytest.raises(ValueError, match="outcome"):
        call(joint, X, cause=2, outcome=1)


@pytest.mark.parametrize("method", OF_A_MARKER)
def test_a_joint_models_marker(joint, visits, method):
    call, X = OF_A_MARKER[method], visits[visits.id <= 106]
    expected = call(joint, X, marker="albumin")
    assert_equal(call(joint, X, outcome="albumin"), expected)
    assert not np.allclose(call(joint, X), expected)
    with pytest.raises(ValueError, match="outcome"):
        call(joint, X, marker="albumin", outcome="log_bili")


def test_a_column_of_two_responses():
    X, y = make_log_gamma(60, kappa=1.0, random_state=1)
    model = LogGammaBivariateLME("time + (1 | id)", kappa=1.0).fit(X, y)
    for column, name in enumerate(y.columns):
        predicted = model.predict(X, outcome=name)
        assert_equal(predicted, model.predict(X)[:, column])
        assert_equal(model.residuals(X, y, outcome=name), model.residuals(X, y)[:, column])
        np.testing.assert_allclose(model.forecast(X[:6], outcome=name)["mean"], predicted[:6])
    with pytest.raises(ValueError, match="outcome"):
        model.predict(X, outcome="pressure")


@pytest.mark.parametrize("name", ["response", "marker"])
def test_the_only_response(clean, fit_once, name):
    model, y = fit_once(SIX[3]), clean.marker
    assert_equal(model.predict(clean, outcome=name), model.predict(clean))
    assert_equal(model.residuals(clean, y, outcome=name), model.residuals(clean, y))
    assert_equal(model.forecast(clean[:6], outcome=name), model.forecast(clean[:6]))
    with pytest.raises(ValueError, match="outcome"):
        model.predict(clean, outcome="pressure")


def test_one_of_several_survival_outcomes(pbc):
    X = pbc.drop_duplicates("id")
    death = Outcome("Surv(years, status == 2) ~ age", "weibull", name="death")
    transplant = Outcome("Surv(years, status == 1) ~ age", "weibull", name="transplant")
    both = MultiOutcomeModel([transplant, death]).fit(X)
    alone = MultiOutcomeModel([death]).fit(X)
    for method, arguments in {
        "predict": (),
        "residuals": (),
        "predict_survival_function": (TIMES,),
        "predict_hazard_function": (TIMES,),
        "predict_cumulative_hazard_function": (TIMES,),
        "predict_restricted_mean": (TIMES,),
        "predict_quantile": (0.2,),
    }.items():
        found = getattr(both, method)(X[:5], *arguments, outcome="death")
        np.testing.assert_allclose(found, getattr(alone, method)(X[:5], *arguments), atol=1e-3)


def test_a_method_with_a_released_spelling_also_takes_outcome():
    for cls in (JointLongSurv, LogGammaBivariateLME, MultiOutcomeModel):
        for name, method in inspect.getmembers(cls, inspect.isfunction):
            arguments = set(inspect.signature(method).parameters)
            if not name.startswith("_") and arguments & {"cause", "marker"}:
                assert arguments & {"outcome", "given"}, f"{cls.__name__}.{name}"


def test_a_marker_is_no_outcome_for_a_risk_score(joint, visits):
    with pytest.raises(ValueError, match=r"is a marker.*forecast"):
        joint.predict(visits, outcome="albumin")
