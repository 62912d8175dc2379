"""Parameters as users name them in `fixed`, `start` and tests."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from .._messages import some
from .._optimize.constraint import Held
from .parameters import POSITIVE


def locate(key: Any, names: Sequence[tuple[str, str]], argument: str) -> int:
    """Find ``(part, term)``, or a term that only one part has."""
    found = [k for k, name in enumerate(names) if key in (name, name[1])]
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(
            f"{argument} names {key!r}, which several parts have. Write one of {some(names[k] for k in found)}."
        )
    raise ValueError(
        f"{argument} names {key!r}, which is no parameter. The model has {some(names, 25)}."
    )


def read_values(
    given: Any, names: Sequence[tuple[str, str]], scales: Sequence[str], argument: str
) -> Held:
    """Check values by parameter, which must lie inside the parameters' ranges."""
    if given is None:
        given = {}
    if not hasattr(given, "items"):
        raise ValueError(
            f'{argument} must be a dict such as {{("survival", "trt"): 0.0}}, not {given!r}.'
        )
    values: Mapping[int, Any] = {
        locate(key, names, argument): value for key, value in given.items()
    }
    for k, value in values.items():
        lowest, highest = (
            (0, np.inf)
            if scales[k] in POSITIVE
            else (-1, 1)
            if scales[k] == "correlation"
            else (-np.inf, np.inf)
        )
        if not (isinstance(value, Real) and lowest < float(value) < highest):
            raise ValueError(
                f"{argument} sets {names[k]} to {value!r}, but it must lie strictly between {lowest} and "
                f"{highest}. For a value on the boundary, fit the simpler model instead."
            )
    places = np.array(list(values), int)
    return Held(
        places, np.array(list(values.values()), float), np.isin(np.array(scales)[places], POSITIVE)
    )
