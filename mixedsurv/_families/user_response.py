"""A family that a user's function defines."""

from collections.abc import Sequence

import numpy as np

from .._algebra.expression import Affine, Composite, Expression
from .._typing import Array
from .ancillary import Wanted
from .family import Density, Family, Inputs, Start
from .mean_links import MEAN_LINKS, MeanLink
from .user import UserFamily
from .user_calls import wanted_by


class UserResponse(Family):
    links = ()

    def __init__(self, definition: UserFamily) -> None:
        self.definition = definition
        self.link = MEAN_LINKS[definition.link]

    @property
    def own_link(self) -> MeanLink:
        return self.link

    @property
    def is_on_response_scale(self) -> bool:
        return self.definition.mean is None and self.link.inverse is None

    @property
    def extra_predictors(self) -> Sequence[str]:
        return self.definition.predictors

    def start(self, outcome: str, y: Array) -> Start:
        return Start(np.zeros(len(y))) if self.definition.mean else super().start(outcome, y)

    def ancillaries(self, y: Array, residuals: Array, leaf: Array) -> list[Wanted]:
        return wanted_by(self.definition)

    def check_start(self, inputs: Inputs, eta: Array, y: Array) -> None:
        function = self.definition.log_density
        starts = [np.full(len(y), wanted.start) for wanted in wanted_by(self.definition)]
        starts += [np.zeros(len(y)) for _ in self.extra_predictors]
        inputs.user_function(function).check(eta, *starts, y, *inputs.time_for(function))

    def density(self, inputs: Inputs, y: Array, trials: Array | None) -> Density:
        function = self.definition.log_density
        data = [y, *inputs.time_for(function)]
        return Density(inputs.user_function(function), [inputs.eta, *inputs.others], data)

    def mean(self, inputs: Inputs) -> Expression:
        function = self.definition.mean
        if function is None:
            return super().mean(inputs)
        times = map(Affine.known, inputs.time_for(function))
        arguments = (inputs.eta, *inputs.others, *times)
        return Composite(inputs.user_function(function, 0).with_known, arguments)
