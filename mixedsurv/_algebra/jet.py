"""Second-order forward differentiation that keeps only the non-zero partials.

A row's log density is an elementwise function of a few linear indexes. A `Jet` carries
that function's value and its derivatives with respect to those indexes.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from .._typing import Array

_ONE = 1.0


def _times(a: Any, b: Any) -> Any:
    # Seeds are the scalar one, and skipping them saves a pass over a large array.
    return b if a is _ONE else a if b is _ONE else a * b


def _add_into(partials: dict[Any, Any], key: Any, value: Any) -> None:
    partials[key] = partials[key] + value if key in partials else value


def _add_cross(second: dict[tuple[int, int], Any] | None, a: "Jet", b: "Jet") -> None:
    """Add the product rule's term in the first derivatives of both factors."""
    if second is not None:
        for i, left in a.first.items():
            for j, right in b.first.items():
                cross = _times(left, right)
                _add_into(second, (min(i, j), max(i, j)), 2 * cross if i == j else cross)


@dataclass(frozen=True)
class Jet:
    """A value with partials by index; `second` has keys ``i <= j``, or is None if not wanted."""

    value: Array
    first: dict[int, Any]
    second: dict[tuple[int, int], Any] | None

    __array_ufunc__ = None  # lets `array * jet` reach __rmul__

    @classmethod
    def variable(cls, value: Array, index: int, order: int) -> "Jet":
        """Seed index number `index`, to be differentiated `order` times."""
        return cls(value, {index: _ONE} if order else {}, {} if order > 1 else None)

    def __add__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        first = dict(self.first)
        for index, partial in other.first.items():
            _add_into(first, index, partial)
        if self.second is None and other.second is None:
            return Jet(self.value + other.value, first, None)
        second = dict(self.second or {})
        for pair, partial in (other.second or {}).items():
            _add_into(second, pair, partial)
        return Jet(self.value + other.value, first, second)

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            value = self.value * other
            return self._scaled(value, other, known={id(self.value): value})
        value = self.value * other.value
        left = self._scaled(value, other.value)
        right = other._scaled(np.zeros(()), self.value)
        product = left + right
        _add_cross(product.second, self, other)
        return product

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: Any) -> "Jet":
        return self + -other

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def map(self, function: Callable[[Any], Any]) -> "Jet":
        """Apply a linear operation, such as a shift of rows, to the value and every partial."""
        first = {index: function(partial) for index, partial in self.first.items()}
        second = None if self.second is None else {k: function(h) for k, h in self.second.items()}
        return Jet(function(self.value), first, second)

    def _scaled(self, value: Array, factor: Any, known: dict[int, Any] | None = None) -> "Jet":
        # An exponential is its own derivative, so one array often stands in several places.
        products = known or {}

        def times(partial: Any) -> Any:
            if id(partial) not in products:
                products[id(partial)] = _times(partial, factor)
            return products[id(partial)]

        first = {index: times(partial) for index, partial in self.first.items()}
        if self.second is None:
            return Jet(value, first, None)
        return Jet(value, first, {pair: times(h) for pair, h in self.second.items()})

    def chain(self, value: Array, derivatives: Callable[[], tuple[Any, Any]]) -> "Jet":
        """Apply a function, given its value and (lazily) its first two derivatives."""
        if not self.first:
            return Jet(value, {}, None)
        slope, curvature = derivatives()
        result = self._scaled(value, slope)
        if result.second is not None:
            for i, a in self.first.items():
                for j, b in self.first.items():
                    if i <= j:
                        _add_into(result.second, (i, j), _times(_times(a, b), curvature))
        return result

    def __pow__(self, power: float) -> "Jet":
        value = self.value**power
        slope = power * value / self.value
        return self.chain(value, lambda: (slope, (power - 1) * slope / self.value))

    def exp(self) -> "Jet":
        value = np.minimum(self.value, 200.0)  # far nodes have no weight, but must stay finite
        np.exp(value, out=value)
        return self.chain(value, lambda: (value, value))

    def log(self) -> "Jet":
        """Take the log, with minus infinity and no slope where the value is not positive."""
        positive = self.value > 0
        inverse = np.where(positive, 1 / self.value, 0.0)
        value = np.where(positive, np.log(self.value), -np.inf)
        return self.chain(value, lambda: (inverse, -(inverse**2)))

    def softplus(self) -> "Jet":
        """Return ``log(1 + exp(self))``."""
        tail = np.exp(-np.abs(self.value))

        def derivatives() -> tuple[Array, Array]:
            inverse = 1 / (1 + tail)
            return np.where(self.value > 0, inverse, tail * inverse), tail * inverse**2

        return self.chain(np.maximum(self.value, 0) + np.log1p(tail), derivatives)

    def logistic_mass(self, y: Array) -> "Jet":
        """Return ``self * y - self.softplus()`` for y of 0 or 1, in few passes over the arrays."""
        sign = 2 * y - 1
        odds = self.value * -sign  # against what was seen
        np.minimum(odds, 700.0, out=odds)
        np.exp(odds, out=odds)
        value = np.log1p(odds)
        np.negative(value, out=value)

        def derivatives() -> tuple[Array, Any]:
            total = np.subtract(-1, odds)
            slope = np.divide(odds, total, out=odds)
            curvature = None if self.second is None else np.divide(slope, total, out=total)
            if curvature is not None:
                np.negative(curvature, out=curvature)
            return np.multiply(slope, -sign, out=slope), curvature

        return self.chain(value, derivatives)


def combination(x: Jet, bases: Sequence[Array], coefficients: Sequence[Jet]) -> Jet:
    """Sum functions of `x` times `coefficients`; `bases` are the functions and their derivatives."""
    weights = np.array(np.broadcast_arrays(*(coefficient.value for coefficient in coefficients)))
    value, *slopes = (np.einsum("j...,j...->...", basis, weights) for basis in bases)
    result = x.chain(value, lambda: (slopes[0], slopes[-1]))
    first = dict(result.first)
    second = None if result.second is None else dict(result.second)
    for j, coefficient in enumerate(coefficients):
        part = coefficient._scaled(value, bases[0][j])
        second = {} if second is None and part.second is not None else second
        for index, partial in part.first.items():
            _add_into(first, index, partial)
        if second is not None:
            for pair, partial in (part.second or {}).items():
                _add_into(second, pair, partial)
            if slopes:
                _add_cross(second, x._scaled(value, bases[1][j]), coefficient)
    return Jet(value, first, second)


def numerical(
    function: Callable[..., Array],
    jets: Sequence[Jet],
    units: Sequence[float],
    data: Sequence[Array],
) -> Jet:
    """Apply an elementwise function, differentiating it by central differences in each argument."""
    steps = [1e-4 * unit for unit in units]

    def at(sign: float, *moved: int) -> Array:
        return function(
            *(x.value + sign * steps[k] if k in moved else x.value for k, x in enumerate(jets)),
            *data,
        )

    result = Jet(at(0.0), {}, None)
    bends = {}
    for i in (k for k, x in enumerate(jets) if x.first):
        up = at(1, i)
        down = at(-1, i)
        bends[i] = up + down - 2 * result.value
        derivatives = (up - down) / (2 * steps[i]), bends[i] / steps[i] ** 2
        result = result + jets[i].chain(np.zeros(()), functools.partial(tuple, derivatives))
    for i, j in combinations(bends if result.second is not None else (), 2):
        mixed = (at(1, i, j) + at(-1, i, j) - 2 * result.value - bends[i] - bends[j]) / (
            2 * steps[i] * steps[j]
        )
        _add_cross(result.second, jets[i]._scaled(np.zeros(()), mixed), jets[j])
    return result


def expit(x: Jet) -> Jet:
    p = special.expit(x.value)
    return x.chain(p, lambda: (p * (1 - p), p * (1 - p) * (1 - 2 * p)))


def log1mexp(x: Jet) -> Jet:
    """Return ``log(1 - exp(-x))``."""
    return x.chain(-np.expm1(-x.value), lambda: (np.exp(-x.value), -np.exp(-x.value))).log()
