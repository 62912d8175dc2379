"""Functions of links as expressions, and the typical sizes of links that a formula derives."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from .._algebra.expression import Affine, Composite, Expression, add, multiply
from .._algebra.jet import Jet, expit
from .._formula.links import ON_NUMBERS, Link, Operand
from .._typing import Array
from .smooth import Magnitude

# A normal effect takes any path below 0 at far nodes, where a log or a root must stay finite.
_FLOOR = 1e-10
_N_STAND_INS = 1000


def transformed(link: Link, part: Callable[[Link], Expression], n_rows: int) -> Expression:
    """Return a transform, given the expression of each link in it."""

    @cache
    def expression(operand: Operand) -> Expression:
        if isinstance(operand, float):
            return Affine.known(np.full(n_rows, operand))
        if isinstance(operand, Link):
            return part(operand)
        first, *others = operand.operands
        if operand.name == "power":
            (exponent,) = others
            assert isinstance(exponent, float)
            return Composite(partial(_power, exponent), (expression(first),))
        if others:
            combine = add if operand.name == "sum" else multiply
            return combine(expression(first), expression(others[0]))
        return Composite(_ON_JETS[operand.name], (expression(first),))

    return expression(link.operation)


def _floored(x: Jet) -> Jet:
    return x.chain(np.maximum(x.value, _FLOOR), lambda: (1.0 * (x.value > _FLOOR), 0 * x.value))


def _log(x: Jet) -> Jet:
    return _floored(x).log()


def _power(exponent: float, x: Jet) -> Jet:
    if not _takes_any_sign(exponent):
        return _floored(x) ** exponent

    def derivatives() -> tuple[Array, Array]:
        slope = exponent * x.value ** max(exponent - 1, 0)
        return slope, exponent * (exponent - 1) * x.value ** max(exponent - 2, 0)

    return x.chain(x.value**exponent, derivatives)


def _takes_any_sign(exponent: Operand) -> bool:
    return isinstance(exponent, float) and exponent >= 0 and exponent.is_integer()


_ON_JETS: dict[str, Callable[[Jet], Jet]] = {"exp": Jet.exp, "log": _log, "plogis": expit}


class Magnitudes(dict[Link, Magnitude]):
    """Holds those of each outcome's plain links, from which all others follow."""

    def __missing__(self, link: Link) -> Magnitude:
        if link.code is not None:
            return self._of_transform(link)
        if link.lag:
            return self[replace(link, lag=0.0)]
        if link.kind == "zero":
            raise ValueError(
                f"zero({link.outcome}) is the logit of a structural zero, but {link.outcome!r} has "
                "none. Give it zero= or hurdle=, or write value(...) or predictor(...)."
            )
        if link.window is None:
            raise KeyError(link)
        value = self[Link("value", link.outcome)]
        if link.kind == "change":
            slope = self[Link("slope", link.outcome)]
            return Magnitude(0.0, min(value.size, link.window * slope.size))
        whole = self[Link("area", link.outcome)]
        return Magnitude(0.0, min(whole.size, link.window * np.hypot(value.center, value.size)))

    def _of_transform(self, link: Link) -> Magnitude:
        seen = {part: self._seen(part) for part in link.parts}
        _evaluate(link, link.operation, _stand_ins(seen))  # refuses a log or root of negatives
        typical = {
            part: (max(lowest, self[part].grid[0]), min(highest, self[part].grid[-1]))
            for part, (lowest, highest) in seen.items()
        }
        values = _evaluate(link, link.operation, _stand_ins(typical))
        with np.errstate(all="ignore"):
            size = float(np.std(values))
        if not 0 < size < np.inf:
            raise ValueError(
                f"{link.code} is constant or overflows over the measured values. Rescale what is "
                "inside it, as in exp(value(m) / 100)."
            )
        return Magnitude(float(np.mean(values)), size, (np.min(values), np.max(values)))

    def _seen(self, link: Link) -> tuple[float, float]:
        """Return the range of the measurements, or the likely one of what follows from them."""
        magnitude = self[link]
        lowest, highest = magnitude.extremes or magnitude.grid[[0, -1]]
        if link.kind == "area" and self._seen(Link("value", link.outcome))[0] >= 0:
            lowest = 0.0
        return lowest, highest


def _stand_ins(ranges: dict[Link, tuple[float, float]]) -> dict[Link, Array]:
    """Spread values over the inside of each range, unrelated to those of the others."""
    rng = np.random.default_rng(0)
    shares = (np.arange(_N_STAND_INS) + 0.5) / _N_STAND_INS
    return {
        link: low + (high - low) * rng.permutation(shares) for link, (low, high) in ranges.items()
    }


def _evaluate(link: Link, operand: Operand, values: dict[Link, Array]) -> Array | float:
    if isinstance(operand, float):
        return operand
    if isinstance(operand, Link):
        return values[operand]
    arguments = [_evaluate(link, inner, values) for inner in operand.operands]
    needs_positive = operand.name == "log" or (
        operand.name == "power" and not _takes_any_sign(operand.operands[1])
    )
    if needs_positive and np.min(arguments[0]) <= 0:
        raise ValueError(
            f"In {link.code}, a log, root or divisor is of something that is not always positive. "
            'Shift it, as in log(value(m) + 5), give the marker a positive family such as "gamma", '
            "or write s(value(m))."
        )
    with np.errstate(all="ignore"):
        return ON_NUMBERS[operand.name](*arguments)
