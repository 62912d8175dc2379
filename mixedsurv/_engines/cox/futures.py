"""Curves on Breslow's baseline."""

from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.leaf_design import pieces
from ..._algebra.normal import log_mean_exp
from ..._data.frame import Frame
from ..._data.units import known_units
from ..._integrate.steep import steep_line
from ..._messages import some
from ..._typing import Array
from ..futures import Futures
from .estimate import FrailtyEstimate
from .rows import FrailtyRows


@dataclass(frozen=True)
class StepFutures(Futures):
    """Curves on Breslow's baseline, averaged over a normal predictor; `drawn` fixes the predictor."""

    fit: FrailtyEstimate
    members: FrailtyRows
    stratum: Array
    start: Array
    drawn: Array | None = None

    is_step = True

    @classmethod
    def of(
        cls, fit: FrailtyEstimate, frame: Frame, members: FrailtyRows, start: Array
    ) -> "StepFutures":
        stratum = np.zeros(len(members.rows), int)
        if fit.roles.strata is not None:
            stratum = known_units(frame, fit.roles.strata, fit.baseline.strata, members.rows)
            if (stratum < 0).any():
                raise ValueError(
                    f"Rows {some(members.rows[stratum < 0])} are in a stratum of {fit.roles.strata.name!r} "
                    "that the fit did not see, so they have no baseline. Merge it with another."
                )
        return cls(fit, members, stratum, start)

    @property
    def event_times(self) -> Array:
        return np.unique(self.fit.baseline.time)

    def at(self, fit: FrailtyEstimate) -> "StepFutures":
        return replace(self, fit=fit)

    def exposure(self, time: Array, event: Array) -> Array:
        """Return each row's expected number of events up to its time, with ties as in the fit."""
        rows = self.members.rows
        baseline = self.fit.baseline
        exposure = self.cumulative_hazard(time[:, None])[:, 0]
        risk = np.exp(np.minimum(self.members.predictor(self.fit)[0] - baseline.shift, 500))
        exposure[rows] -= np.where(event[rows], risk * baseline.spared(self.stratum, time[rows]), 0)
        return np.maximum(exposure, 0)

    def cumulative_hazard(self, times: Array) -> Array:
        rows = self.members.rows
        baseline = self.fit.baseline
        result = np.full(times.shape, np.nan)
        mean, variance = (
            self.members.predictor(self.fit) if self.drawn is None else (self.drawn, 0 * self.drawn)
        )
        edges = np.maximum(np.column_stack([self.start, times]), self.start[:, None])[rows]
        values = (
            baseline.at(self.stratum, edges)
            * np.exp(np.minimum(mean - baseline.shift, 500))[:, None]
        )
        sd = np.sqrt(variance)
        strengths = np.ceil(sd)
        for strength in np.unique(strengths[strengths > 0]):
            nodes, weights = steep_line(strength)
            alike = np.flatnonzero(strengths == strength)
            for piece in pieces(len(alike), 3 * len(nodes) * edges.shape[1]):
                which = alike[piece]
                multiples = np.exp(np.minimum(sd[which, None, None] * nodes, 200))
                values[which] = -log_mean_exp(-values[which, :, None] * multiples, weights)
        result[rows] = values[:, 1:] - values[:, :1]
        return result
