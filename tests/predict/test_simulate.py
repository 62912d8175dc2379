"""A model refitted to its own simulated data finds its parameters again."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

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
from mixedsurv.datasets import make_iou, make_log_gamma, make_recurrent


def copies(data, n):
    return pd.concat([data.assign(id=data.id + 10_000 * k) for k in range(n)], ignore_index=True)


def assert_recovered(model, *data):
    table = clone(model).fit(*data).summary()
    assert ((table.estimate - model.params_).abs() < 3.5 * table.std_error).all()


@pytest.mark.parametrize("baseline", ["royston_parmar", "lognormal", "gompertz"])
def test_general_hazard(kidney, baseline):
    model = GeneralHazard("female + (1 | id)", baseline=baseline, knots=[40]).fit(
        kidney, Surv(kidney.time, kidney.status)
    )
    X = copies(kidney, 40)
    y = model.simulate(X, follow_up=300, random_state=0)
    assert y["time"].max() == 300 and (y == model.simulate(X, follow_up=300, random_state=0)).all()
    refit = clone(model).fit(X, y)
    np.testing.assert_allclose(
        *(
            m.predict_survival_function(X[:4], [20, 150], effects="marginal")
            for m in (model, refit)
        ),
        atol=0.04,
    )
    assert refit.params_.iloc[-1] == pytest.approx(model.params_.iloc[-1], abs=0.15)


def test_a_joint_model_with_competing_risks(pbc):
    model = JointLongSurv(
        "log_bili ~ year + (1 + year | id)", survival="trt + value(log_bili)", time="year"
    )
    model.fit(pbc, Surv(pbc.years, pbc.status))
    plan = pd.DataFrame(
        {"id": np.repeat(np.arange(1500), 6), "year": np.tile(2.0 * np.arange(6), 1500)}
    )
    X, y = model.simulate(plan.assign(trt=plan.id % 2), follow_up=11, random_state=0)
    assert (X.year <= y["time"]).all() and len(X) < len(plan) and set(y["event"]) == {0, 1, 2}
    assert_recovered(model, X, y)


@pytest.mark.slow
def test_every_measured_family(pbc):
    data = pbc.assign(
        share=pbc.albumin / 10,
        count=(pbc.bili * 2).round(),
        signs=pbc.hepato + pbc.spiders + pbc.ascites,
        three=3,
        died=pbc.died.where(pbc.year == 0),
    )
    families = {
        "share": "beta",
        "count": "negative_binomial",
        "bili": "gamma",
        "signs": "ordinal",
        "hepato": "bernoulli",
        "Binomial(signs, three)": "binomial",
    }
    for response, family in families.items():
        outcomes = [
            Outcome(f"{response} ~ year + U[id]", family),
            Outcome("Surv(years, died) ~ loading(U[id])", "weibull"),
        ]
        model = MultiOutcomeModel(outcomes).fit(data)
        simulated = model.simulate(data, random_state=1)
        assert_recovered(model, simulated)
        found, observed = (
            model.forecast(data, effects="marginal"),
            simulated[response if "(" not in response else "signs"],
        )
        if family != "binomial":
            assert observed.between(found.lower, found.upper)[observed.notna()].mean() > 0.92
        assert 0.7 < np.nanstd(model.residuals(simulated, kind="pearson")) < 1.05


def test_lmeiou_and_log_gamma():
    X, y = make_iou(300, random_state=0)
    model = LMEIOU("time + (1 | id)", time="time").fit(X, y)
    X = copies(X, 4).sample(frac=1, random_state=0)
    assert_recovered(model, X, model.simulate(X, random_state=0))
    X, y = make_log_gamma(300, kappa=1.0, skew="positive", random_state=0)
    model = LogGammaBivariateLME("time + (1 | id)").fit(X, y)
    X = copies(X, 4)
    y = model.simulate(X, random_state=0)
    assert_recovered(model, X, y)
    assert clone(model).fit(X, y).skew_ == "positive" and abs(model.residuals(X, y).mean()) < 0.02


def test_frailties_follow_the_curve_and_the_correlation():
    X, y = make_recurrent(200, random_state=0)
    model = MultilevelFrailtyAR1(
        "x", subject="id", order="episode", fixed={"phi": 0.7, "variance": 2.0}
    ).fit(X, y)
    plan = pd.DataFrame(
        {"id": np.repeat(-1 - np.arange(4000), 3), "episode": np.tile([1, 2, 9], 4000), "x": 1}
    )
    time = model.simulate(plan, random_state=0)["time"]
    np.testing.assert_allclose(
        [(time > 0.1).mean(), (time > 1).mean()],
        model.predict_survival_function(plan[:1], [0.1, 1]).iloc[0],
        atol=0.015,
    )
    near, far = pd.DataFrame(time.reshape(-1, 3)).corr("spearman").iloc[0, 1:]
    assert 0.3 < near < 0.5 and abs(far) < 0.07
