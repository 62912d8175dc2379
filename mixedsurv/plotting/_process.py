"""Plots of the covariance that a process implies."""

from collections.abc import Mapping
from typing import Any

from .._calls import checks_keywords
from ._axes import axes


def _over_time(what: str, models: Any, X: Any, y: Any, window: float | None, ax: Any) -> Any:
    ax = axes(ax)
    named = models if isinstance(models, Mapping) else {"model": models}
    for k, (name, model) in enumerate(named.items()):
        if not hasattr(model, "covariance_over_time"):
            raise TypeError(
                f"This plot is of an LMEIOU, not of a {type(model).__name__}. Fit the marker alone with it."
            )
        table = model.covariance_over_time(X, y, window=window)
        if k == 0:
            ax.plot(table[f"observed_{what}"], "ko", markersize=4, label="observed", zorder=3)
        ax.plot(table[f"model_{what}"], linestyle=["-", "--", "-."][k % 3], label=name)
        ax.set_xlabel(model.time)
    ax.legend(fontsize="small")
    return ax


@checks_keywords()
def plot_variance_over_time(
    models: Any, X: Any, y: Any, *, window: float | None = None, ax: Any = None
) -> Any:
    """Plot observed variances over time, with those of one or more `LMEIOU` fits.

    Parameters
    ----------
    models : LMEIOU or dict of LMEIOU by label
    X, y, window
        As for `LMEIOU.covariance_over_time`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    ax = _over_time("variance", models, X, y, window, ax)
    ax.set_ylabel("Variance")
    return ax


@checks_keywords()
def plot_correlation_over_time(
    models: Any, X: Any, y: Any, *, window: float | None = None, ax: Any = None
) -> Any:
    """Plot observed correlations with the first measurement, with those of `LMEIOU` fits.

    Parameters
    ----------
    models : LMEIOU or dict of LMEIOU by label
    X, y, window
        As for `LMEIOU.covariance_over_time`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    ax = _over_time("correlation", models, X, y, window, ax)
    ax.set_ylabel("Correlation with the first measurement")
    return ax
