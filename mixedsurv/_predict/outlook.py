"""Futures as a user asked for them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.ties import SLACK
from .._engines.futures import Futures, Transitions
from .._messages import check_choice, some, warn
from .._typing import Array
from .quantities import QUANTITIES, Averaged, Quantity, incidence


@dataclass(frozen=True)
class Outlook:
    """Futures with the index of their rows, and their competing outcomes by the user's name for them."""

    futures: Futures
    index: pd.Index
    causes: dict[Any, str]
    has_implicit_landmark: bool = False  # whether the futures start where the user did not say

    @property
    def implicit_landmarks(self) -> Array:
        """Return a row for each future, which is empty if the landmark was chosen."""
        start = self.futures.start[:, None]
        return start if self.has_implicit_landmark else start[:, :0]

    def averaged(self) -> "Outlook":
        start = self.futures.start
        if np.ptp(start) > SLACK * start.max():
            warn(
                f"The curves that are averaged start at different landmarks, from {start.min():g} to "
                f"{start.max():g}. Each is certain to survive to its own, so the average is too "
                "optimistic. Give one landmark for all, such as landmark=0."
            )
        index = pd.Index(["average"])
        return Outlook(Averaged(self.futures), index, self.causes, self.has_implicit_landmark)

    def quantity(self, name: str, cause: Any) -> Quantity:
        check_choice("quantity", name, [*QUANTITIES, "cumulative_incidence"])
        if name != "cumulative_incidence":
            if cause is not None:
                raise ValueError('cause goes with quantity="cumulative_incidence".')
            return QUANTITIES[name]
        if cause is not None and cause not in self.causes:
            raise ValueError(
                f"cause={cause!r} is not one of the fit's causes, {some(self.causes, 9)}."
            )
        chosen = None if cause is None else self.causes[cause]
        return partial(incidence, causes=list(self.causes.values()), cause=chosen)


def occupation_of(transitions: Transitions) -> Quantity:
    return lambda futures, times: futures.occupation(times, transitions)
