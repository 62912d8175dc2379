"""The parameters of a model with a process, in the optimiser's terms and in the user's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._families.process import BROWNIAN, STRAIGHT, variance_at_one
from ..._spec.levels import factor_layout, snap_levels
from ..._spec.linear_rows import LinearRows
from ..._spec.model import Model
from ..._storage import stored
from ..._typing import Array
from .likelihood import ProfiledLikelihood

# Places in ``theta``.
ANGLE = -2
ALPHA = -1

PROCESS_TERMS = {"iou": ("alpha", "tau", "omega"), "brownian": ("phi",), None: ()}


@stored("process_model")
@dataclass(frozen=True)
class ProcessModel:
    """A one-outcome model and its process.

    The variance parameters ``theta`` are the factor's entries, the angle and ``log alpha``. The
    full vector puts the fixed effects and the log of the overall scale before them.
    """

    model: Model
    process: str | None
    time_unit: float

    @property
    def n_fixed(self) -> int:
        return len(self.model.outcomes["response"].predictor.parameters)

    @property
    def unit(self) -> float:
        return self.model.outcomes["response"].predictor.unit

    @property
    def n_free(self) -> int:
        return min(len(PROCESS_TERMS[self.process]), 2)

    @property
    def levels(self) -> list[Any]:
        """The level, with its parameters counted from the start of ``theta``."""
        return [
            replace(level, parameters=np.arange(len(level.rows))) for level in self.model.levels
        ]

    @property
    def names(self) -> list[tuple[str, str]]:
        return self.model.parameters.names + [
            ("process", term) for term in PROCESS_TERMS[self.process]
        ]

    @property
    def scales(self) -> list[str]:
        return self.model.parameters.scales + ["log"] * len(PROCESS_TERMS[self.process])

    def likelihood(self, rows: LinearRows, weights: Array, reml: bool) -> ProfiledLikelihood:
        x, z, y = (v / self.unit for v in (rows.x, rows.z, rows.response - rows.offset))
        return ProfiledLikelihood(
            x=x,
            z=z,
            y=y,
            time=rows.time,
            leaf=rows.leaf,
            weights=weights,
            layout=factor_layout(self.levels),
            reml=reml,
        )

    def natural(self, full: Array) -> Array:
        p = self.n_fixed
        scale = np.exp(full[self.n_fixed])
        values = self.model.natural(np.r_[full[:p], 0.0, scale * full[p + 1 : ANGLE]])
        noise = np.cos(full[ANGLE]) ** 2
        values[p] *= scale * np.sqrt(noise) if full[ANGLE].real != np.pi / 2 else 0.0
        alpha = np.exp(full[ALPHA])
        omega = (
            (self.unit * scale * np.sin(full[ANGLE])) ** 2 / variance_at_one(alpha) / self.time_unit
        )
        alpha = alpha / self.time_unit
        terms = [alpha, alpha * np.sqrt(omega), omega]
        if full[ANGLE].real == 0:
            terms = [np.nan, 0.0, 0.0]
        elif full[ALPHA].real == BROWNIAN:
            terms = [np.inf, np.inf, omega]
        elif full[ALPHA].real == STRAIGHT:
            terms = [0.0, 0.0, np.inf]
        return np.r_[values, terms[3 - len(PROCESS_TERMS[self.process]) :]]

    def standardized(self, natural: Array) -> Array:
        """Return ``theta`` for natural values, a little inside any boundary; tau is ignored."""
        alpha_place = len(self.model.parameters)
        p = self.n_fixed
        log_alpha = BROWNIAN
        share = 0.0
        if self.process == "iou":
            alpha = np.nan_to_num(natural[alpha_place] * self.time_unit, nan=3.0)
            log_alpha = float(np.log(np.clip(alpha, 1e-3, 1e4)))
        if self.process:
            omega = min(natural[-1] * self.time_unit / self.unit**2, 1e6)
            share = max(omega * float(variance_at_one(np.exp(log_alpha))), 1e-6)
        noise = max(natural[p] / self.unit, 1e-4) ** 2
        factors = [level.standardized(natural[level.parameters]) for level in self.model.levels]
        relative = np.concatenate([np.zeros(0), *factors]) / np.sqrt(share + noise)
        return np.r_[relative, np.arctan(np.sqrt(share / noise)), log_alpha]

    def snap(self, theta: Array, information: Array) -> tuple[Array, Array]:
        theta, free = snap_levels(self.levels, theta, information)
        nearest = np.round(theta[ANGLE] / (np.pi / 2))
        distance = theta[ANGLE] - nearest * np.pi / 2
        if abs(distance) < 0.03 and distance**2 * abs(information[ANGLE, ANGLE]) < 1e-5:
            theta[ANGLE] = nearest % 2 * np.pi / 2
            free[ANGLE] = False
            free[ALPHA] = theta[ANGLE] != 0
        if free[ALPHA] and abs(information[ALPHA, ALPHA]) < 1e-4:
            theta[ALPHA] = BROWNIAN if theta[ALPHA] > 1 else STRAIGHT
            free[ALPHA] = False
        return theta, free

    def boundary(self, theta: Array) -> list[str]:
        found = [text for level in self.levels for text in level.boundary(theta)]
        if self.process and theta[ANGLE] == 0:
            return [
                *found,
                f"process: {PROCESS_TERMS[self.process][-1]} = 0, so there is no process",
            ]
        if theta[ANGLE] == np.pi / 2:
            found.append("response: sigma = 0")
        if self.process == "iou" and theta[ALPHA] == BROWNIAN:
            found.append("process: alpha = inf, so it is Brownian motion with phi = omega")
        if theta[ALPHA] == STRAIGHT:
            found.append("process: alpha = 0, so it is a random slope")
        return found
