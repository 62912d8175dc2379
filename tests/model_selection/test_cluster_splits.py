"""Splits that keep clusters whole."""

import numpy as np
import pytest

from mixedsurv import Surv
from mixedsurv.model_selection import ClusterKFold, cluster_train_test_split


@pytest.mark.parametrize("shuffle", [False, True])
def test_folds_keep_subjects_whole_and_spread_the_events(pbc, shuffle):
    cv = ClusterKFold("id", shuffle=shuffle, stratify=True, random_state=0 if shuffle else None)
    folds = list(cv.split(pbc, Surv(pbc.years, pbc.died)))
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(len(pbc)))
    for train, test in folds:
        assert not set(pbc.id[train]) & set(pbc.id[test])
        assert pbc.iloc[test].drop_duplicates("id").died.sum() == 28


def test_train_test_split(pbc):
    y = Surv(pbc.years, pbc.died)
    train, test, _, y_test = cluster_train_test_split(pbc, y, "id", stratify=True, random_state=0)
    assert not set(train.id) & set(test.id) and len(train) + len(test) == len(pbc)
    assert test.id.nunique() == 78 and test.drop_duplicates("id").died.sum() == 35
    np.testing.assert_array_equal(y_test["time"], test.years)
