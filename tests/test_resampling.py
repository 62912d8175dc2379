import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from mixedsurv import LMEIOU, GeneralHazard, LogGammaBivariateLME, MultiOutcomeModel, Outcome, Surv
from mixedsurv.model_selection import (
    ClusterKFold,
    LaterVisitsSplit,
    RepeatedClusterKFold,
    cluster_bootstrap,
)
from mixedsurv.preprocessing import SubjectFeatures

LINE = "year + (1 + year | id)"


def test_repeated_folds_differ_and_repeat_with_a_seed(pbc):
    cv, y = (
        RepeatedClusterKFold("id", 4, 2, stratify=True, random_state=0),
        Surv(pbc.years, pbc.died),
    )
    tests = [test for _, test in cv.split(pbc, y)]
    assert len(tests) == cv.get_n_splits() == 8 and set(tests[0]) != set(tests[4])
    assert sorted(np.concatenate(tests[4:])) == list(range(len(pbc)))
    assert all(pbc.iloc[test].drop_duplicates("id").died.sum() == 35 for test in tests)
    np.testing.assert_array_equal(tests[0], next(cv.split(pbc, y))[1])


def test_later_visits_are_forecast_from_earlier_ones(pbc):
    data, cv = pbc.sample(frac=1, random_state=0), LaterVisitsSplit("id", "year", 2, test_size=2)
    for train, test in cv.split(data):
        first_test, last_train = (
            data.iloc[test].groupby("id").year.min(),
            data.iloc[train].groupby("id").year.max(),
        )
        assert (last_train[first_test.index] < first_test).all() and data.iloc[
            test
        ].id.value_counts().max() == 2
    model = LMEIOU("year + (1 | id)", time="year")
    assert (
        cross_val_score(model, data, data.log_bili, cv=cv).min()
        > 0.5
        > cross_val_score(model, data, data.log_bili, cv=ClusterKFold("id")).max()
    )
    with pytest.raises(ValueError, match="that many visits"):
        list(LaterVisitsSplit("id", "year", 20).split(data))


def test_the_bootstrap_agrees_with_the_sandwich(cgd):
    model, y = (
        GeneralHazard("treated", baseline="exponential", robust="id"),
        Surv(cgd.gap, cgd.status),
    )
    draws = cluster_bootstrap(model, cgd, y, n_resamples=200, random_state=0, n_jobs=2)
    np.testing.assert_allclose(draws.std(), model.fit(cgd, y).summary().std_error, rtol=0.15)


def test_copies_of_a_cluster_are_different_clusters(cgd):
    model, y = (
        GeneralHazard("(1 | center) + (1 | id)", baseline="exponential"),
        Surv(cgd.gap, cgd.status),
    )
    sizes = cluster_bootstrap(
        model,
        cgd,
        y,
        "center",
        statistic=lambda m: len(m.random_effects_["center"]),
        n_resamples=3,
        random_state=0,
    )
    assert (sizes == cgd.center.nunique()).all(axis=None)


def test_resamples_that_fail_are_counted(kidney):
    data, y = kidney.assign(rare=1 * (kidney.id == 1)), Surv(kidney.time, kidney.status)
    with pytest.warns(FitFailedWarning, match="of 10 resamples.*'rare' is constant"):
        draws = cluster_bootstrap(
            GeneralHazard("rare", baseline="exponential"), data, y, n_resamples=10, random_state=0
        )
    assert 0 < draws.isna().all(axis=1).sum() < 10


@pytest.mark.parametrize(
    ("model", "response"),
    [
        (LMEIOU(LINE, process=None, method="ml"), "log_bili"),
        (LogGammaBivariateLME(LINE, kappa=np.inf), ["log_bili"]),
        (MultiOutcomeModel([Outcome(f"log_bili ~ {LINE}")]), None),
    ],
    ids=["iou", "log_gamma", "multi"],
)
def test_features_are_the_predicted_effects_given_the_early_visits(small_pbc, model, response):
    features = SubjectFeatures(model, response, landmark=2, time="year", per_subject=True).fit(
        small_pbc
    )
    p, covariance = (
        features.estimator_.params_.to_numpy(),
        features.estimator_.random_covariance_["id"].to_numpy(),
    )
    X = small_pbc[(small_pbc.id != 2) | (small_pbc.year > 2)]
    rows, found = X[(X.id == 4) & (X.year <= 2)], features.transform(X)
    z = np.column_stack([np.ones(len(rows)), rows.year])
    expected = (
        covariance
        @ z.T
        @ np.linalg.solve(
            z @ covariance @ z.T + p[2] ** 2 * np.eye(len(z)), rows.log_bili - z @ p[:2]
        )
    )
    np.testing.assert_allclose(found.loc[4], expected, atol=1e-6)
    assert (found.loc[2] == 0).all() and len(found) == 60


def test_features_feed_a_pipeline(small_pbc, pbc_joint):
    features = SubjectFeatures(LMEIOU(LINE, time="year", process=None), "log_bili", landmark=2)
    columns = make_column_transformer(
        (features, ["id", "year", "log_bili"]), ("passthrough", ["age"])
    )
    pipeline = make_pipeline(columns, LogisticRegression()).set_output(transform="pandas")
    assert (
        cross_val_score(
            pipeline, small_pbc, small_pbc.died, cv=ClusterKFold("id", 3), scoring="roc_auc"
        ).mean()
        > 0.65
    )
    joint = SubjectFeatures(clone(pbc_joint), landmark=2).set_output(transform="pandas")
    found = joint.fit(small_pbc, Surv(small_pbc.years, small_pbc.died)).transform(small_pbc[::-1])
    assert list(found.columns) == ["log_bili.Intercept", "log_bili.year"]
    early = small_pbc[small_pbc.year <= 2]
    pd.testing.assert_frame_equal(found.loc[early.index], joint.transform(early), atol=1e-8)
