"""A parametric baseline for each stratum."""

from dataclasses import dataclass

import numpy as np

from .._data.frame import Table
from .._formula.design import Design
from .._formula.terms import Factor
from .._formula.text import quote
from .._messages import some
from .._storage import stored
from .._typing import Array


@stored("strata")
@dataclass(frozen=True)
class Strata:
    """The combinations of some columns' values that the fit saw, as columns of a design."""

    design: Design
    seen: Array
    labels: tuple[str, ...]

    @classmethod
    def fit(cls, columns: tuple[str, ...], table: Table, event: Array) -> "Strata":
        factors = tuple(Factor.parse(f"C({quote(name)})") for name in columns)
        design, indicators = Design.fit((factors,), table)
        seen = np.flatnonzero(indicators.any(axis=0))
        labels = []
        for k in seen:
            row = table.take(np.argmax(indicators[:, [k]], axis=0))
            labels.append(",".join(f"{name}={some(row[name]).strip(chr(39))}" for name in columns))
        without_events = event @ indicators[:, seen] == 0
        if without_events.any():
            raise ValueError(
                f"The stratum {some(np.array(labels)[without_events])} has no event, so it has no "
                "baseline. Merge it with another."
            )
        return cls(design, seen, tuple(labels))

    def codes(self, table: Table) -> Array:
        return self.indicators(table).argmax(axis=1)

    def indicators(self, table: Table) -> Array:
        """Return (rows, strata) ones and zeros."""
        indicators = self.design.matrix(table)[:, self.seen]
        if not indicators.any(axis=1).all():
            raise ValueError(
                f"Some rows are in a stratum of {some(self.design.variables)} that the fit did "
                "not see, so they have no baseline. Merge it with another."
            )
        return indicators
