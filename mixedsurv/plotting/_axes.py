"""Getting Axes without importing matplotlib before it is needed."""

from typing import Any

import numpy as np

_MOST_IN_A_ROW = 3


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need matplotlib; install mixedsurv's plot extra.") from None
    return plt


def axes(ax: Any, n: int = 1) -> Any:
    if ax is not None:
        return ax
    return _pyplot().subplots(
        1, n, figsize=(4.5 * n, 3.5) if n > 1 else None, layout="constrained"
    )[1]


def panels(ax: Any, n: int) -> Any:
    """Return a flat array of n Axes: the user's, or new ones in rows."""
    if ax is not None:
        given = np.ravel(ax)
        if len(given) != n:
            raise ValueError(
                f"This plot has {n} panel(s), but ax holds {len(given)}. Give as many Axes, or "
                "choose with term=."
            )
        return given
    n_columns = min(n, _MOST_IN_A_ROW)
    n_rows = -(-n // n_columns)
    size = (4.5 * n_columns, 3.5 * n_rows) if n > 1 else None
    figure = _pyplot().figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(n_rows, n_columns, k + 1) for k in range(n)])
