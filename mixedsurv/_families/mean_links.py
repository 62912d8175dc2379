"""Links between a mean and its predictor.

A family writes its density in the predictor of its own link. Under another link the predictor is
first converted to that one, without passing through a mean that could round to 0 or 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._algebra.jet import Jet, expit, log1mexp
from .._typing import Array
from .special_functions import log_normal_cdf


@dataclass(frozen=True)
class MeanLink:
    """From a mean to the predictor, and back on jets. The identity has no `inverse`."""

    name: str
    apply: Callable[[Array], Array]
    inverse: Callable[[Jet], Jet] | None
    means: tuple[float, float]  # the range of the inverse

    def mean(self, eta: Jet) -> Jet:
        return eta if self.inverse is None else self.inverse(eta)


def _probit_as_logit(eta: Jet) -> Jet:
    return log_normal_cdf(eta) - log_normal_cdf(-eta)


def _cloglog_as_logit(eta: Jet) -> Jet:
    # Below -30 the two links agree to rounding, and far nodes must stay finite.
    rate = np.exp(eta.value.clip(-30, 200))
    chance = -np.expm1(-rate)
    value = rate + np.log(chance) + np.minimum(eta.value + 30, 0)
    slope = rate / chance
    return eta.chain(value, lambda: (slope, slope * (1 - slope * np.exp(-rate))))


def _log_as_logit(eta: Jet) -> Jet:
    return eta - log1mexp(-eta)


def _identity_as_logit(eta: Jet) -> Jet:
    return eta.log() - (1 - eta).log()


def _cloglog(mean: Array) -> Array:
    return np.log(-np.log1p(-mean))


def _inverse_probit(eta: Jet) -> Jet:
    return log_normal_cdf(eta).exp()


def _inverse_cloglog(eta: Jet) -> Jet:
    return expit(_cloglog_as_logit(eta))


IDENTITY = MeanLink("identity", np.asarray, None, (-np.inf, np.inf))
LOG = MeanLink("log", np.log, Jet.exp, (0.0, np.inf))
LOGIT = MeanLink("logit", special.logit, expit, (0.0, 1.0))
PROBIT = MeanLink("probit", special.ndtri, _inverse_probit, (0.0, 1.0))
CLOGLOG = MeanLink("cloglog", _cloglog, _inverse_cloglog, (0.0, 1.0))
MEAN_LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG)}

# By a family's own link, the others that it can take, each with the conversion of its predictor.
CONVERSIONS: dict[str, dict[str, Callable[[Jet], Jet]]] = {
    "identity": {"log": Jet.exp},
    "log": {"identity": Jet.log},
    "logit": {
        "probit": _probit_as_logit,
        "cloglog": _cloglog_as_logit,
        "log": _log_as_logit,
        "identity": _identity_as_logit,
    },
}
