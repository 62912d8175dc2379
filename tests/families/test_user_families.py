"""Families and baselines from plain functions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from glmms import every_response
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from mixedsurv import GeneralHazard, MultiOutcomeModel, Outcome, Surv
from mixedsurv.families import UserFamily, UserHazard
from mixedsurv.model_selection import ClusterKFold


@pytest.fixture(scope="module")
def data():
    return every_response()


def normal(y, eta, sigma):
    return stats.norm.logpdf(y, eta, sigma)


def test_a_users_gaussian_equals_the_built_in_one(small_pbc):
    formula, family = (
        "platelet ~ year + (1 + year | id)",
        UserFamily(normal, ancillary=["sigma"], positive=["sigma"]),
    )
    own, built_in = (
        MultiOutcomeModel([Outcome(formula, f)]).fit(small_pbc) for f in (family, "gaussian")
    )
    pd.testing.assert_frame_equal(own.summary(), built_in.summary(), rtol=1e-3)
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(own)).predict(small_pbc), built_in.predict(small_pbc), rtol=1e-4
    )


WEIBULL = {
    "hazard": lambda t, eta, shape: shape * t ** (shape - 1) * np.exp(eta),
    "log_hazard": lambda t, eta, shape: np.log(shape) + (shape - 1) * np.log(t) + eta,
    "cumulative_hazard": lambda t, eta, shape: t**shape * np.exp(eta),
}


@pytest.mark.parametrize(
    "given", [["hazard"], ["log_hazard"], ["cumulative_hazard"], ["hazard", "cumulative_hazard"]]
)
def test_a_users_weibull_equals_the_built_in_one(kidney, given):
    family = UserHazard(
        **{name: WEIBULL[name] for name in given}, ancillary=["shape"], positive=["shape"]
    )
    y = Surv(kidney.time, kidney.status)
    own, built_in = (
        GeneralHazard("age + female + (1 | id)", baseline=b).fit(kidney, y)
        for b in (family, "weibull")
    )
    np.testing.assert_allclose(own.summary().iloc[:, :2], built_in.summary().iloc[:, :2], rtol=1e-3)
    curves = [model.predict_survival_function(kidney, [50, 200]) for model in (own, built_in)]
    np.testing.assert_allclose(*curves, atol=1e-4)


def test_a_users_family_works_in_clone_and_a_parallel_search(data):
    family = UserFamily(lambda y, eta: stats.poisson.logpmf(y, np.exp(eta)), link="log")
    grid = {"outcomes": [[Outcome("poisson ~ x + (1 | id)", own)] for own in (family, "poisson")]}
    search = GridSearchCV(
        clone(MultiOutcomeModel(grid["outcomes"][0])), grid, cv=ClusterKFold("id", 2), n_jobs=2
    )
    np.testing.assert_allclose(*search.fit(data).cv_results_["mean_test_score"], rtol=1e-6)
