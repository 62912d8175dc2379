"""Parameters that are one and the same."""

import pickle

import numpy as np
import pandas as pd
import pytest
from linked_data import MARKER, visits
from scipy import optimize, stats

from mixedsurv import (
    GeneralHazard,
    JointLongSurv,
    MultiOutcomeModel,
    Outcome,
    Surv,
    likelihood_ratio_test,
)

CAUSES = [
    Outcome("Surv(years, status == 1) ~ age + trt", "weibull", name="a"),
    Outcome("Surv(years, status == 2) ~ age + trt", "weibull", name="b"),
]
TRT = (("a", "trt"), ("b", "trt"))
SHAPE = (("a", "shape"), ("b", "shape"))
COLUMNS = ["estimate", "std_error"]


@pytest.fixture(scope="module")
def subjects(pbc):
    return pbc[pbc.year == 0]


@pytest.fixture(scope="module")
def shared(subjects):
    return MultiOutcomeModel(CAUSES, equal=[TRT, SHAPE]).fit(subjects)


@pytest.mark.parametrize("robust", [False, "id"])
def test_two_causes_equal_a_fit_to_stacked_rows(subjects, robust):
    model = MultiOutcomeModel(CAUSES, equal=[TRT, SHAPE], robust=robust).fit(subjects)
    rows = pd.concat([subjects.assign(b=0), subjects.assign(b=1)], ignore_index=True)
    stacked = GeneralHazard("b * age + trt", baseline="weibull", robust=robust)
    stacked.fit(rows, Surv(rows.years, rows.status == rows.b + 1))
    assert model.log_likelihood_ == pytest.approx(stacked.log_likelihood_, abs=1e-6)
    assert model.aic_ == pytest.approx(stacked.aic_, abs=1e-6)
    ours = model.summary().loc[[*TRT, *SHAPE, ("a", "age")], COLUMNS]
    keys = [("survival", "trt")] * 2 + [("baseline", "shape")] * 2 + [("survival", "age")]
    np.testing.assert_allclose(ours, stacked.summary().loc[keys, COLUMNS], atol=1e-5)


def test_two_variances_equal_a_fit_to_stacked_rows():
    data = visits().assign(other=lambda X: X.x * 0.5 + X.dose)
    outcomes = [Outcome("m ~ t + (1 | id)"), Outcome("other ~ t + (1 | id)")]
    equal = [(("m", term), ("other", term)) for term in ("t", "sigma")]
    equal += [("sd(m.Intercept)", "sd(other.Intercept)")]
    model = MultiOutcomeModel(outcomes, covariance="diagonal", equal=equal).fit(data)
    second = data.assign(m=data.other, second=1, id=data.id + 1000)
    rows = pd.concat([data.assign(second=0), second], ignore_index=True)
    stacked = MultiOutcomeModel([Outcome("m ~ second + t + (1 | id)")]).fit(rows)
    assert model.aic_ == pytest.approx(stacked.aic_, abs=1e-6)
    ours = model.summary().loc[[("other", "t"), ("other", "sigma"), ("id", equal[2][1])], COLUMNS]
    np.testing.assert_allclose(ours, stacked.summary()[COLUMNS][-3:], atol=1e-5)


def test_two_variances_that_vanish_together():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(2, 40, 4))
    a, b = (noise - 0.5 * noise.mean(axis=2, keepdims=True)).reshape(2, -1)
    data = pd.DataFrame({"id": np.repeat(range(40), 4), "a": a, "b": 3 * b})
    outcomes = [Outcome("a ~ (1 | id)"), Outcome("b ~ (1 | id)")]
    equal = [("sd(a.Intercept)", "sd(b.Intercept)")]
    model = MultiOutcomeModel(outcomes, covariance="diagonal", equal=equal).fit(data)
    plain = MultiOutcomeModel([Outcome("a ~ 1"), Outcome("b ~ 1")]).fit(data)
    assert model.converged_ and model.boundary_
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-6)
    assert (model.params_["id"] == 0).all()
    errors = model.summary().std_error[plain.params_.index]
    np.testing.assert_allclose(errors, plain.summary().std_error, rtol=1e-4)


def test_equal_variances_in_a_singular_covariance_by_a_direct_search():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(3, 40, 4)) * np.array([1, 1, 2])[:, None, None]
    y[0] += rng.normal(size=(40, 1))
    data = pd.DataFrame(y.reshape(3, -1).T, columns=[*"cab"]).assign(id=np.repeat(range(40), 4))
    outcomes = [Outcome(f"{name} ~ (1 | id)") for name in "cab"]
    model = MultiOutcomeModel(outcomes, equal=[("sd(a.Intercept)", "sd(b.Intercept)")]).fit(data)
    centred = np.hstack(y - y.mean(axis=(1, 2), keepdims=True))  # the design is balanced

    def deviance(x):
        sd_c, sd, first, second, third = x[:5]
        b = [np.cos(second), np.sin(second) * np.cos(third), np.sin(second) * np.sin(third)]
        root = np.array([[1, 0, 0], [np.cos(first), np.sin(first), 0], b]) * [[sd_c], [sd], [sd]]
        covariance = np.kron(root @ root.T, np.ones((4, 4))) + np.diag(np.exp(x[5:]).repeat(4))
        return -stats.multivariate_normal.logpdf(centred, cov=covariance).sum()

    best = optimize.minimize(deviance, [1, 0.3, 1, 2, 1, 0, 0, 1])
    assert model.converged_ and model.boundary_
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)


def test_a_coefficient_cannot_equal_a_standard_deviation():
    with pytest.raises(ValueError, match="ranges differ"):
        MultiOutcomeModel([Outcome("m ~ t")], equal=[("t", "sigma")]).fit(visits())


def test_a_chain_of_coefficients_is_that_of_their_sum(gbsg):
    y = Surv(gbsg.years, gbsg.status)
    equal = [("age", "nodes"), ("hormon", "nodes"), ("age", "hormon")]
    model = GeneralHazard("age + nodes + hormon", equal=equal).fit(gbsg, y)
    summed = GeneralHazard("I(age + nodes + hormon)").fit(gbsg, y)
    assert model.bic_ == pytest.approx(summed.bic_, abs=1e-6)
    ours, theirs = (m.summary().loc["survival", COLUMNS] for m in (model, summed))
    np.testing.assert_allclose(ours, np.tile(theirs, (3, 1)), rtol=1e-4)


def test_two_associations_are_that_of_their_sum():
    data = visits()
    y = Surv(data.end, data.died)
    options = {"survival": "value(m) + slope(m)", "equal": [("value(m)", "slope(m)")]}
    model = JointLongSurv(MARKER, time="t", **options).fit(data, y)
    summed = JointLongSurv(MARKER, time="t", survival="I(value(m) + slope(m))").fit(data, y)
    assert model.aic_ == pytest.approx(summed.aic_, abs=1e-4)
    ours, theirs = (m.summary().loc["survival", COLUMNS] for m in (model, summed))
    np.testing.assert_allclose(ours, np.tile(theirs, (2, 1)), atol=1e-3)
    with pytest.raises(ValueError, match='Use method="mode"'):
        model.set_params(method="mcmc").fit(data, y)


def test_tests_and_the_report(subjects, shared):
    free = MultiOutcomeModel(CAUSES).fit(subjects)
    assert likelihood_ratio_test(shared, free).null_distribution == "chi2(2)"
    stored = pickle.loads(pickle.dumps(shared))
    assert "trt (a) = trt (b), shape (a) = shape (b)" in stored.report()
    assert "Fixed" not in stored.report()
    z = stored.summary().statistic[TRT[0]]
    assert stored.wald_test(TRT[1]).statistic == pytest.approx(z**2)
    for hypotheses in (list(TRT), {TRT[0]: 1, TRT[1]: -1}):
        with pytest.raises(ValueError, match="equal= makes one"):
            stored.wald_test(hypotheses)


def test_what_equals_a_fixed_parameter_is_fixed(subjects):
    model = MultiOutcomeModel(CAUSES, equal=[TRT, SHAPE], fixed={TRT[1]: 0.2}).fit(subjects)
    both = MultiOutcomeModel(CAUSES, equal=[SHAPE], fixed=dict.fromkeys(TRT, 0.2)).fit(subjects)
    pd.testing.assert_frame_equal(model.summary(), both.summary(), atol=1e-6)
    assert model.aic_ == pytest.approx(-2 * model.log_likelihood_ + 2 * 5)


def test_starts_that_are_not_equal(subjects, shared):
    warm = MultiOutcomeModel(CAUSES, warm_start=True).fit(subjects)
    warm.set_params(equal=[TRT, SHAPE]).fit(subjects)
    given = MultiOutcomeModel(CAUSES, equal=[TRT, SHAPE], start={TRT[0]: 1, SHAPE[1]: 2})
    for model in (warm, given.fit(subjects)):
        np.testing.assert_allclose(model.params_, shared.params_, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equal": TRT}, "list of pairs"),
        ({"equal": {"a": "b"}}, "list of pairs"),
        ({"equal": [("trt", "age")]}, "several parts have"),
        ({"equal": [(TRT[0], ("b", "sex"))]}, "is no parameter"),
        ({"equal": [(TRT[0], TRT[0])]}, "one parameter twice"),
        ({"equal": [TRT], "fixed": {TRT[0]: 0, TRT[1]: 1}}, "fixed sets apart"),
    ],
)
def test_bad_arguments_are_refused(subjects, options, message):
    with pytest.raises(ValueError, match=message):
        MultiOutcomeModel(CAUSES, **options).fit(subjects)
