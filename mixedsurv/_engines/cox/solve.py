"""A frailty model's whole fit: the plain Cox model, then the variances, then the covariance of both."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._optimize.constraint import Held
from ..._optimize.diagnosis import diagnose, inverse_information
from ..._optimize.driver import Driver
from ..._typing import Array
from .curvature import FrailtyData
from .mode import Mode, null_curvature
from .parameters import FrailtyModel
from .partial import Partial
from .variances import FrailtyFitter, plain_cox


@dataclass(frozen=True)
class FrailtySolution:
    """`partial` has centred covariates; `influence` gives each row's on the coefficients, (p, rows)."""

    beta: Array
    theta: Array
    covariance: Array
    value: float
    failure: str | None
    partial: Partial
    mode: Mode | None
    influence: Callable[[], Array]
    design_key: tuple[float, ...]


def solve_frailty(
    spec: FrailtyModel, data: FrailtyData, driver: Driver, reml: bool, theta: Array, held: Held
) -> FrailtySolution:
    own, x = slice(1, spec.n_fixed + 1), data.x - data.x.mean(axis=0)
    base, axes, log_det = held.linear(
        spec.model.parameters.transform[own, own], np.zeros(spec.n_fixed)
    )

    def restricted() -> FrailtyData:
        return replace(data, x=x @ axes, offset=data.offset + x @ base)

    plain, key = plain_cox(restricted(), driver), (axes.shape[1], log_det)
    failure = diagnose(
        plain, spec.names, lambda gamma: spec.natural(np.r_[base + axes @ gamma, theta])
    )
    beta, value, mode = base + axes @ plain.theta, plain.value, None
    partial, variances = (
        Partial(data.sets, data.offset + x @ beta),
        np.zeros((len(theta), len(theta))),
    )
    covariance, randoms = axes @ inverse_information(plain) @ axes.T, np.zeros((len(beta), 1))
    if spec.free.any():
        # Directions in which the coefficients are infinite stay where the plain fit left them.
        curvature, directions = np.linalg.eigh(plain.information)
        finite = curvature > (1e-3 if failure else 0)
        lost, axes = axes @ directions[:, ~finite], axes @ directions[:, finite]
        base = base + lost @ lost.T @ beta
        fitter = FrailtyFitter(
            spec,
            null_curvature(restricted(), axes.T @ beta),
            driver,
            held.subset(held.places >= len(beta)),
        )
        optimum = (fitter.restricted if reml else fitter.maximum_likelihood)(theta)
        theta, mode = optimum.theta, fitter.mode(optimum.theta)
        beta, partial, columns = (
            base + axes @ mode.effects.beta,
            mode.factorization.curvature.partial,
            mode.factorization.beta_directions(),
        )
        inverse = np.reshape([column.beta for column in columns], (len(columns), len(columns)))
        covariance = axes @ inverse @ axes.T + 1e12 * lost @ lost.T
        randoms = axes @ np.reshape([column.random for column in columns], (len(columns), len(x)))
        if reml:
            optimum = replace(optimum, information=fitter.restricted_information(mode, optimum))
        failure, variances = (
            failure or diagnose(optimum, spec.names, spec.variances),
            inverse_information(optimum),
        )
        value = mode.integrated + reml * (
            len(columns) * np.log(2 * np.pi) / 2 + log_det - mode.factorization.log_det_beta / 2
        )

    def influence() -> Array:
        rows = [
            partial.influence(x @ row, random)
            for row, random in zip(covariance, randoms, strict=True)
        ]
        return np.reshape(rows, (len(beta), len(x)))

    return FrailtySolution(
        beta,
        theta,
        linalg.block_diag(covariance, variances),
        value,
        failure,
        partial,
        mode,
        influence,
        key,
    )
