"""Curves along paths of covariates."""

import numpy as np
import pandas as pd
import pytest
from brute import normal_grid
from linked import in_pieces, weibull

from mixedsurv import GeneralHazard, MultilevelFrailtyAR1, MultiOutcomeModel, Outcome, Surv

PATH = ("who", "since")
# Out of order on purpose. Path "b" has x = 0, then 2 from 0.4, then 1 from 0.9.
ROWS = pd.DataFrame(
    {"who": ["b", "a", "b", "b"], "since": [0.9, 0, 0, 0.4], "x": [1.0, 1, 0, 2], "id": -1}
)
STEPS = [0.4, 0.9]


def x_at(t):
    return np.select([t <= 0.4, t <= 0.9], [0, 2], 1)


def clustered():
    rng = np.random.default_rng(0)
    group = np.repeat(range(40), 8)
    x = rng.integers(0, 3, len(group)).astype(float)
    level, slope = rng.normal(0, [0.7, 0.5], (40, 2))[group].T
    time = rng.exponential(np.exp(-level - (0.5 + slope) * x))
    cause = rng.binomial(1, 0.2 + 0.3 * x) + 1
    status = cause * (time < 2)
    return pd.DataFrame({"id": group, "x": x, "time": np.minimum(time, 2), "status": status})


DATA = clustered()
Y = Surv(DATA.time, DATA.status > 0)


@pytest.fixture(scope="module")
def hazard_model():
    return GeneralHazard("x + (1 + x | id)", baseline="weibull").fit(DATA, Y)


@pytest.fixture(scope="module")
def cox_model():
    return MultilevelFrailtyAR1("x + (1 + x | id)").fit(DATA, Y)


@pytest.mark.parametrize("landmark", [0, 0.6])
def test_every_quantity_averages_over_the_whole_path(hazard_model, landmark):
    model = hazard_model
    b, log_prior = normal_grid(model.random_covariance_["id"], 61, 6.0)

    def hazard(t):
        eta = b[0] + (model.coef_["x"] + b[1]) * x_at(t)
        return weibull(model.params_["baseline"], t) * np.exp(eta)

    def alive(t):
        return np.exp(log_prior - in_pieces(hazard, 0, t, STEPS))

    def survival(t):
        return alive(t).sum() / alive(landmark).sum()

    def predicted(name, at):
        table = getattr(model, f"predict_{name}")(ROWS, [at], path=PATH, landmark=landmark)
        assert list(table.index) == ["b", "a"] and table.index.name == "who"
        return table.iloc[0, 0]

    assert predicted("survival_function", 1.5) == pytest.approx(survival(1.5), abs=1e-5)
    assert predicted("cumulative_incidence", 0.7) == pytest.approx(1 - survival(0.7), abs=1e-5)
    assert survival(predicted("quantile", 0.6)) == pytest.approx(0.4, abs=1e-4)
    rate = alive(1.2) @ hazard(1.2) / alive(1.2).sum()
    assert predicted("hazard_function", 1.2) == pytest.approx(rate, rel=1e-4)
    area = in_pieces(lambda ts: np.array([survival(t) for t in ts[:, 0]]), landmark, 1.5, STEPS, 12)
    assert predicted("restricted_mean", 1.5) == pytest.approx(landmark + area, abs=2e-5)


@pytest.mark.parametrize("landmark", [0, 0.6])
@pytest.mark.parametrize("group", [-1, 3])
def test_a_cox_curve_by_brute_force(cox_model, landmark, group):
    b, log_prior = normal_grid(cox_model.random_covariance_["id"], 161)
    if group >= 0:
        b, log_prior = cox_model.random_effects_["id"].loc[[group]].to_numpy().T, 0.0
    jumps = cox_model.baseline_cumulative_hazard().iloc[:, 0]
    t = jumps.index.to_numpy()[:, None]
    risks = np.exp(b[0] + (cox_model.coef_["x"] + b[1]) * x_at(t))
    hazards = np.diff(jumps, prepend=0)[:, None] * risks

    def alive(until):
        return np.exp(log_prior - (hazards * (t <= until)).sum(axis=0)).sum()

    times = [0.7, 1.5]
    rows = ROWS.assign(id=group)
    found = cox_model.predict_survival_function(rows, times, path=PATH, landmark=landmark)
    np.testing.assert_allclose(
        found.loc["b"], [alive(t) / alive(landmark) for t in times], atol=1e-5
    )


def test_an_effect_that_the_first_row_does_not_see_is_averaged_over():
    model = GeneralHazard("x + (0 + x | id)", baseline="exponential").fit(DATA, Y)
    (b,), log_prior = normal_grid(model.random_covariance_["id"])
    risk = np.exp(model.coef_["x"] + b)
    exposure = np.exp(model.params_["baseline", "Intercept"]) * (0.4 + 0.5 * risk**2 + 0.6 * risk)
    found = model.predict_survival_function(ROWS, [1.5], path=PATH).loc["b", 1.5]
    assert found == pytest.approx(np.exp(log_prior - exposure).sum(), abs=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        GeneralHazard("x + (1 | id)"),
        GeneralHazard("x + (1 | id)", baseline="lognormal"),
        MultilevelFrailtyAR1("x"),
        MultilevelFrailtyAR1("x", subject="id"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("quantity", ["survival", "restricted_mean", "quantile"])
def test_a_path_that_stands_still_has_the_band_of_its_row(model, quantity):
    if not hasattr(model, "coef_"):
        model.fit(DATA, Y)
    rows = ROWS.assign(x=1.0, id=[3, -1, 3, 3])
    along = model.predict_with_bands(rows, [0.5], quantity, path=PATH, n_draws=20)
    plain = model.predict_with_bands(rows[:2], [0.5], quantity, n_draws=20)
    np.testing.assert_allclose(along, plain, atol=2e-4)


def test_a_cox_path_may_change_its_stratum():
    model = MultilevelFrailtyAR1("I(id % 2) + strata(x)").fit(DATA, Y)
    baseline = model.baseline_cumulative_hazard()
    gains = [(0, 0, 0.4), (2, 0.4, 0.9), (1, 0.9, 1.5)]
    expected = sum(np.diff(baseline.iloc[:, x].asof([a, b]).fillna(0))[0] for x, a, b in gains)
    found = model.predict_cumulative_hazard_function(ROWS.assign(id=0), [1.5], path=PATH)
    assert found.loc["b", 1.5] == pytest.approx(expected)


def test_competing_causes_and_states():
    outcomes = [
        Outcome(f"Surv(time, status == {k}) ~ x + U[id]", "exponential", name=f"c{k}")
        for k in (1, 2)
    ]
    model = MultiOutcomeModel(outcomes).fit(DATA)
    (u,), log_prior = normal_grid(model.random_covariance_["id"])
    alive = np.exp(log_prior)
    expected = 0.0
    for x, length in [(0, 0.4), (2, 0.5), (1, 0.6)]:
        first, second = (np.exp(model.params_[c] @ [1, x] + u) for c in ("c1", "c2"))
        after = alive * np.exp(-(first + second) * length)
        expected += (alive - after) @ (second / (first + second))
        alive = after
    incidence = model.predict_cumulative_incidence(ROWS, [1.5], cause="c2", path=PATH)
    assert incidence.loc["b", 1.5] == pytest.approx(expected, abs=1e-6)
    moves = {"c1": ("well", "one"), "c2": ("well", "two")}
    states = model.predict_state_occupation(ROWS, [1.5], moves, path=PATH)
    assert states.loc["b", ("two", 1.5)] == pytest.approx(expected, abs=1e-6)


def test_contrasts_averages_and_landmarks_by_path(hazard_model):
    curves = hazard_model.predict_survival_function(ROWS, [1.5], path=PATH)[1.5]
    contrast = hazard_model.predict_with_bands(
        ROWS, [1.5], reference=ROWS[1:2], average=True, path=PATH, n_draws=20
    )
    assert contrast.estimate.iloc[0] == pytest.approx(curves.mean() - curves["a"])
    later = hazard_model.predict_survival_function(
        ROWS, [1.5], path=PATH, landmark={"a": 2, "b": 0}
    )
    np.testing.assert_allclose(later[1.5], [curves["b"], 1])


@pytest.mark.parametrize("estimator", [GeneralHazard, MultilevelFrailtyAR1])
def test_a_path_with_a_dropped_row_has_no_curve(estimator):
    model = estimator("x", missing="drop").fit(DATA, Y)
    curves = model.predict_survival_function(ROWS.assign(x=[np.nan, 1, 0, 2]), [1.5], path=PATH)
    whole = model.predict_survival_function(ROWS[1:2], [1.5]).iloc[0, 0]
    np.testing.assert_allclose(curves[1.5], [np.nan, whole])
    assert model.predict_quantile(ROWS.assign(x=np.nan), path=PATH).isna().all(axis=None)


@pytest.mark.parametrize(
    ("changed", "path", "message"),
    [
        ({}, "who", r'path=\("id", "start"\)'),
        ({}, ("who", "when"), "'when'"),
        ({"who": ["b", None, "b", "b"]}, PATH, "belong to no path"),
        ({"since": [0.9, 0, 0, np.nan]}, PATH, "negative or missing"),
        ({"since": [0.4, 0, 0, 0.4]}, PATH, "Two rows of who 'b'"),
        ({"since": [0.9, 0.1, 0, 0.4]}, PATH, "who 'a' begins after its landmark"),
        ({"id": [1, 1, 1, 2]}, PATH, "'id' varies within the path of who 'b'"),
    ],
)
def test_a_bad_path_is_refused(hazard_model, changed, path, message):
    with pytest.raises(ValueError, match=message):
        hazard_model.predict_survival_function(ROWS.assign(**changed), [1], path=path)
