"""The lines of a plot, read back and compared with the predictions that they stand for."""

import numpy as np
import pandas as pd
import pytest

from mixedsurv import (
    GeneralHazard,
    JointLongSurv,
    MultilevelFrailtyAR1,
    MultiOutcomeModel,
    Outcome,
    Surv,
    plotting,
)
from mixedsurv.datasets import load_gbsg, load_kidney, make_joint

GBSG = load_gbsg()
RELAPSE = Surv(GBSG.years, GBSG.status)


def height(line, at):
    x, y = line.get_data()
    if line.get_drawstyle() == "steps-post":
        return np.asarray(y)[np.searchsorted(x, at, "right") - 1]
    return np.interp(at, x, y)


def test_a_breslow_curve_drops_at_its_events():
    kidney = load_kidney()
    model = MultilevelFrailtyAR1("female").fit(kidney, Surv(kidney.time, kidney.status))
    at = np.arange(0.5, 500)
    line = plotting.plot_curves(model, kidney[:1], n_draws=20).lines[0]
    np.testing.assert_allclose(
        height(line, at), model.predict_survival_function(kidney[:1], at).iloc[0]
    )
    coarse = plotting.plot_curves(model, kidney[:1], [0, 100, 200], n_draws=20).lines[0]
    assert coarse.get_drawstyle() == "default"


def test_a_dynamic_curve_on_coxs_baseline_and_a_binomial_marker():
    X, y = make_joint(60, random_state=0)
    X = X.assign(n=20, k=np.random.default_rng(0).binomial(20, 1 / (1 + np.exp(1 - X.marker))))
    model = JointLongSurv(
        "Binomial(k, n) ~ time + (1 | id)",
        family="binomial",
        survival="value(k)",
        time="time",
        baseline="cox",
    ).fit(X, y)
    patient = X[X.id == X.id.iloc[0]]
    marker, curve = plotting.plot_dynamic_prediction(model, patient, landmark=0, n_draws=20)
    at = np.linspace(0.01, 4, 50)
    expected = model.predict_survival_function(patient, at, landmark=0).iloc[0]
    np.testing.assert_allclose(height(curve.lines[0], at), expected, atol=1e-4)
    assert marker.get_ylabel() == "k / n" and not marker.collections


def test_a_contrast_by_group_stays_within_the_group():
    model = GeneralHazard("hormon + C(grade)", baseline="weibull").fit(GBSG, RELAPSE)
    treated, untreated = GBSG.assign(hormon=1), GBSG.assign(hormon=0)
    ax = plotting.plot_curves(model, treated, [1, 3], by="grade", reference=untreated, n_draws=20)
    gain = model.predict_survival_function(treated, [3]) - model.predict_survival_function(
        untreated, [3]
    )
    np.testing.assert_allclose(
        [height(line, 3) for line in ax.lines[:3]], gain[3.0].groupby(GBSG.grade).mean()
    )
    with pytest.raises(ValueError, match="one setting, or the rows of X"):
        plotting.plot_curves(model, treated, by="grade", reference=untreated[:9])


def test_an_outcomes_weights_are_not_ignored_in_silence():
    data = GBSG.assign(w=GBSG.grade)
    model = MultiOutcomeModel(
        [Outcome("Surv(years, status) ~ hormon", "weibull", weights="w")]
    ).fit(data)
    with pytest.warns(UserWarning, match="weighed rows by 'w'"):
        plotting.plot_curves(model, data, observed=True, n_draws=20)
    with pytest.warns(UserWarning, match="weighed rows by 'w'"):
        plotting.plot_calibration(model, data, None, 3, n_bins=2)
    plotting.plot_calibration(model, data, None, 3, n_bins=2, sample_weight=data.w)


def test_an_average_outside_its_band_warns():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.arange(2000) // 2})
    time = rng.exponential(np.exp(rng.normal(0, 2.5, 1000))[X.id])
    model = GeneralHazard("(1 | id)", baseline="exponential").fit(
        X, Surv(time.clip(max=0.3), time < 0.3)
    )
    with pytest.warns(UserWarning, match="outside its band"):
        model.predict_with_bands(X, [0.1, 0.5, 20], average=True, n_draws=60)
    model.predict_with_bands(X[:2], [2], average=True, n_draws=60, effects="marginal")


@pytest.mark.parametrize(
    ("term", "ratio"), [("I(t > 2)", "hazard ratio"), ("log(t)", "cumulative hazard ratio")]
)
def test_effects_in_time_on_the_cumulative_scale_are_named(term, ratio):
    model = GeneralHazard(f"hormon + hormon:{term}", time="t").fit(GBSG, RELAPSE)
    assert set(model.summary(ratios=True).ratio) == {ratio}
