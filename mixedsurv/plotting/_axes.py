"""Getting Axes without importing matplotlib before it is needed."""

from typing import Any


def axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need matplotlib; install mixedsurv's plot extra.") from None
    return plt.subplots(layout="constrained")[1]
