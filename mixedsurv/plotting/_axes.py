"""Getting Axes without importing matplotlib before it is needed."""

from typing import Any


def axes(ax: Any, n: int = 1) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need matplotlib; install mixedsurv's plot extra.") from None
    return plt.subplots(1, n, figsize=(4.5 * n, 3.5) if n > 1 else None, layout="constrained")[1]
