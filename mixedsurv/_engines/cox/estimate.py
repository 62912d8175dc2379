"""The numbers of a fitted frailty model, and draws from their uncertainty."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np
import pandas as pd

from ..._data.episodes import FrailtyRoles
from ..._data.hierarchy import Grouping
from ..._typing import Array
from .baseline import StepBaseline
from .history import FrailtyHistory
from .parameters import FrailtyModel


@dataclass(frozen=True)
class FrailtyEstimate:
    """Forecasts need each training row's frailty, which `history` keeps."""

    spec: FrailtyModel
    roles: FrailtyRoles
    beta: Array
    theta: Array
    covariance: Array
    baseline: StepBaseline
    effects: list[pd.DataFrame]  # by level
    errors: list[pd.DataFrame]
    history: FrailtyHistory | None

    @property
    def strata(self) -> Grouping | None:
        return self.roles.strata

    def variants(self, n: int, rng: np.random.Generator, batch: int) -> Iterator[list[Self]]:
        each = self._variants(n, rng)
        batch = min(batch, 20)  # each holds all effects, and more would gain nothing
        for _ in range(0, n, batch):
            yield list(islice(each, batch))

    def _variants(self, n: int, rng: np.random.Generator) -> Iterator[Self]:
        """Draw the parameters, the baseline and the effects.

        The mean of a level's intercepts cannot be told from the baseline, so the two move oppositely.
        """
        p = len(self.beta)
        prior = self.spec.prior(self.theta)
        for change, increments in self.baseline.draws(self.covariance, n, rng):
            effects = []
            history = self.history
            lift = 0.0
            for level, means, errors in zip(
                self.spec.levels, self.effects, self.errors, strict=True
            ):
                common = (
                    np.diag(level.covariance(self.theta))
                    / len(means)
                    * (means.columns == "Intercept")
                )
                shared = np.sqrt(common) * rng.standard_normal()
                separate = np.sqrt(np.maximum(errors**2 - common, 0)) * rng.standard_normal(
                    means.shape
                )
                effects.append(means + separate - shared)
                lift += shared.sum()
            if history is not None:
                shared = np.sqrt(prior.variance / len(history.subjects)) * rng.standard_normal()
                separate = history.error * rng.standard_normal(len(history.error))
                history = replace(history, frailty=history.frailty + separate - shared)
                lift += shared
            base = self.baseline
            hazard = increments * np.exp(lift - base.means @ change[:p])
            yield replace(
                self,
                beta=self.beta + change[:p],
                theta=self.theta + change[p:],
                baseline=replace(base, hazard=hazard),
                effects=effects,
                history=history,
            )
