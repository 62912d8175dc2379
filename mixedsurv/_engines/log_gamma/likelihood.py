"""The likelihood of Gaussian outcomes whose random effects have one log-gamma component.

Effects are ``L s`` with independent standardised ``s``. The normal components are integrated
exactly, which leaves a normal kernel in the skewed one. Parameters are the fixed effects, the
log residual deviations, the entries of ``L`` and the shape's angle, in that order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.cross_products import CrossProducts, Woodbury, block_diagonal, compress
from ..._algebra.factor import FactorLayout
from ..._algebra.leaf_design import LeafDesign
from ..._algebra.normal import HALF_LOG_2PI
from ..._integrate.log_gamma import SkewPosterior, integrate
from ..._optimize.newton import Evaluation
from ..._storage import stored
from ..._typing import Array

_ANGLE_STEP = 1e-3


@stored("subject_sums")
@dataclass(frozen=True)
class SubjectSums:
    """Each subject's data in the coordinates of `compress`, outcome after outcome."""

    products: Array  # (n, u, u)
    outcome: Array  # (u,)
    counts: Array  # (outcomes, n)
    x: Array  # (n, u, p)
    y: Array  # (n, u)
    z: Array  # (n, u, q)
    weights: Array

    @classmethod
    def of(
        cls, outcomes: Sequence[tuple[Array, Array, Array, Array]], weights: Array
    ) -> "SubjectSums":
        """Summarise ``(x, y, z, leaf)`` of each outcome."""
        n, products, xs, rest = len(weights), [], [], []
        for x, y, z, leaf in outcomes:
            basis, coordinates = compress(np.column_stack([x, y, z]), leaf, n)
            products.append(LeafDesign(basis, leaf, n).sums(basis).transpose(1, 0, 2))
            xs.append(coordinates[:, :, : x.shape[1]])
            rest.append(coordinates[:, :, x.shape[1] :])
        outcome = np.repeat(np.arange(len(xs)), [part.shape[1] for part in products])
        counts = np.array([np.bincount(leaf, minlength=n) for *_, leaf in outcomes])
        joined = np.concatenate(rest, axis=1)
        return cls(
            block_diagonal(products),
            outcome,
            counts,
            block_diagonal(xs),
            joined[..., 0],
            joined[..., 1:],
            weights,
        )


def _form(a: Array, matrices: Array, b: Array) -> Array:
    return np.einsum("nu,...nuv,nv->...n", a, matrices, b, optimize=matrices.ndim > 3)


class Kernel:
    """The model at one parameter vector, given the skewed component."""

    def __init__(self, data: SubjectSums, layout: FactorLayout, carrier: int, theta: Array) -> None:
        p, k = data.x.shape[2], len(data.counts)
        self.data, self.angle, log_sigma = data, theta[-1], theta[p : p + k]
        scaled = data.products * np.exp(-2 * log_sigma)[data.outcome]
        own = (data.outcome == np.arange(k)[:, None])[:, None, None, :] * scaled
        second = 4 * np.eye(k)[:, :, None, None, None] * own
        log_det = 2 * (log_sigma + HALF_LOG_2PI) @ data.counts
        cross = CrossProducts(
            scaled, -2 * own, second, log_det, 2.0 * data.counts, np.zeros((k, k, len(scaled)))
        )
        self.factor = layout.factor(theta)
        self.loading = self.factor[:, carrier].copy()
        self.factor[:, carrier] = 0.0
        self.skewed = layout.columns == carrier
        normal = replace(
            layout, rows=layout.rows[~self.skewed], columns=layout.columns[~self.skewed]
        )
        self.parts = Woodbury(cross, data.z, normal, self.factor)
        self.residual, self.direction = data.y - data.x @ theta[:p], data.z @ self.loading
        self.slope = _form(self.residual, self.parts.s, self.direction)
        self.precision = np.maximum(_form(self.direction, self.parts.s, self.direction), 0)
        self.base = -(self.parts.log_det + _form(self.residual, self.parts.s, self.residual)) / 2

    def posterior(self, shift: float = 0.0, points: int = 10) -> SkewPosterior:
        return integrate(self.slope, self.precision, self.angle + shift, points)

    def effects_given_skewed(self) -> tuple[Array, Array, Array]:
        """Return the effects' mean at ``s = 0``, its slope in ``s``, and their covariance."""
        gain = self.factor @ self.parts.gain
        mean, pull = (np.einsum("nqu,nu->nq", gain, v) for v in (self.residual, self.direction))
        return mean, self.loading - pull, self.factor @ self.parts.posterior @ self.factor.T


@dataclass(frozen=True)
class LogGammaLikelihood:
    """`layout.parameters` counts from the start of the whole vector; column `carrier` is skewed."""

    data: SubjectSums
    layout: FactorLayout
    carrier: int

    def kernel(self, theta: Array) -> Kernel:
        return Kernel(self.data, self.layout, self.carrier, theta)

    def value(self, theta: Array) -> float:
        kernel = self.kernel(theta)
        return float(self.data.weights @ (kernel.base + kernel.posterior().log_integral))

    def __call__(self, theta: Array, outer_product: bool = False, shape: bool = True) -> Evaluation:
        """Evaluate; `shape` asks for the derivatives in the angle, which are differences."""
        try:
            return self.differentiate(theta, outer_product, shape)[0]
        except np.linalg.LinAlgError:
            return Evaluation.impossible(len(theta))

    def differentiate(
        self, theta: Array, outer_product: bool, shape: bool
    ) -> tuple[Evaluation, Array]:
        """Return an evaluation with each subject's weighted score, (p, n)."""
        kernel = self.kernel(theta)
        data, layout, parts, weights = self.data, self.layout, kernel.parts, self.data.weights
        parts.differentiate()
        posterior, p, n = kernel.posterior(), data.x.shape[2], len(weights)
        moments = posterior.moments()
        in_covariance = np.r_[layout.parameters[~kernel.skewed], p + np.arange(len(data.counts))]
        in_mean = np.r_[np.arange(p), layout.parameters[kernel.skewed]]
        # The residual is r - s d. It falls by column j of `design` times s ** power[j] per unit.
        r, d = kernel.residual, kernel.direction
        design = np.concatenate([data.x, data.z[:, :, layout.rows[kernel.skewed]]], axis=2)
        power = 1 * (in_mean >= p)
        pulled = parts.s @ design
        by_power = np.zeros((3, len(theta), n))  # a subject's score is a quadratic in s
        by_power[power, in_mean] = np.einsum("nuj,nu->jn", pulled, r)
        by_power[power + 1, in_mean] = -np.einsum("nuj,nu->jn", pulled, d)
        moved_r, moved_d = (np.einsum("knuv,nv->knu", parts.s_first, v) for v in (r, d))
        by_power[0, in_covariance] = -(parts.log_det_first + (moved_r * r).sum(axis=2)) / 2
        by_power[1, in_covariance] = (moved_r * d).sum(axis=2)
        by_power[2, in_covariance] = -(moved_d * d).sum(axis=2) / 2
        scores = by_power[0] + (by_power[1:] * moments[:, None]).sum(axis=0)

        hessian = np.zeros((len(theta), len(theta)))
        if shape:
            up, down = kernel.posterior(_ANGLE_STEP), kernel.posterior(-_ANGLE_STEP)
            scores[-1] = (up.log_integral - down.log_integral) / (2 * _ANGLE_STEP)
            change = weights * (up.moments() - down.moments()) / (2 * _ANGLE_STEP)
            hessian[-1] = hessian[:, -1] = np.einsum("apn,an->p", by_power[1:], change)
            bend = up.log_integral - 2 * posterior.log_integral + down.log_integral
            hessian[-1, -1] = weights @ bend / _ANGLE_STEP**2
        value = float(weights @ (kernel.base + posterior.log_integral))
        if outer_product:
            return Evaluation(
                value, scores @ weights, (scores * weights) @ scores.T
            ), scores * weights

        raw = weights * np.vstack([np.ones(n), moments])
        mean = r - moments[0][:, None] * d
        spread = (moments[1] - moments[0] ** 2)[:, None, None] * d[:, :, None] * d[:, None, :]
        omega = weights[:, None, None] * (mean[:, :, None] * mean[:, None, :] + spread)
        hessian[np.ix_(in_covariance, in_covariance)] = -parts.second(omega, weights) / 2
        inner = design.swapaxes(1, 2) @ pulled
        hessian[np.ix_(in_mean, in_mean)] = -np.einsum(
            "nij,ijn->ij", inner, raw[power[:, None] + power]
        )
        mixed = sum(
            sign * np.tensordot(moved, design * raw[power + extra].T[:, None, :], 2)
            for sign, moved, extra in ((1, moved_r, 0), (-1, moved_d, 1))
        )
        hessian[np.ix_(in_covariance, in_mean)] = mixed
        hessian[np.ix_(in_mean, in_covariance)] = np.transpose(mixed)
        centred = np.array([posterior.nodes, posterior.nodes**2]) - moments[:, :, None]
        covariance = weights * np.einsum("ank,bnk->abn", centred * posterior.weights, centred)
        carried = np.einsum("abn,bpn->apn", covariance, by_power[1:])
        hessian += np.tensordot(by_power[1:], carried, axes=([0, 2], [0, 2]))
        return Evaluation(value, scores @ weights, -hessian), scores * weights
