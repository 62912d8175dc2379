"""Priors, all in standardised units so that the units of the data do not matter."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._messages import check_choice, check_positive
from .._optimize.sampler import slice_step
from .._typing import Array
from .model import Model

_DEFAULTS = {"half_cauchy": (1.0,), "inverse_gamma": (0.001, 0.001)}
_LARGEST = 25.0  # log strength; beyond it the penalty or the data are lost in rounding


@dataclass(frozen=True)
class ScalePrior:
    """Half-Cauchy (scale) on a standard deviation, or inverse-gamma (shape, scale) on its square."""

    kind: str
    values: tuple[float, ...]

    @classmethod
    def of(cls, setting: Any) -> "ScalePrior":
        kind, *values = setting if isinstance(setting, tuple | list) and setting else [setting]
        check_choice("prior", kind, _DEFAULTS)
        if values and len(values) != len(_DEFAULTS[kind]):
            raise ValueError(f"Write the prior as {(kind, *_DEFAULTS[kind])!r}, not {setting!r}.")
        for value in values:
            check_positive("Each number in prior", value)
        return cls(kind, tuple(map(float, values)) or _DEFAULTS[kind])

    def log_density(self, sd: Any) -> Any:
        """Return the log density of the standard deviation, up to a constant."""
        if self.kind == "half_cauchy":
            return -np.log1p((sd / self.values[0]) ** 2)
        shape, scale = self.values
        return -(2 * shape + 1) * np.log(sd) - scale / sd**2


@dataclass(frozen=True)
class Prior:
    """Normal coefficients, uniform correlations, and `scales` for every standard deviation."""

    model: Model
    scales: ScalePrior
    coefficient_sd: float

    @cached_property
    def variance_places(self) -> Array:
        return np.flatnonzero(np.isin(self.model.parameters.scales, ("sd", "correlation")))

    @cached_property
    def _ranges(self) -> list[Array]:
        """For each smooth, the directions that its penalties restrain."""
        spectra = (
            np.linalg.eigh(np.sum(smooth.penalties, axis=0)) for smooth in self.model.smooths
        )
        return [axes[:, values > 1e-9] for values, axes in spectra]

    @cached_property
    def precision(self) -> Array:
        """The precision of the coefficients that no penalty restrains."""
        flat = np.eye(len(self.model.parameters))
        flat[self.variance_places] = 0.0
        for smooth, axes in zip(self.model.smooths, self._ranges, strict=True):
            flat[np.ix_(smooth.parameters, smooth.parameters)] -= axes @ axes.T
        return flat / self.coefficient_sd**2

    def inside(self, theta: Array) -> Array:
        """Flip signs that mean nothing, and step off the boundary."""
        return self.model.standardized(self.model.natural(theta))

    def log_variance_density(self, theta: Array) -> float:
        """Return the log prior of the effects' covariances, as a density of `theta`."""
        total = 0.0
        for level in self.model.levels:
            factor = level.factor(theta)
            diagonal = level.rows[level.rows == level.columns]
            if not (np.diag(factor) > 0).all():
                return -np.inf
            basis = level.basis[diagonal] / np.linalg.norm(
                level.basis[diagonal], axis=1, keepdims=True
            )
            sd = np.linalg.norm(basis @ factor, axis=1)
            # The Jacobian from the factor to standard deviations and correlations.
            below = np.bincount(level.columns)[diagonal]
            beside = np.bincount(level.rows)[diagonal]
            total += below @ np.log(factor[diagonal, diagonal]) - (below + beside - 1) @ np.log(sd)
            total += self.scales.log_density(sd).sum()
            for curve in level.curves.values():
                size, angle = theta[curve.parameters]
                if not 0 < angle < np.pi / 2:
                    return -np.inf
                total += self.scales.log_density(curve.natural(theta)).sum()
                total += np.log(size / np.cos(angle) ** 2)
        return float(total)

    @cached_property
    def _owners(self) -> list[tuple[Array, slice]]:
        """For each penalty, all those of its smooth within their range, and their places."""
        owners: list[tuple[Array, slice]] = []
        for smooth, axes in zip(self.model.smooths, self._ranges, strict=True):
            matrices = axes.T @ np.array(smooth.penalties) @ axes
            owners += [(matrices, slice(len(owners), len(owners) + len(matrices)))] * len(matrices)
        return owners

    def log_strength_density(self, k: int, strengths: Array) -> float:
        """Return the log prior of one ``log(1 / tau ** 2)``, plus its smooth's normalising constant."""
        matrices, places = self._owners[k]
        log_strength = math.log(strengths[k])
        if abs(log_strength) > _LARGEST:
            return -np.inf
        if len(matrices) == 1:
            log_det = matrices.shape[1] * log_strength
        else:
            log_det = np.linalg.slogdet(np.tensordot(strengths[places], matrices, 1))[1]
        return float(self.scales.log_density(strengths[k] ** -0.5) + (log_det - log_strength) / 2)

    def draw_strengths(self, squares: Array, strengths: Array, rng: np.random.Generator) -> Array:
        """Update the strengths given each ``theta' P theta``: by Gibbs if conjugate, else by slices."""
        strengths = strengths.copy()

        def log_conditional(k: int, log_strength: float) -> float:
            strengths[k] = math.exp(log_strength)
            return self.log_strength_density(k, strengths) - strengths[k] * squares[k] / 2

        for k, (matrices, _) in enumerate(self._owners):
            if len(matrices) == 1 and self.scales.kind == "inverse_gamma":
                shape, scale = self.scales.values
                strengths[k] = rng.gamma(
                    shape + matrices.shape[1] / 2, 1 / (scale + squares[k] / 2)
                )
            else:
                drawn = slice_step(partial(log_conditional, k), math.log(strengths[k]), 4.0, rng)
                strengths[k] = math.exp(drawn)
        return strengths
