"""Plots of predicted curves and fitted smooths, with their bands."""

from typing import Any

import numpy as np
import pandas as pd

from .._calls import checks_keywords, keywords_of
from .._data.responses import read_response
from .._data.ties import SLACK
from .._estimators.unwrap import final_step
from .._messages import one_spelling, some
from .._predict.curves import DefaultTimes
from .._typing import Array
from ._axes import axes

_MOST_CURVES = 12


def _band(
    ax: Any, x: Any, table: pd.DataFrame, label: Any = None, step: bool = False, **style: Any
) -> None:
    (line,) = ax.plot(
        x, table.iloc[:, 0], label=label, drawstyle="steps-post" if step else "default", **style
    )
    ax.fill_between(
        x,
        table.lower,
        table.upper,
        color=line.get_color(),
        alpha=0.2,
        linewidth=0,
        step="post" if step else None,
    )


def _band_options(call: dict[str, Any]) -> list[str]:
    """Name what a plot passes on to `predict_with_bands`."""
    model = final_step(call["model"], call["X"])[0]
    options = keywords_of(model.predict_with_bands, optional=True)
    return [*options, *model._conditions(call.get("quantity"))]


@checks_keywords(_band_options)
def plot_curves(
    model: Any,
    X: Any,
    times: Any = None,
    quantity: str = "survival",
    *,
    labels: Any = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Plot survival, incidence or any other predicted curves with their bands.

    Parameters
    ----------
    model : fitted survival estimator
    X : data frame
        A few rows, or for a joint model the visits of a few subjects.
    times : array-like, optional
        By default up to the last event of the fit.
    quantity : str, default="survival"
        As in `predict_with_bands`.
    labels : list of str, optional
        By default the index of `X`, or the subjects' ids.
    ax : Axes, optional
    **options
        Passed to `predict_with_bands`, such as ``cause``, ``reference`` or ``average``.

    Returns
    -------
    Axes
    """
    fitted, X = final_step(model, X)
    if options.get("reference") is not None:
        options["reference"] = final_step(model, options["reference"])[1]
    given = {name: options[name] for name in fitted._conditions(quantity) if name in options}
    outlook = fitted._outlook_for(quantity, X, options.get("cause"), given)
    if len(outlook.index) > _MOST_CURVES and not options.get("average"):
        raise ValueError(
            f"X gives {len(outlook.index)} curves. Plot up to {_MOST_CURVES}, or pass average=True."
        )
    is_default = times is None
    if is_default:
        times = np.linspace(0, outlook.futures.event_times[-1], 61)
        if quantity == "hazard":  # it may be infinite at 0
            times = times[1:]
    times = np.sort(times)
    at = DefaultTimes(times) if is_default else times
    table = fitted.predict_with_bands(X, at, quantity, **options)
    ax = axes(ax)
    curves = _rows_of_curves(table, len(times), quantity)
    for k, rows in enumerate(curves):
        label = _default_label(table.index, rows[0]) if labels is None else labels[k]
        _band(ax, times, table.iloc[rows], label, outlook.futures.is_step)
    _label_axes(ax, quantity, options)
    if len(curves) > 1 or labels is not None:
        ax.legend()
    return ax


def _rows_of_curves(table: pd.DataFrame, n_times: int, quantity: str) -> Array:
    """Return the positions in a table of bands, (curves, times); each state has a curve."""
    n_states = len(table.index.unique("state")) if quantity == "state_occupation" else 1
    positions = np.arange(len(table)).reshape(-1, n_times, n_states)
    return positions.swapaxes(1, 2).reshape(-1, n_times)


def _default_label(index: pd.MultiIndex, row: int) -> str:
    levels = [k for k, name in enumerate(index.names) if k == 0 or name not in ("time", "quantile")]
    return ", ".join(str(index[row][level]) for level in levels)


def _label_axes(ax: Any, quantity: str, options: dict[str, Any]) -> None:
    name = quantity.replace("_", " ").capitalize()
    if options.get("reference") is not None:
        contrast = options.get("contrast", "difference")
        name = f"{name} {contrast}"
        ax.axhline(1 if contrast == "ratio" else 0, color="black", linewidth=0.8)
    elif quantity in ("survival", "state_occupation"):
        ax.set_ylim(0, 1.02)
    ax.set(xlabel="Share" if quantity == "quantile" else "Time", ylabel=name)


@checks_keywords(_band_options)
def plot_dynamic_prediction(
    model: Any,
    X: Any,
    *,
    landmark: float | None = None,
    horizon: float | None = None,
    marker: str | None = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Plot one patient's marker and its forecast, beside the survival curve that follows from it.

    Parameters
    ----------
    model : fitted JointLongSurv
    X : data frame
        The patient's visits. Those after the landmark are drawn hollow, and are not used.
    landmark : float, optional
        By default the last visit.
    horizon : float, optional
        By default the last event of the fit.
    marker : str, optional
        By default the first.
    ax : pair of Axes, optional
    **options
        Passed to `predict_with_bands`, such as ``quantity``, ``cause`` or ``n_draws``.
        ``outcome`` is another name for `marker` or for ``cause``.

    Returns
    -------
    pair of Axes
    """
    model, X = final_step(model, X)
    if options.get("outcome") in model._state.roles.markers:
        marker = one_spelling("marker", marker, options.pop("outcome"))
    outlook = model._outlook(X, None, landmark=landmark)
    frame = model._frame(X)
    name = model._marker(marker).name
    if len(outlook.index) > 1:
        raise ValueError(f"X must hold one patient's visits, but has {some(outlook.index)}.")
    landmark = float(outlook.futures.start[0])
    horizon = max(outlook.futures.event_times[-1], 1.1 * landmark) if horizon is None else horizon
    if horizon <= landmark:
        raise ValueError(f"The horizon {horizon:g} must be after the landmark {landmark:g}.")
    left, right = axes(ax, 2)
    time = frame.numbers(model.time)
    grid = np.linspace(min(np.nanmin(time), landmark), horizon, 60)
    _band(left, grid, model.forecast(X, grid, marker=name, landmark=landmark).droplevel(0))
    values = read_response(frame, name, model._state.roles.labels[name])
    if name in model._state.roles.trials:
        values = values / frame.response_numbers(model._state.roles.trials[name])
    later = time > landmark * (1 + SLACK)
    left.plot(time[~later], values[~later], "ko")
    left.plot(time[later], values[later], "ko", fillstyle="none")
    left.set(xlabel=model.time, ylabel=name)
    options = {"n_draws": 200, "landmark": landmark} | options
    plot_curves(model, X, np.linspace(landmark, horizon, 25), ax=right, **options).set(
        xlabel=model.time, xlim=left.get_xlim()
    )
    for panel in (left, right):
        panel.axvline(landmark, color="0.4", linestyle=":")
    return left, right


@checks_keywords()
def plot_smooth(model: Any, term: Any, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """Plot a fitted smooth with its band, or one of two variables as contours.

    Parameters
    ----------
    model : fitted estimator
    term : str or (part, str)
        As in `smooth_effect`.
    alpha : float, default=0.05
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    table = model.smooth_effect(term, alpha=alpha)
    ax = axes(ax)
    names = [name for name in table.columns[:-4] if name != "term"]
    if len(names) == 2:
        if "term" in table:
            raise ValueError(f"Plot one surface at a time: {some(table.term)}.")
        surface = table.pivot(index=names[1], columns=names[0], values="estimate")
        ax.figure.colorbar(
            ax.contourf(surface.columns, surface.index, surface, 12), ax=ax, label="Effect"
        )
        ax.set(xlabel=names[0], ylabel=names[1])
        return ax
    for label, curve in table.groupby("term", sort=False) if "term" in table else [(None, table)]:
        _band(ax, curve[names[0]], curve.iloc[:, -4:], label and label.rpartition(":")[2])
    ax.set(xlabel=names[0], ylabel="Effect")
    if "term" in table:
        ax.legend()
    return ax
