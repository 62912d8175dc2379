"""A subject's predicted effects as features."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from mixedsurv import LMEIOU, LogGammaBivariateLME, MultiOutcomeModel, Outcome, Surv
from mixedsurv.model_selection import (
    ClusterKFold,
)
from mixedsurv.preprocessing import SubjectFeatures

LINE = "year + (1 + year | id)"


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
