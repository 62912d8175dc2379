"""The observed correlation beside a fitted process."""

import numpy as np
import pandas as pd
import pytest

from mixedsurv import LMEIOU

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_two_points_give_no_observed_correlation():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.repeat(np.arange(30), 4), "t": np.tile([0.0, 1, 2, 3], 30)})
    X = X[(X.t < 2) | (X.id < 5 - X.t)]
    y = rng.normal(size=30)[X.id] + rng.normal(size=len(X))
    table = LMEIOU("t + (1 | id)", time="t", process=None).fit(X, y).covariance_over_time(X, y)
    assert table.n.tolist() == [30, 30, 3, 2]
    assert table.loc[3, ["observed_variance", "observed_correlation"]].isna().all()
    right = np.corrcoef(y[(X.t == 0) & (X.id < 3)], y[X.t == 2])[0, 1]
    assert table.observed_correlation[2] == pytest.approx(right)
