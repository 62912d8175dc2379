"""Predictors as expressions in the parameters and the random effects.

Whatever is linear in the effects is multiplied out into one `Affine`: fixed data columns,
each times a product of parameters and at most one effect. ``alpha * value(marker)`` is
then a single index however many markers there are, and that is what keeps the work per
integration node small. Only what is not linear in the effects stays a `Composite`.
"""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from .._typing import Array
from .jet import Jet


class Coefficient(NamedTuple):
    """The product of some parameters and, unless it is None, one random effect."""

    parameters: tuple[int, ...] = ()
    effect: int | None = None


@dataclass(frozen=True)
class Affine:
    """A sum of coefficients, each times a column of shape (n_rows,)."""

    columns: dict[Coefficient, Array]

    @classmethod
    def known(cls, values: Array) -> "Affine":
        return cls({Coefficient(): values})

    @classmethod
    def fixed(cls, design: Array, parameters: Iterable[int]) -> "Affine":
        return cls({Coefficient((int(k),)): x for k, x in zip(parameters, design.T, strict=True)})

    @classmethod
    def random(cls, design: Array, effects: Iterable[int]) -> "Affine":
        return cls({Coefficient((), int(k)): z for k, z in zip(effects, design.T, strict=True)})

    @property
    def is_random(self) -> bool:
        return any(key.effect is not None for key in self.columns)

    def equals(self, other: "Affine") -> bool:
        return self.columns.keys() == other.columns.keys() and all(
            np.array_equal(column, other.columns[key]) for key, column in self.columns.items()
        )


@dataclass(frozen=True)
class Composite:
    """An elementwise function of other expressions."""

    function: Callable[..., Jet]
    arguments: tuple["Expression", ...]


Expression: TypeAlias = Affine | Composite


def _collect(pieces: Iterable[tuple[Coefficient, Array]]) -> Affine:
    columns: dict[Coefficient, Array] = {}
    for key, column in pieces:
        columns[key] = columns[key] + column if key in columns else column
    return Affine(columns)


def add(*summands: Expression) -> Expression:
    """Sum expressions, merging the affine ones."""
    affine = _collect(p for s in summands if isinstance(s, Affine) for p in s.columns.items())
    rest: list[Expression] = [s for s in summands if isinstance(s, Composite)]
    if not rest:
        return affine
    if affine.columns:
        rest.append(affine)
    return reduce(lambda a, b: Composite(operator.add, (a, b)), rest)


def multiply(a: Expression, b: Expression) -> Expression:
    """Multiply expressions, expanding the product if it stays linear in the effects."""
    if isinstance(a, Composite) or isinstance(b, Composite) or (a.is_random and b.is_random):
        return Composite(operator.mul, (a, b))
    return _collect(
        (
            Coefficient(
                tuple(sorted(i.parameters + j.parameters)),
                j.effect if i.effect is None else i.effect,
            ),
            x * y,
        )
        for i, x in a.columns.items()
        for j, y in b.columns.items()
    )


def weighted_sum(summands: Iterable[tuple[Array, Expression]]) -> Expression:
    """Sum expressions, each times a known column."""
    return add(*(multiply(Affine.known(weight), summand) for weight, summand in summands))


def take(expression: Expression, rows: Array) -> Expression:
    if isinstance(expression, Affine):
        return Affine({key: column[rows] for key, column in expression.columns.items()})
    return Composite(
        expression.function, tuple(take(argument, rows) for argument in expression.arguments)
    )


class Monomials:
    """Products of parameters, with their derivatives."""

    def __init__(self, products: list[tuple[int, ...]]) -> None:
        self.degree = max(map(len, products), default=0)
        # Short products are padded with -1, the place of a one appended to the parameters.
        self._factors = np.full((len(products), self.degree), -1)
        for row, product in zip(self._factors, products, strict=True):
            row[: len(product)] = product

    def _without(self, theta: Array, *positions: int) -> Array:
        factors = np.concatenate([theta, [1.0]])[self._factors]
        for position in positions:
            factors[:, position] = 1.0
        return factors.prod(axis=1)

    def value(self, theta: Array) -> Array:
        return self._without(theta)

    def jacobian(self, theta: Array) -> Array:
        rows = np.arange(len(self._factors))
        jacobian = np.zeros((len(rows), len(theta) + 1))
        for k in range(self.degree):
            jacobian[rows, self._factors[:, k]] += self._without(theta, k)
        return jacobian[:, :-1]

    def hessian(self, theta: Array, weights: Array) -> Array:
        """Return the Hessian of the weighted sum of the products."""
        half = np.zeros((len(theta) + 1, len(theta) + 1))
        for k in range(self.degree):
            for m in range(k):
                places = (self._factors[:, k], self._factors[:, m])
                np.add.at(half, places, weights * self._without(theta, k, m))
        return (half + half.T)[:-1, :-1]
