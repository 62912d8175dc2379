"""Ratios, the text of a report, and what a notebook shows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.pipeline import make_pipeline

from mixedsurv import LMEIOU, GeneralHazard, MultilevelFrailtyAR1, MultiOutcomeModel, Outcome, Surv
from mixedsurv._inference.report import make_report

LIMITS = ["estimate", "lower", "upper"]


def kinds(model):
    return model.summary(ratios=True).ratio.droplevel("part").to_dict()


def test_hazard_ratios_are_those_of_lifelines(gbsg):
    model = MultilevelFrailtyAR1("hormon + age", ties="efron").fit(
        gbsg, Surv(gbsg.years, gbsg.status)
    )
    peer = CoxPHFitter(alpha=0.1).fit(gbsg, "years", "status", formula="hormon + age").summary
    found = model.summary(0.1, ratios=True).loc["survival"]
    columns = ["exp(coef)", "exp(coef) lower 90%", "exp(coef) upper 90%", "p"]
    assert_allclose(found[[*LIMITS, "p_value"]], peer.loc[found.index, columns], 2e-3)
    assert kinds(model) == {"hormon": "hazard ratio", "age": "hazard ratio"}


@pytest.mark.parametrize(
    ("response", "family", "peer", "ratio"),
    [
        ("status", "bernoulli", smf.logit, "odds ratio"),
        ("nodes", "poisson", smf.poisson, "rate ratio"),
    ],
)
def test_odds_and_rate_ratios_are_those_of_statsmodels(gbsg, response, family, peer, ratio):
    formula = f"{response} ~ hormon + age"
    model = MultiOutcomeModel([Outcome(formula, family)]).fit(gbsg)
    other = peer(formula, gbsg).fit(disp=0)
    expected = np.exp(np.column_stack([other.params, other.conf_int()]))[1:]
    assert_allclose(model.summary(ratios=True)[LIMITS], expected, 1e-5)
    assert kinds(model) == {"hormon": ratio, "age": ratio}
    assert f"{response}: {ratio}s" in model.report()


@pytest.mark.parametrize(
    ("formula", "family", "options", "expected"),
    [
        ("Surv(years, status) ~ hormon + s(age, k=4)", "weibull", {}, {"hormon": "hazard ratio"}),
        (
            "Surv(years, status) ~ hormon + rcs(age, df=2)",
            "lognormal",
            {},
            {"hormon": "time ratio"},
        ),
        (
            "Surv(years, status) ~ hormon:log(t)",
            "royston_parmar",
            {"time": "t"},
            {"hormon:log(t)": "cumulative hazard ratio"},
        ),
        ("grade ~ age", "ordinal", {}, {"age": "odds ratio"}),
        ("status ~ 0 + C(grade) + age", "bernoulli", {}, {"age": "odds ratio"}),
        ("status ~ hormon", "bernoulli", {"link": "log"}, {"hormon": "risk ratio"}),
        ("size ~ age", "gamma", {}, {"age": "mean ratio"}),
        (
            "I(nodes - 1) ~ age",
            "poisson",
            {"zero": "hormon"},
            {"age": "rate ratio", "zero.hormon": "odds ratio"},
        ),
    ],
)
def test_only_contrasts_are_exponentiated(gbsg, formula, family, options, expected):
    model = MultiOutcomeModel([Outcome(formula, family, **options)]).fit(gbsg)
    assert kinds(model) == expected
    section = model.report().split(" ratios\n")[-1].split("\n\n")[0]
    assert [line.split()[0] for line in section.splitlines()[2:]] == list(expected)[-1:]


def test_a_model_without_ratios_says_so(gbsg, small_pbc):
    probit = MultiOutcomeModel([Outcome("status ~ age", "bernoulli", link="probit")]).fit(gbsg)
    linear = LMEIOU("year + (1 | id)", process=None).fit(small_pbc, small_pbc.albumin)
    empty = GeneralHazard("1", baseline="weibull").fit(gbsg, Surv(gbsg.years, gbsg.status))
    for model in (probit, linear, empty):
        with pytest.raises(ValueError, match="No coefficient of this model is the log of a ratio"):
            model.summary(ratios=True)
        assert "Intercept" in model._repr_html_()


def test_points_line_up_and_no_value_is_lost():
    values = np.array([1234.5678, -0.000123456, 3.2e-12, -4.5e15, 0.0, 0.5])
    index = pd.MultiIndex.from_product([["part"], list("abcdef")], names=["part", "term"])
    summary = pd.DataFrame(dict.fromkeys(LIMITS, values) | {"p_value": np.nan}, index)
    rows = make_report("Title", {"a": "b"}, summary, {}).splitlines()[-6:]
    assert len({tuple(k for k, c in enumerate(row) if c == ".") for row in rows}) == 1
    assert_allclose([float(row.split()[1]) for row in rows], values, 5e-3)


def test_a_fitted_model_shows_its_coefficients(case, fitted):
    page = fitted._repr_html_()
    assert fitted._repr_mimebundle_(include=None) == {"text/plain": repr(fitted), "text/html": page}
    assert "<th>arm[T.b]</th>" in page and "sk-estimator" not in page
    assert "sk-estimator" in case.model()._repr_mimebundle_()["text/html"]
    assert "sk-estimator" in case.model()._repr_html_()
    assert "sk-estimator" in make_pipeline(fitted)._repr_html_()
    with config_context(display="text"):
        assert not hasattr(fitted, "_repr_html_")
        assert list(fitted._repr_mimebundle_()) == ["text/plain"]


def test_a_notebook_shows_ratios_and_names_as_text(gbsg):
    X = gbsg.rename(columns={"hormon": "<i>"})
    model = GeneralHazard("`<i>`", baseline="weibull").fit(X, Surv(gbsg.years, gbsg.status))
    page = model._repr_html_()
    assert "&lt;i&gt;" in page and "<i>" not in page
    assert "hazard ratios" in page and f"{np.exp(model.coef_.item()):.4f}" in page
