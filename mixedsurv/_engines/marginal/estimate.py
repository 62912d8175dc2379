"""The numbers of a fitted general model, and draws from their uncertainty."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._algebra.normal import covariance_root
from ..._data.hierarchy import Grouping
from ..._integrate.plan import Plan
from ..._integrate.rules import normal_draws
from ..._spec.model import Model
from ..._typing import Array


@dataclass(frozen=True)
class MarginalEstimate:
    """By level, `modes` has the standardised effects' posterior means and `spreads` their covariances."""

    model: Model
    theta: Array
    covariance: Array  # empty in a variant
    plan: Plan
    modes: dict[str, pd.DataFrame]
    spreads: dict[str, Array]
    roles: Any  # how the estimator reads its columns
    draws: Array | None = None  # of theta, (n, p), after sampling

    @property
    def strata(self) -> Grouping | None:
        """The columns within whose combinations risk scores are comparable."""
        designs = [o.strata.design for o in self.model.survival_outcomes if o.strata is not None]
        keys = tuple(dict.fromkeys(name for design in designs for name in design.variables))
        return Grouping(":".join(keys), keys) if keys else None

    def variants(self, n: int, rng: np.random.Generator) -> Iterator[Self]:
        """Draw the parameters and, independently, the known groups' effects."""
        if self.draws is None:
            thetas = self.theta + normal_draws(self.covariance, n, rng)
        else:
            thetas = self.draws[np.linspace(0, len(self.draws) - 1, n).astype(int)]
        roots = {name: covariance_root(spread) for name, spread in self.spreads.items()}
        for theta in thetas:
            modes = {
                name: self.modes[name]
                + np.einsum("nij,nj->ni", root, rng.standard_normal(root.shape[:2]))
                for name, root in roots.items()
            }
            yield replace(self, theta=theta, covariance=np.zeros(0), modes=modes)
