"""Left sides that are code or labels, against the same responses as numeric columns."""

import numpy as np
import pandas as pd
import pytest

from mixedsurv import JointLongSurv, MultiOutcomeModel, Outcome, Surv


def joint(longitudinal, survival):
    return JointLongSurv(f"{longitudinal} + (1 + year | id)", survival=survival, time="year")


def single(formula, X, family="gaussian"):
    return MultiOutcomeModel([Outcome(formula, family)]).fit(X)


def test_a_transformed_marker(pbc, pbc_joint):
    y = Surv(pbc.years, pbc.died)
    model = joint("log(bili) ~ year", "trt + value(log( bili ))").fit(pbc, y)
    assert model.coef_["value(log(bili))"] == pytest.approx(1.2404, abs=2e-3)
    patient = pbc[pbc.id == 2]
    np.testing.assert_allclose(
        model.forecast(patient, [10, 11]), pbc_joint.forecast(patient, [10, 11]), atol=1e-4
    )
    np.testing.assert_allclose(model.residuals(pbc, y), pbc_joint.residuals(pbc, y), atol=1e-4)


def test_a_mean_inside_a_markers_term(pbc):
    model = joint("log_bili ~ I(year - year.mean())", "trt + value(log_bili)")
    model.fit(pbc, Surv(pbc.years, pbc.died))
    assert model.coef_["value(log_bili)"] == pytest.approx(1.2404, abs=2e-3)


@pytest.mark.parametrize(
    ("response", "function"),
    [
        ("log(bili)", np.log),
        ("I(1 - log10(2 * bili + 1) / 3)", lambda y: 1 - np.log10(2 * y + 1) / 3),
    ],
)
def test_a_transformed_response_is_simulated_into_its_column(small_pbc, response, function):
    X = small_pbc[["id", "year"]].assign(bili=small_pbc.bili.where(small_pbc.year < 8))
    computed = X[["id", "year"]].assign(y=function(X.bili))
    model, reference = single(f"{response} ~ . + (1 | id)", X), single("y ~ . + (1 | id)", computed)
    np.testing.assert_allclose(model.params_, reference.params_)
    drawn = model.simulate(X, random_state=0)
    assert list(drawn) == list(X)
    np.testing.assert_allclose(function(drawn.bili), reference.simulate(computed, random_state=0).y)


def test_a_response_that_cannot_be_undone_is_not_simulated(small_pbc):
    with pytest.raises(ValueError, match="cannot be turned back"):
        single("sqrt(bili) ~ year", small_pbc).simulate(small_pbc)


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ("scale(bili)", "other rows"),
        ("I(bili - mean(bili))", "other rows"),
        ("bili.rank()", "other rows"),
        ("log(year)", "not finite where year is 0"),
        ("log(bilirubin)", "'bilirubin' is not in X"),
    ],
)
def test_bad_responses(small_pbc, response, message):
    with pytest.raises(ValueError, match=message):
        single(f"{response} ~ trt", small_pbc)


def test_code_inside_surv(gbsg):
    X = gbsg.assign(months=12 * gbsg.years, alive=1 - gbsg.status)
    typed = single("Surv(months / 12, alive != 1) ~ age", X, "weibull")
    plain = single("Surv(years, status) ~ age", X, "weibull")
    np.testing.assert_allclose(typed.params_, plain.params_, rtol=1e-6)


@pytest.mark.parametrize("response", ["cbind(k, n - k)", "cbind(k, rest)"])
def test_cbind_is_a_binomial(gbsg, response):
    X = gbsg.assign(k=gbsg.grade, n=4 + gbsg.hormon, rest=4 + gbsg.hormon - gbsg.grade)
    np.testing.assert_allclose(
        single(f"{response} ~ age", X, "binomial").params_,
        single("Binomial(k, n) ~ age", X, "binomial").params_,
    )


@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        (["N", "Y"], object),
        (["no", "Yes"], "string"),
        (["false", "TRUE"], object),
        (["absent", "present"], object),
        (["no", "yes"], pd.CategoricalDtype(["yes", "no"])),
        (["well", "ill"], pd.CategoricalDtype(["well", "ill"])),
    ],
)
def test_two_labels_are_a_bernoulli_response(small_pbc, labels, dtype):
    names = dict(enumerate(labels))
    X = small_pbc.assign(hepato=small_pbc.hepato.map(names).astype(dtype))
    model, numeric = (single("hepato ~ year + (1 | id)", d, "bernoulli") for d in (X, small_pbc))
    np.testing.assert_allclose(model.params_, numeric.params_)
    drawn = model.simulate(X, random_state=0).hepato.dropna()
    expected = numeric.simulate(small_pbc, random_state=0).hepato.dropna().map(names)
    assert drawn.tolist() == expected.tolist()


def test_three_labels_are_not(gbsg):
    X = gbsg.assign(answer=np.array(["no", "yes", "unknown"])[gbsg.grade - 1])
    with pytest.raises(ValueError, match="has 3 labels"):
        single("answer ~ age", X, "bernoulli")


@pytest.mark.parametrize("dropped", [[], ["bili", "log_bili"]])
def test_a_transformed_marker_is_simulated_into_its_column(small_pbc, dropped):
    y = Surv(small_pbc.years, small_pbc.died)
    drawn, expected = (
        joint(f"{marker} ~ year", f"value({marker})")
        .fit(small_pbc, y)
        .simulate(small_pbc.drop(columns=dropped), random_state=0)[0]
        for marker in ("log(bili)", "log_bili")
    )
    assert "log(bili)" not in drawn
    np.testing.assert_allclose(np.log(drawn.bili), expected.log_bili, atol=1e-4)
