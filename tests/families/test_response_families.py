"""The built-in families against SciPy, statsmodels and lifelines."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from brute import normal_grid
from engine import assert_derivatives, likelihood_of
from glmms import every_response, glmm
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

from mixedsurv import GeneralHazard, Surv


@pytest.fixture(scope="module")
def data():
    return every_response()


def scipy_density(family, p, y, eta):
    mean, share = np.exp(eta), special.expit(eta)
    if family == "ordinal":
        cuts = np.r_[-np.inf, p.filter(like="cut"), np.inf]
        return np.log(special.expit(cuts[y + 1] - eta) - special.expit(cuts[y] - eta))
    second = p.iloc[-1]
    return {
        "gaussian": lambda: stats.norm.logpdf(y, eta, second),
        "bernoulli": lambda: stats.bernoulli.logpmf(y, share),
        "binomial": lambda: stats.binom.logpmf(y, 5, share),
        "poisson": lambda: stats.poisson.logpmf(y, mean),
        "negative_binomial": lambda: stats.nbinom.logpmf(y, 1 / second, 1 / (1 + second * mean)),
        "beta": lambda: stats.beta.logpdf(y, second * share, second * (1 - share)),
        "gamma": lambda: stats.gamma.logpdf(y, second, scale=mean / second),
    }[family]()


FAMILIES = [
    "gaussian",
    "bernoulli",
    "binomial",
    "poisson",
    "negative_binomial",
    "beta",
    "gamma",
    "ordinal",
]


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_with_weights_and_an_offset_against_scipy_on_a_grid(data, family):
    model = glmm(family, "x + offset(w / 5) + (1 | id)", weights="w").fit(data)
    p, (b, log_prior) = model.params_[family], normal_grid(model.random_covariance_["id"])
    eta = (p.get("Intercept", 0) + p["x"] * data.x + data.w / 5).to_numpy()[:, None] + b
    rows = data[["w"]].to_numpy() * scipy_density(family, p, data[[family]].to_numpy(), eta)
    expected = special.logsumexp(rows.reshape(60, 5, -1).sum(axis=1) + log_prior, axis=1).sum()
    assert model.log_likelihood_ == pytest.approx(expected, abs=0.006)
    assert_derivatives(*likelihood_of(model.set_params(n_points=25).fit(data), data))


@pytest.mark.filterwarnings("ignore:.*optimization failed to converge")
def test_fixed_effects_and_means_against_statsmodels(data):
    x = sm.add_constant(data.x)
    peers = {
        "negative_binomial": sm.NegativeBinomial(data.negative_binomial, x).fit(disp=0, gtol=1e-9),
        "beta": BetaModel(data.beta, x).fit(disp=0, gtol=1e-9),
        "ordinal": OrderedModel(data.ordinal, data[["x"]], distr="logit").fit(
            method="bfgs", disp=0, gtol=1e-9
        ),
    }
    for family, peer in peers.items():
        model = glmm(family, "x").fit(data)
        np.testing.assert_allclose(
            model.summary().loc[family, "x"][:2], [peer.params["x"], peer.bse["x"]], rtol=1e-3
        )
        mean = peer.predict() @ np.arange(4) if family == "ordinal" else peer.predict()
        np.testing.assert_allclose(model.predict(data), mean, rtol=1e-4)


def test_an_ordered_categorical_is_its_codes(data):
    labelled = data.assign(
        ordinal=pd.Categorical.from_codes(data.ordinal, list("dcba"), ordered=True)
    )
    np.testing.assert_allclose(
        glmm("ordinal").fit(labelled).params_, glmm("ordinal").fit(data).params_
    )


def test_no_overdispersion_is_the_poisson_boundary(data):
    counts = data.assign(negative_binomial=data.binomial, poisson=data.binomial)
    model, poisson = (glmm(family, "x").fit(counts) for family in ("negative_binomial", "poisson"))
    assert model.converged_ and "Poisson" in model.boundary_[0]
    assert model.log_likelihood_ == pytest.approx(poisson.log_likelihood_, abs=1e-6)


@pytest.mark.parametrize("q", [-0.7, 0.004, 1.0])
def test_the_generalised_gamma_against_scipy(gbsg, q):
    model = GeneralHazard("hormon", baseline="gengamma", fixed={"Q": q}).fit(
        gbsg, Surv(gbsg.years, gbsg.status)
    )
    p = model.params_.droplevel(0)
    w = np.sign(q) * (np.log(gbsg.years) - p["Intercept"] - p["hormon"] * gbsg.hormon) / p["sigma"]
    error = stats.loggamma(q**-2, loc=np.log(q**2) / abs(q), scale=1 / abs(q))
    survival = error.logsf(w) if q > 0 else error.logcdf(w)
    expected = np.where(
        gbsg.status, error.logpdf(w) - np.log(p["sigma"] * gbsg.years), survival
    ).sum()
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-3)
