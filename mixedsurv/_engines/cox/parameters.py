"""The parameters of a frailty model, in the optimiser's terms and in the user's."""

from dataclasses import dataclass, replace

import numpy as np

from ..._spec.levels import Level, factor_layout, snap_levels
from ..._spec.model import Model
from ..._storage import stored
from ..._typing import Array
from .curvature import Prior

# Places in ``theta``.
SD = -2
ANGLE = -1


@stored("frailty_model")
@dataclass(frozen=True)
class FrailtyModel:
    """A predictor and its row-level frailties.

    ``theta`` is the levels' factor entries, the frailties' standard deviation, and the arcsine of
    phi. The last two stay at 0 in a model without them.
    """

    model: Model
    subject: str | None
    correlation: str | None  # "ar1", "independent", or None for no row-level frailties

    @property
    def n_fixed(self) -> int:
        return len(self.model.outcomes["survival"].predictor.parameters) - 1  # less the intercept

    @property
    def levels(self) -> list[Level]:
        return [
            replace(level, parameters=level.parameters - self.n_fixed - 1)
            for level in self.model.levels
        ]

    @property
    def start(self) -> Array:
        of_frailties = {"ar1": [0.7, 0.5], "independent": [0.5, 0.0], None: [0.0, 0.0]}[
            self.correlation
        ]
        return np.r_[self.model.parameters.start[self.n_fixed + 1 :], of_frailties]

    @property
    def free(self) -> Array:
        of_frailties = [self.correlation is not None, self.correlation == "ar1"]
        return np.r_[np.ones(len(self.start) - 2, bool), of_frailties]

    @property
    def _frailty_terms(self) -> dict[str, str]:
        terms = {"variance": "log", "theta": "log", "phi": "correlation"}
        return dict(list(terms.items())[: {"ar1": 3, "independent": 1, None: 0}[self.correlation]])

    @property
    def _intercepts(self) -> Array:
        return np.array([term == "sd(Intercept)" for _, term in self.model.parameters.names])

    @property
    def names(self) -> list[tuple[str, str]]:
        names = zip(self.model.parameters.names, self._intercepts, strict=True)
        shared = [
            (part, "variance" if is_intercept else term) for (part, term), is_intercept in names
        ][1:]
        return shared + [(str(self.subject), term) for term in self._frailty_terms]

    @property
    def scales(self) -> list[str]:
        return self.model.parameters.scales[1:] + list(self._frailty_terms.values())

    def prior(self, theta: Array) -> Prior:
        return Prior(factor_layout(self.levels).factor(theta), theta[SD] ** 2, np.sin(theta[ANGLE]))

    def natural(self, full: Array) -> Array:
        """Map the coefficients followed by ``theta`` to what `summary` shows."""
        values = self.model.natural(np.r_[0.0, full[:SD]])
        values[self._intercepts] **= 2
        variance = full[SD] ** 2
        phi = np.sin(full[ANGLE])
        of_frailties = [variance, variance * (1 - phi**2), phi if full[SD].real else np.nan]
        return np.r_[values[1:], of_frailties[: len(self._frailty_terms)]]

    def variances(self, theta: Array) -> Array:
        """Like `natural`, with the coefficients at 0."""
        return self.natural(np.r_[np.zeros(self.n_fixed), theta])

    def standardized(self, natural: Array) -> Array:
        """Return ``theta`` for natural values; what lies on the boundary starts afresh."""
        values = dict(zip(self.names, natural, strict=True))
        of_levels = np.r_[0.0, natural[: len(self._intercepts) - 1]]
        of_levels[self._intercepts] = np.sqrt(of_levels[self._intercepts])
        theta = self.start
        for level, placed in zip(self.model.levels, self.levels, strict=True):
            theta[placed.parameters] = level.standardized(of_levels[level.parameters])
        if self.correlation is not None:
            theta[SD] = np.sqrt(values[str(self.subject), "variance"]) or theta[SD]
            phi = values.get((str(self.subject), "phi"), np.nan)
            if abs(phi) < 1:
                theta[ANGLE] = np.arcsin(phi)
        return theta

    def snap(self, theta: Array, information: Array) -> tuple[Array, Array]:
        theta, free = snap_levels(self.levels, theta, information)
        for k, distance in ((ANGLE, np.cos(theta[ANGLE])), (SD, theta[SD])):
            if abs(distance) < 0.03 and distance**2 * abs(information[k, k]) < 1e-5:
                theta[k] = np.sign(np.sin(theta[k])) * np.pi / 2 if k == ANGLE else 0.0
                free[k:] = False
        return theta, free & self.free

    def boundary(self, theta: Array) -> list[str]:
        found = [
            t.replace("sd(Intercept)", "variance")
            for level in self.levels
            for t in level.boundary(theta)
        ]
        if self.correlation and theta[SD] == 0:
            found.append(f"{self.subject}: variance = 0")
        elif abs(theta[ANGLE]) == np.pi / 2:
            kind = "1, so the frailty is shared" if theta[ANGLE] > 0 else "-1"
            found.append(f"{self.subject}: phi = {kind}")
        return found
