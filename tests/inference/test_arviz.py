"""The export to ArviZ, in whichever of its releases 0 and 1 is installed."""

import pickle
from pathlib import Path

import arviz
import numpy as np
import pytest

from mixedsurv import JointLongSurv, Surv
from mixedsurv.datasets import make_joint

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge. (R-hat|the effective)")


def loo_deviance(exported, **options):
    loo = arviz.loo(exported, **options)
    return -2 * float(loo.elpd_loo if arviz.__version__.startswith("0.") else loo.elpd)


@pytest.fixture(scope="module")
def data():
    return make_joint(80, random_state=0)


@pytest.fixture(scope="module")
def sampled(data):
    model = JointLongSurv("marker ~ time + (1 | id)", time="time", method="mcmc")
    return model.set_params(n_draws=300, n_warmup=100).fit(*data)


@pytest.fixture(scope="module")
def complete(sampled, data):
    return sampled.to_arviz(*data)


def test_loo_agrees_with_the_waic(sampled, complete):
    assert complete.log_likelihood["marginal"].shape == (2, 300, 80)
    # The WAIC's penalty is about 14, and from 100 draws it has an error of about 1.
    assert loo_deviance(complete) == pytest.approx(sampled.waic_, abs=3)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # which 100 draws cannot tell
def test_loo_without_the_data_agrees_with_the_waic(sampled):
    restored = pickle.loads(pickle.dumps(sampled))
    assert loo_deviance(restored.to_arviz(), reff=1) == pytest.approx(sampled.waic_, abs=1)


def test_the_stored_log_likelihood_is_labelled_by_its_draws_and_clusters(sampled, complete):
    stored = sampled.to_arviz().log_likelihood["marginal"]
    expected = complete.log_likelihood["marginal"].sel(draw=stored.draw, cluster=stored.cluster)
    assert stored.shape == (2, 50, 80)
    np.testing.assert_allclose(stored, expected, atol=2e-3)


def test_a_value_is_the_log_likelihood_of_its_cluster_at_its_draw(sampled, complete, data):
    X, y = data
    draw = sampled.posterior_draws().loc[1, 17]
    at_draw = JointLongSurv(sampled.longitudinal, time="time", fixed=draw.to_dict()).fit(X, y)
    for cluster in (1, 40, 80):
        rows = (X.id == cluster).to_numpy()
        found = complete.log_likelihood["marginal"].sel(chain=1, draw=17, cluster=cluster)
        assert float(found) == pytest.approx(at_draw.log_likelihood(X[rows], y[rows]), abs=2e-3)


def test_slashes_in_outcomes_levels_terms_and_causes(data):
    X, y = data
    cause = np.where(y["event"], np.where(X.id % 2, "a/b", "a_b"), "none")
    X = X.assign(draw=X.id % 8).rename(columns={"marker": "mg/dl", "id": "no/yr", "trt": "on/off"})
    model = JointLongSurv(
        "`mg/dl` ~ time + `on/off` + (1 | draw) + (1 | `no/yr`)", time="time", method="mcmc"
    )
    model.set_params(n_draws=10, n_warmup=10).fit(X, Surv(y["time"], cause, censored="none"))
    exported = model.to_arviz()
    posterior = exported.posterior
    draws = model.posterior_draws()
    assert len(posterior.data_vars) == len(draws.columns.unique("part"))
    assert not any("/" in name for name in posterior.variables)
    np.testing.assert_array_equal(posterior["mg_dl"].values.reshape(20, -1), draws["mg/dl"])
    assert list(posterior["mg_dl_term"].values) == list(draws["mg/dl"].columns)
    assert len(arviz.summary(exported, kind="stats")) == draws.shape[1]
    assert list(exported.log_likelihood["cluster"].values) == list(range(8))


def test_a_model_of_the_first_release_has_a_log_likelihood_given_its_data(clean):
    model = pickle.loads((Path(__file__).parents[1] / "stored/format1/sampled.pkl").read_bytes())
    assert not hasattr(model.to_arviz(), "log_likelihood")
    exported = model.to_arviz(clean, Surv(clean.stop, clean.died))
    assert exported.log_likelihood["marginal"].shape == (2, 20, 50)
    with pytest.raises(ValueError, match="both X and y"):
        model.to_arviz(clean)
