"""Random effects with a log-gamma component: their posterior, and forecasts from it."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._data.frame import Frame, complete_rows
from .._integrate.log_gamma import SkewPosterior, integrate
from .._integrate.rules import covariance_root
from .._likelihood.log_gamma import Kernel
from .._model.laws import mixture_quantile
from .._model.linear import LinearRows
from .._model.records import Measurements
from .._model.skew_fit import SkewModel
from .._typing import Array
from .expectations import pieces


def effect_moments(kernel: Kernel, basis: Array) -> tuple[Array, Array]:
    """Return each subject's posterior means and standard deviations, (n, q)."""
    mean, slope, covariance = kernel.effects_given_skewed()
    first, second = kernel.posterior().moments()[:, :, None]
    variance = np.einsum("ij,njk,ik->ni", basis, covariance, basis)
    variance += (slope @ basis.T) ** 2 * (second - first**2)
    return (mean + slope * first) @ basis.T, np.sqrt(np.maximum(variance, 0))


def draw_effects(kernel: Kernel, basis: Array, n_draws: int, rng: np.random.RandomState) -> Array:
    """Draw the skewed component by inverting its distribution, then the rest given it; (n, draws, q)."""
    mean, slope, covariance = kernel.effects_given_skewed()
    posterior, (n, q) = kernel.posterior(points=40), mean.shape
    # One interpolation serves all subjects, each on its own stretch of the axis.
    levels = np.cumsum(posterior.weights, axis=1) - posterior.weights / 2
    uniform = np.clip(rng.uniform(size=(n, n_draws)), levels[:, :1], levels[:, -1:])
    stretch = 2.0 * np.arange(n)[:, None]
    skewed = np.interp(uniform + stretch, (levels + stretch).ravel(), posterior.nodes.ravel())
    root = covariance_root(covariance)
    normal = rng.standard_normal((n, n_draws, q)) @ root.swapaxes(1, 2)
    return (mean[:, None] + skewed[:, :, None] * slope[:, None] + normal) @ basis.T


@dataclass(frozen=True)
class Line:
    """An outcome on rows of X: ``fixed + z @ natural effects``, with NaN where it lacks covariates."""

    fixed: Array
    z: Array
    sigma: float

    def at(self, effects: Array) -> Array:
        return self.fixed + (self.z * effects).sum(axis=1)


def read_lines(spec: SkewModel, theta: Array, frame: Frame) -> dict[str, Line]:
    model, theta, lines = spec.model, spec.model_theta(theta), {}
    table, natural = frame.table(model.variables), model.parameters.natural(theta)
    for name, outcome in model.outcomes.items():
        needed = {variable: table[variable] for variable in outcome.predictor.variables}
        which = np.flatnonzero(complete_rows(needed, frame.filled(), "drop"))
        design = LinearRows.of(model, name, table, Measurements(which, which, 0.0 * which))
        fixed, z = np.full(len(frame), np.nan), np.zeros((len(frame), spec.level.size))
        fixed[which] = design.offset + design.x @ theta[outcome.predictor.parameters]
        z[which] = design.z @ np.linalg.inv(model.effect_basis)
        lines[name] = Line(fixed, z, natural[outcome.ancillary[0].place])
    return lines


@dataclass(frozen=True)
class SkewedEffects:
    """By subject, effects that are normal around ``mean + slope * s`` at each node ``s``."""

    mean: Array
    slope: Array
    covariance: Array
    skewed: SkewPosterior

    @classmethod
    def of_subjects(cls, kernel: Kernel) -> "SkewedEffects":
        return cls(*kernel.effects_given_skewed(), kernel.posterior())

    @classmethod
    def of_population(cls, kernel: Kernel, varies: bool) -> "SkewedEffects":
        slope, root = varies * kernel.loading[None], varies * kernel.factor[None]
        return cls(
            0 * slope,
            slope,
            root @ root.swapaxes(1, 2),
            integrate(np.zeros(1), np.zeros(1), kernel.angle, 30),
        )

    def forecast(
        self, line: Line, basis: Array, rows: Array, subjects: Array, alpha: float
    ) -> Array:
        result = np.empty((len(rows), 4))
        for which in pieces(len(rows), 10 * self.skewed.nodes.shape[1]):
            z, own = line.z[rows[which]] @ basis, subjects[which]
            moves = (z * self.slope[own]).sum(axis=1)[:, None] * self.skewed.nodes[own]
            rest, weights = (
                np.einsum("nq,nqr,nr->n", z, self.covariance[own], z),
                self.skewed.weights[own],
            )
            law, shift = (
                stats.norm(moves, np.sqrt(rest + line.sigma**2)[:, None]),
                (moves * weights).sum(axis=1),
            )
            centre = line.fixed[rows[which]] + (z * self.mean[own]).sum(axis=1)
            error = (
                np.sqrt(rest + ((moves - shift[:, None]) ** 2 * weights).sum(axis=1)) + 0 * centre
            )
            limits = [
                centre + mixture_quantile(law, weights, share)
                for share in (alpha / 2, 1 - alpha / 2)
            ]
            result[which] = np.column_stack([centre + shift, error, *limits])
        return result
