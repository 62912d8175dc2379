"""Measurements of which some are only known to lie beyond a limit.

A record's `side` is -1 if the value is below its response, 1 if above, and 0 if equal to it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._algebra.expression import Affine, Composite, Expression
from .._algebra.jet import Jet
from .._typing import Array
from .family import Density, Inputs
from .location_scale import LocationScale
from .modified import Modified


class Censored(Modified):
    """Means, forecasts and draws are those of the value itself, as if there were no limit."""

    base: LocationScale

    def density(self, inputs: Inputs, y: Array, trials: Array | None) -> Density:
        assert inputs.side is not None
        arguments = self.base.density(inputs, y, trials).arguments
        return Density(self.log_density, arguments, [y, inputs.side])

    def log_density(self, *arguments: Any) -> Jet:
        is_exact = arguments[-1][:, 0] == 0
        exact = _on_rows(is_exact, self.base.log_density, *arguments[:-1])
        return exact + _on_rows(~is_exact, self._log_chance_beyond, *arguments)

    def _log_chance_beyond(self, mean: Jet, log_sigma: Jet, *rest: Any) -> Jet:
        *shape, limit, side = rest
        return self.base.log_standard_cdf((mean - limit) * side * (-log_sigma).exp(), *shape)

    def expected_response(self, inputs: Inputs, y: Array) -> Expression:
        assert inputs.side is not None
        known = Affine.known(y), Affine.known(inputs.side)
        return Composite(self._expected, (*self.base.law_arguments(inputs), *known))

    def _expected(self, *arguments: Jet) -> Jet:
        mean, log_sigma, *shape, y, side = (argument.value for argument in arguments)
        sigma = np.exp(log_sigma)
        beyond = mean - side * sigma * self.base.mean_below(side * (mean - y) / sigma, *shape)
        return Jet(np.where(side == 0, y, beyond), {}, None)


def _on_rows(rows: Array, function: Callable[..., Jet], *arguments: Any) -> Jet:
    """Evaluate a function where `rows` is true, and give 0 elsewhere."""

    def taken(values: Any) -> Any:
        return values[rows] if np.ndim(values) else values

    def spread(values: Any) -> Array:
        whole = np.zeros((len(rows), np.shape(values)[1] if np.ndim(values) else 1))
        whole[rows] = values
        return whole

    chosen = (x.map(taken) if isinstance(x, Jet) else taken(x) for x in arguments)
    return function(*chosen).map(spread)
