"""The uncertainty of a step baseline's jumps, as far as bands need it."""

from dataclasses import dataclass

import numpy as np

from .._integrate.rules import normal_draws
from .._storage import stored
from .._typing import Array


@stored("jump_spread")
@dataclass(frozen=True)
class JumpSpread:
    """The log jumps follow the parameters with (jumps, p) `slopes`.

    Given the parameters, the log totals of `bins` of jumps are normal with this `covariance`, and
    each jump's share of its bin varies as that of `mass` events does.
    """

    jumps: Array
    mass: Array
    bins: Array
    slopes: Array
    covariance: Array

    def draws(self, changes: Array, rng: np.random.Generator) -> Array:
        """Return (jumps, D) sizes that go with (D, p) changes of the parameters."""
        n = len(changes)
        mass = self.mass[:, None]
        shares = self.jumps[:, None] * rng.gamma(mass, 1 / mass, (len(mass), n))
        starts = np.flatnonzero(np.diff(self.bins, prepend=-1))
        totals = np.add.reduceat(self.jumps, starts)[:, None]
        # Evenly spread draws come in an order, which must not be that of the parameters' draws.
        noise = rng.permutation(normal_draws(self.covariance, n, rng))
        totals = totals * np.exp(noise - np.diag(self.covariance) / 2).T
        factors = totals / np.maximum(np.add.reduceat(shares, starts), 1e-300)
        return shares * factors[self.bins] * np.exp(self.slopes @ changes.T)
