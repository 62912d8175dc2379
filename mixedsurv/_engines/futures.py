"""What an engine says of times to event, from which every curve follows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._messages import some
from .._typing import Array


@dataclass(frozen=True)
class Transitions:
    """By survival outcome, the states that it leads from and to; everyone starts in state 0."""

    moves: dict[str, tuple[int, int]]
    states: list[Any]

    @property
    def n_states(self) -> int:
        return len(self.states)

    @classmethod
    def competing(cls, outcomes: list[str]) -> "Transitions":
        return cls({name: (0, k) for k, name in enumerate(outcomes, 1)}, [None, *outcomes])

    @classmethod
    def read(cls, given: Any, initial: Any, outcomes: list[str]) -> "Transitions":
        if not (
            isinstance(given, Mapping)
            and given
            and set(given) <= set(outcomes)
            and all(
                isinstance(pair, tuple | list) and len(set(pair)) == len(pair) == 2
                for pair in given.values()
            )
        ):
            raise ValueError(
                f"transitions must map survival outcomes ({some(outcomes, 9)}) to pairs of states, as in "
                f"{{{outcomes[0]!r}: ('healthy', 'ill')}}, not {given!r}."
            )
        named = [state for pair in given.values() for state in pair]
        if initial is not None and initial not in named:
            raise ValueError(f"initial={initial!r} is not one of the states {some(named, 9)}.")
        states = list(dict.fromkeys(named if initial is None else [initial, *named]))
        return cls(
            {name: (states.index(a), states.index(b)) for name, (a, b) in given.items()}, states
        )


class Futures:
    """The times to event of n rows or subjects, each known to be alive at its `start`."""

    start: Array
    is_step = False  # whether the hazard is all at the event times

    @property
    def event_times(self) -> Array:
        raise NotImplementedError

    def cumulative_hazard(self, times: Array) -> Array:
        """Return minus the log of survival at (n, m) times that rise within rows."""
        raise NotImplementedError

    def occupation(self, times: Array, transitions: Transitions) -> Array:
        """Return the (n, m, states) probabilities at m rising times."""
        raise NotImplementedError

    def at(self, fit: Any) -> "Futures":
        """Return the same rows under other parameters."""
        raise NotImplementedError

    def on(self, times: Array) -> Array:
        return self.cumulative_hazard(np.broadcast_to(times, (len(self.start), len(times))))
