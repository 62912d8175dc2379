import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from pandas.testing import assert_frame_equal
from sklearn import pipeline as plain
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler

import mixedsurv
from mixedsurv import LMEIOU, GeneralHazard, JointLongSurv, Surv, compare, likelihood_ratio_test
from mixedsurv.metrics import brier_scorer, concordance_scorer, log_likelihood_scorer
from mixedsurv.pipeline import Pipeline, make_pipeline


def scale(*columns):
    return make_column_transformer(
        (StandardScaler(), list(columns)), remainder="passthrough", verbose_feature_names_out=False
    )


def hazard(formula="age + log_bili"):
    return GeneralHazard(formula, baseline="weibull")


@pytest.fixture(scope="module")
def data(pbc):
    first = pbc.groupby("id").first()
    return first[["age", "log_bili"]], Surv(first.years, first.died)


@pytest.fixture(scope="module")
def pair(data):
    """Scaling a covariate changes no prediction, so the bare model is the oracle."""
    return make_pipeline(StandardScaler(), hazard()).fit(*data), hazard().fit(*data)


def test_every_prediction_of_every_estimator_is_passed_on():
    estimators = [getattr(mixedsurv, name) for name in mixedsurv.__all__]
    names = {n for e in estimators for n in dir(e) if n.startswith(("predict", "forecast"))}
    assert len(names) > 10 and names <= set(vars(Pipeline))


def test_predictions_are_those_of_the_bare_model(data, pair):
    X, y = data
    for name in ("survival_function", "hazard_function", "cumulative_incidence", "restricted_mean"):
        assert_frame_equal(*(getattr(m, f"predict_{name}")(X, [2, 5]) for m in pair), rtol=1e-4)
    for name in ("score", "log_likelihood", "residuals"):
        np.testing.assert_allclose(*(getattr(m, name)(X, y) for m in pair), atol=1e-4)
    np.testing.assert_allclose(*(m.simulate(X, random_state=0)["time"] for m in pair), rtol=1e-4)
    bands = (m.predict_with_bands(X[:3], [5], reference=X[3:4], n_draws=20) for m in pair)
    np.testing.assert_allclose(*(band.estimate for band in bands), rtol=1e-4)


def test_a_history_is_transformed_too(small_pbc):
    X, y = small_pbc[["id", "year", "age"]], small_pbc.log_bili
    bare = LMEIOU("age + year + (1 | id)", time="year", process=None)
    both = make_pipeline(scale("age"), clone(bare)).fit(X, y), bare.fit(X, y)
    for name in ("predict", "forecast"):
        predicted = (getattr(m, name)(X[:9], history=(X[:9], y[:9] + 1)) for m in both)
        np.testing.assert_allclose(*predicted, atol=1e-5)
    assert not hasattr(both[0], "predict_survival_function")


def test_a_joint_model_forecasts_but_does_not_simulate(small_pbc):
    X, y = small_pbc[["id", "year", "age", "log_bili"]], Surv(small_pbc.years, small_pbc.died)
    bare = JointLongSurv("log_bili ~ year + (1 | id)", time="year")
    both = make_pipeline(scale("age"), clone(bare)).fit(X, y), bare.fit(X, y)
    assert_frame_equal(*(m.forecast(X, [3], landmark=2) for m in both), atol=1e-4)
    assert not hasattr(both[0], "simulate") and not hasattr(both[0], "predict_state_occupation")


def test_clone_pickle_and_slices(data, pair):
    X, model = data[0], pair[0]
    restored = pickle.loads(pickle.dumps(model))
    assert_frame_equal(restored.predict_quantile(X), model.predict_quantile(X))
    assert_frame_equal(
        model[-1:].predict_quantile(model[:-1].transform(X)), model.predict_quantile(X)
    )
    assert not hasattr(model[:-1], "predict") and not hasattr(model, "transform")
    with pytest.raises(NotFittedError):
        clone(model).predict_quantile(X)


def test_frames_are_a_default_that_changes_nothing_else(data, pair):
    X = data[0]
    assert isinstance(pair[0][:-1].transform(X), pd.DataFrame)
    assert isinstance(pair[0][0].transform(X), np.ndarray)
    arrays = make_pipeline(StandardScaler()).set_output(transform="default")
    assert isinstance(arrays.fit_transform(X), np.ndarray)
    assert not hasattr(plain.Pipeline, "forecast")


class Shift(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.fitted_ = True
        return self

    def transform(self, X, years=0):
        return X.assign(age=X.age + years)


def test_metadata_reach_the_steps_that_ask(data):
    X, y = data
    weights = 1 + np.arange(len(X)) % 3
    bare = hazard().fit(X, y, weights)
    with sklearn.config_context(enable_metadata_routing=True):
        last = hazard().set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        model = make_pipeline(Shift().set_transform_request(years=True), last)
        model.fit(X, y, sample_weight=weights)
        curves = model.predict_survival_function(X, [5], years=10, landmark=1)
        assert model.score(X, y, sample_weight=weights) == bare.score(X, y, weights)
    assert_frame_equal(
        curves, bare.predict_survival_function(X.assign(age=X.age + 10), [5], landmark=1)
    )


def test_any_nesting_is_compared_and_scored(data, pair):
    X, y = data
    model, bare = pair
    formulas = ["age", "age + log_bili"]
    search = GridSearchCV(clone(model), {"generalhazard__formula": formulas}, cv=2).fit(X, y)
    ends_in_search = make_pipeline(
        StandardScaler(), GridSearchCV(hazard(), {"formula": formulas}, cv=2)
    )
    assert hasattr(ends_in_search, "predict_quantile")
    assert_frame_equal(ends_in_search.fit(X, y).predict_quantile(X), model.predict_quantile(X))
    nestings = [
        search,
        ends_in_search,
        FrozenEstimator(search),
        plain.make_pipeline(scale("age").set_output(transform="pandas"), hazard()).fit(X, y),
        make_pipeline("passthrough", plain.make_pipeline(StandardScaler(), hazard())).fit(X, y),
        plain.make_pipeline("passthrough", FrozenEstimator(model)),
    ]
    np.testing.assert_allclose(compare(nestings).aic, bare.aic_)
    null = hazard("age").fit(X, y)
    for nested in nestings:
        test = likelihood_ratio_test(FrozenEstimator(null), nested)
        assert test.statistic == pytest.approx(2 * (bare.log_likelihood_ - null.log_likelihood_))
        for scorer in (brier_scorer(5), concordance_scorer(), log_likelihood_scorer):
            assert scorer(nested, X, y) == pytest.approx(scorer(bare, X, y), rel=1e-4)


def test_what_has_no_likelihood_is_refused(data, pair):
    with pytest.raises(NotFittedError, match="refit=True"):
        compare([GridSearchCV(hazard(), {})])
    with pytest.raises(ValueError, match="not a mixedsurv estimator"):
        compare([pair[0], LinearRegression().fit(data[0], data[1]["time"])])
