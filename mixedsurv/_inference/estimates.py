"""Estimates on the natural scale, with delta-method errors and intervals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special, stats

from .._messages import check_level
from .._optimize.constraint import Held
from .._optimize.differences import jacobian
from .._spec.parameters import POSITIVE
from .._storage import stored
from .._typing import Array


@stored("estimates")
@dataclass(frozen=True)
class Estimates:
    """Named estimates; `scales` says on which scale each one's interval is symmetric."""

    names: list[tuple[str, str]]
    scales: list[str]
    values: Array
    covariance: Array
    draws: Array | None = None  # (chains, draws, p); with them, intervals are quantiles

    @classmethod
    def of_draws(
        cls, names: Sequence[tuple[str, str]], scales: Sequence[str], draws: Array
    ) -> "Estimates":
        flat = draws.reshape(-1, len(names))
        return cls(list(names), list(scales), flat.mean(axis=0), np.cov(flat.T), draws)

    @classmethod
    def by_delta_method(
        cls,
        names: Sequence[tuple[str, str]],
        scales: Sequence[str],
        natural: Callable[[Array], Array],
        theta: Array,
        covariance: Array,
        held: Held | None = None,
    ) -> "Estimates":
        with np.errstate(all="ignore"):
            values = natural(theta)
        slopes = jacobian(natural, theta).reshape(len(values), len(theta))
        result = slopes @ covariance @ slopes.T
        # On the boundary there is no standard error; zero would claim certainty.
        on_edge = (np.array(scales) == "correlation") & (np.abs(np.abs(values) - 1) < 1e-9)
        values[on_edge] = np.sign(values[on_edge])
        on_edge |= (np.diag(result) == 0) | ~np.isfinite(values)
        if held is not None:
            values[held.places] = held.values
            on_edge[held.places] = True
            source = np.arange(len(values))  # equal parameters are so to the last digit
            source[held.pairs[:, 1]] = held.pairs[:, 0]
            values = values[source]
            on_edge = on_edge[source]
            result = result[np.ix_(source, source)]
        result[on_edge] = result[:, on_edge] = np.nan
        return cls(list(names), list(scales), values, (result + result.T) / 2)

    @cached_property
    def index(self) -> pd.MultiIndex:
        # Levels in order of appearance keep the index sorted, which pandas needs for look-ups.
        parts = {part: k for k, part in enumerate(dict.fromkeys(part for part, _ in self.names))}
        terms = {term: k for k, term in enumerate(dict.fromkeys(term for _, term in self.names))}
        codes = [[parts[part] for part, _ in self.names], [terms[term] for _, term in self.names]]
        return pd.MultiIndex([list(parts), list(terms)], codes, names=["part", "term"])

    def ordered(self, parts: Sequence[str]) -> "Estimates":
        """Put the listed parts first, in that order."""
        rank = {
            part: k for k, part in enumerate(dict.fromkeys([*parts, *(p for p, _ in self.names)]))
        }
        order = sorted(range(len(self.names)), key=lambda k: rank[self.names[k][0]])
        names = [self.names[k] for k in order]
        scales = [self.scales[k] for k in order]
        draws = None if self.draws is None else self.draws[..., order]
        return Estimates(
            names, scales, self.values[order], self.covariance[np.ix_(order, order)], draws
        )

    def table(self, alpha: float = 0.05, df: Array | None = None) -> pd.DataFrame:
        """Parameters with finite degrees of freedom are referred to t distributions."""
        check_level(alpha)
        freedom = np.inf if df is None else np.nan_to_num(df, nan=np.inf, posinf=np.inf)
        width = special.ndtri(1 - alpha / 2) if df is None else stats.t.isf(alpha / 2, freedom)
        x = self.values
        scales = np.array(self.scales)
        positive = np.isin(scales, POSITIVE)
        bounded = scales == "correlation"
        with np.errstate(all="ignore"):
            error = np.sqrt(np.diag(self.covariance))
            centre = np.select([positive, bounded], [np.log(x), np.arctanh(x)], x)
            spread = error / np.select([positive, bounded], [x, 1 - x**2], 1.0)
            limits = centre + np.array([[-1], [1]]) * width * spread
            lower, upper = np.select([positive, bounded], [np.exp(limits), np.tanh(limits)], limits)
            # Zero is the edge of a positive parameter's range, where a Wald test does not hold.
            statistic = np.where(positive, np.nan, centre / spread)
        tail = (
            special.ndtr(-np.abs(statistic))
            if df is None
            else stats.t.sf(np.abs(statistic), freedom)
        )
        if self.draws is not None:
            lower, upper = np.quantile(self.draws, [alpha / 2, 1 - alpha / 2], axis=(0, 1))
            above = (self.draws > 0).mean(axis=(0, 1))
            tail = np.where(positive, np.nan, np.minimum(above, 1 - above))
        columns = {
            "estimate": x,
            "std_error": error,
            **({} if df is None else {"df": df}),
            "statistic": statistic,
            "p_value": 2 * tail,
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, index=self.index)
