"""Terms and codings from elsewhere either mean what they do there, or say what to write."""

import numpy as np
import pandas as pd
import pytest

from mixedsurv import GeneralHazard, MultiOutcomeModel, Outcome, Surv

pytestmark = pytest.mark.filterwarnings("error")


def fit(formula, X, **options):
    return GeneralHazard(formula, baseline="weibull", **options).fit(X, Surv(X.time, X.status))


@pytest.fixture
def graded(kidney):
    return kidney.assign(grade=np.resize(["low", "medium", "high"], len(kidney)))


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("I(age.fillna(0))", "Fill the column in X"),
        ("I((age + 1).fillna(0))", "Fill the column in X"),
        ("ifelse(np.isnan(age), 0, age)", "Fill the column in X"),
        ("is.na(age)", "Fill the column in X"),
        ("age %in% female", "b/a or a:b"),
        ("age + cluster(id)", "robust="),
        ("age + frailty(id)", r"\(1 \| id\)"),
        ("age + age:log(time)", "time='time'"),
    ],
)
def test_a_term_that_cannot_work_says_what_to_write(kidney, formula, advice):
    with pytest.raises(ValueError, match=advice):
        fit(formula, kidney, missing="drop")


def test_ordered_categories_can_be_compared(graded):
    X = graded.assign(grade=pd.Categorical(graded.grade, ["low", "medium", "high"], ordered=True))
    model = fit('I(grade >= "medium")', X)
    right = fit('I(grade != "low")', graded).predict(graded)
    np.testing.assert_allclose(model.predict(X), right)
    np.testing.assert_allclose(model.predict(graded[:1]), right[:1])
    with pytest.raises(ValueError, match="Unordered"):
        fit('I(grade >= "medium")', graded)


@pytest.mark.parametrize("dtype", [object, "string"])
def test_empty_text_is_missing(graded, dtype):
    X = graded.assign(grade=graded.grade.mask(graded.index < 9, "").astype(dtype))
    with pytest.raises(ValueError, match="'grade' is missing in 9 row"):
        fit("grade", X)
    found = fit("grade", X, missing="drop").coef_
    pd.testing.assert_series_equal(found, fit("grade", graded[9:]).coef_)


def test_empty_text_as_a_declared_category_warns(graded):
    X = graded.assign(grade=graded.grade.replace("low", "").astype("category"))
    with pytest.warns(UserWarning, match="'grade' has empty text as a category"):
        fit("grade", X)


def test_an_ordinal_response_of_text_needs_an_order(graded):
    with pytest.raises(ValueError, match="ordered categorical"):
        MultiOutcomeModel([Outcome("grade ~ age", "ordinal")]).fit(graded)


def test_an_infinite_time_needs_the_last_contact(kidney):
    X = kidney.assign(time=kidney.time.astype(float).where(kidney.status == 1, np.inf))
    with pytest.raises(ValueError, match="last contact"):
        Surv(X.time, X.status)
    with pytest.raises(ValueError, match="last contact"):
        MultiOutcomeModel([Outcome("Surv(time, status) ~ age", "weibull")]).fit(X)
