"""Families with structural zeros, whose logit has a predictor of its own.

Under inflation the base family adds zeros of its own. Beyond a hurdle it gives none: counts are
truncated, and a positive family has none anyway.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._algebra.expression import Composite, Expression, multiply
from .._algebra.jet import Jet, expit, log1mexp
from .._typing import Array
from .ancillary import Wanted
from .family import Density, Family, Inputs, Start
from .modified import Modified

_TINY = 1e-100  # keeps the chance of a positive count above 0 at far nodes


@dataclass(frozen=True)
class LawWithZeros:
    """A zero with the chance `zero`, or else a draw from the part of `base` above `cut_off`.

    That is the share of the base's own zeros that a hurdle removes, and `kept` is the rest.
    """

    base: Any
    zero: Array
    is_discrete: bool
    cut_off: Array | float = 0.0
    kept: Array | float = 1.0
    least: float = 0.0  # of the draws from the base

    def mean(self) -> Array:
        return (1 - self.zero) / self.kept * self.base.mean()

    def var(self) -> Array:
        square = (1 - self.zero) / self.kept * (self.base.var() + self.base.mean() ** 2)
        return square - self.mean() ** 2

    def cdf(self, x: Array) -> Array:
        above = np.minimum(self.base.sf(x) / self.kept, 1)
        return np.where(x < 0, 0.0, 1 - (1 - self.zero) * above)

    def ppf(self, share: Array | float) -> Array:
        within = (share - self.zero) / np.maximum(1 - self.zero, _TINY)
        level = np.clip(self.cut_off + self.kept * within, _TINY, 1 - 1e-15)
        drawn = self.base.ppf(np.where(within > 0, level, 0.5))
        return np.where(within > 0, np.maximum(drawn, self.least), 0.0)


class WithZeros(Modified):
    """The arguments of its densities and laws are the zero's logit, and then the base's."""

    structural_share = 1.0  # of the zeros, as a start

    @property
    def is_on_response_scale(self) -> bool:
        return False

    def start(self, outcome: str, y: Array) -> Start:
        is_positive = y > 0
        if is_positive.all():
            raise ValueError(f"The outcome {outcome!r} has no zeros. Leave zero and hurdle out.")
        of_positives = self.base.start(outcome, y[is_positive]).guess
        guess = np.full(len(y), of_positives.mean())
        guess[is_positive] = of_positives
        zero = special.logit(self.structural_share * (1 - is_positive.mean()))
        return Start(guess, zero=float(zero))

    def ancillaries(self, y: Array, residuals: Array, leaf: Array) -> list[Wanted]:
        return self.base.ancillaries(y[y > 0], residuals[y > 0], leaf[y > 0])

    def density(self, inputs: Inputs, y: Array, trials: Array | None) -> Density:
        base = self.base.density(inputs, y, trials)
        return Density(self.log_density, [inputs.zero, *base.arguments], [*base.data, y == 0])

    def mean(self, inputs: Inputs) -> Expression:
        return multiply(Composite(_chance_against, (inputs.zero,)), self.base.mean(inputs))

    def law_arguments(self, inputs: Inputs) -> list[Expression]:
        return [inputs.zero, *self.base.law_arguments(inputs)]

    def law_at(self, values: list[Array], categories: Array, trials: Array | float) -> LawWithZeros:
        base = self.base.law_at(values[1:], categories, trials)
        return LawWithZeros(base, special.expit(values[0]), self.base.is_count)


def _chance_against(logit: Jet) -> Jet:
    return expit(-logit)


class ZeroInflated(WithZeros):
    structural_share = 0.5

    def log_density(self, zero: Jet, *arguments: Any) -> Jet:
        *of_base, is_zero = arguments
        count = self.base.log_density(*of_base)
        either = zero + (count - zero).softplus()
        return either * is_zero + count * (1 - is_zero) - zero.softplus()


class Hurdle(WithZeros):
    def _log_chance_positive(self, *parameters: Jet) -> Jet:
        return log1mexp(_TINY - self.base.log_density(*parameters, np.zeros(())))

    def log_density(self, zero: Jet, *arguments: Any) -> Jet:
        *parameters, y, is_zero = arguments
        truncated = self.base.log_density(*parameters, y) - self._log_chance_positive(*parameters)
        return zero * is_zero - zero.softplus() + truncated * (1 - is_zero)

    def mean(self, inputs: Inputs) -> Expression:
        return Composite(self._mean, tuple(self.law_arguments(inputs)))

    def _mean(self, zero: Jet, log_mean: Jet, *others: Jet) -> Jet:
        return (log_mean - self._log_chance_positive(log_mean, *others) - zero.softplus()).exp()

    def law_at(self, values: list[Array], categories: Array, trials: Array | float) -> LawWithZeros:
        base = self.base.law_at(values[1:], categories, trials)
        kept = np.maximum(-np.expm1(base.logpmf(0)), _TINY)
        return LawWithZeros(base, special.expit(values[0]), True, 1 - kept, kept, least=1.0)


class TwoPart(WithZeros):
    def __init__(self, base: Family) -> None:
        super().__init__(base)
        self.support = f"0, or {base.support}"

    def holds(self, y: Array) -> Array:
        return (y == 0) | self.base.holds(y)

    def ancillaries(self, y: Array, residuals: Array, leaf: Array) -> list[Wanted]:
        if np.ptp(y[y > 0]) == 0:
            raise ValueError(
                f'A two-part outcome is either 0 or {y.max():.6g}. Use the family "bernoulli".'
            )
        return super().ancillaries(y, residuals, leaf)

    def log_density(self, zero: Jet, *arguments: Any) -> Jet:
        *parameters, y, is_zero = arguments
        positive = self.base.log_density(*parameters, y + 0.5 * is_zero)  # any value in the support
        return zero * is_zero - zero.softplus() + positive * (1 - is_zero)
