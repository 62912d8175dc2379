"""A family that changes another one in some respects."""

from typing import Any

from .._algebra.expression import Expression
from .._typing import Array
from .ancillary import Wanted
from .family import Family, Inputs, Start
from .mean_links import MeanLink


class Modified(Family):
    """Answers as its `base` does, but is never treated as normal."""

    has_law = True

    def __init__(self, base: Family) -> None:
        self.base = base
        self.link = base.link
        self.support = base.support
        self.second = base.second
        self.limit = base.limit
        self.has_trials = base.has_trials
        self.has_scale = base.has_scale

    @property
    def own_link(self) -> MeanLink:
        return self.base.own_link

    def holds(self, y: Array) -> Array:
        return self.base.holds(y)

    def start(self, outcome: str, y: Array) -> Start:
        return self.base.start(outcome, y)

    def ancillaries(self, y: Array, residuals: Array, leaf: Array) -> list[Wanted]:
        return self.base.ancillaries(y, residuals, leaf)

    def mean(self, inputs: Inputs) -> Expression:
        return self.base.mean(inputs)

    def law_arguments(self, inputs: Inputs) -> list[Expression]:
        return self.base.law_arguments(inputs)

    def law_at(self, values: list[Array], categories: Array, trials: Array | float) -> Any:
        return self.base.law_at(values, categories, trials)
