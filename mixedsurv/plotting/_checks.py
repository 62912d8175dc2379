"""Plots of a fit's estimates, and checks of it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._calls import checks_keywords, keywords_of
from .._data.frame import Frame
from .._estimators.unwrap import final_step
from .._messages import check_choice, one_spelling
from .._predict.follow_up import FollowUp
from .._predict.residuals import OF_COEFFICIENTS
from .._spec.names import locate
from .._typing import Array
from ..metrics import calibration_curve
from ..metrics._scorers import predict_events
from ._axes import axes


def _options_of(method: str) -> Callable[[dict[str, Any]], list[str]]:
    """Name what a plot passes on to a method of its model."""
    return lambda call: keywords_of(getattr(final_step(call["model"], call["X"])[0], method))


def _part_of(model: Any, outcome: Any) -> Any:
    causes = getattr(model._state.roles, "causes", {})
    parts = {code: name for name, code in causes.items() if code is not None}
    return parts.get(outcome, outcome)


@checks_keywords()
def plot_forest(
    model: Any, part: str | None = None, *, alpha: float = 0.05, ax: Any = None, outcome: Any = None
) -> Any:
    """Plot the coefficients with their intervals, as ratios where the model has those.

    Parameters
    ----------
    model : fitted estimator
    part : str, optional
        A part of `summary`, by default the first.
    alpha : float, default=0.05
    ax : Axes, optional
    outcome : optional
        Another name for `part`; in a `JointLongSurv` it may also be a cause's code.

    Returns
    -------
    Axes
    """
    summary = model.summary(alpha)
    part = one_spelling("part", part, _part_of(model, outcome))
    part = summary.index[0][0] if part is None else part
    check_choice("part", part, summary.index.unique("part"))
    table = summary[~summary.index.isin(model._result.unreported)].loc[part]
    terms = model.coef_.index
    if terms.nlevels > 1:
        terms = [term for term_part, term in terms if term_part == part]
    if table.index.isin(terms).any():
        table = table[table.index.isin(terms)]
    table = table[["estimate", "lower", "upper"]]
    ratio = model._result.ratios.get(part)
    places = -np.arange(len(table))
    ax = axes(ax)
    if ratio:
        table = np.exp(table)
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    ax.hlines(places, table.lower, table.upper, color="0.3")
    ax.plot(table.estimate, places, "s")
    ax.axvline(1 if ratio else 0, color="black", linewidth=0.8)
    ax.set_yticks(places, list(table.index))
    ax.set(xlabel=(ratio or "estimate").capitalize(), ylim=(0.4 - len(table), 0.6))
    return ax


@checks_keywords()
def plot_calibration(
    model: Any,
    X: Any,
    y: Any,
    horizon: float,
    *,
    n_bins: int = 5,
    landmark: float | None = None,
    cause: Any = None,
    outcome: Any = None,
    sample_weight: Any = None,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot observed against predicted probabilities of the event; use held-out data.

    Parameters
    ----------
    model : fitted survival estimator
    X, y
        As for `fit`.
    horizon : float
    n_bins, landmark, cause
        As in `metrics.calibration_curve`.
    outcome : str or list of str, optional
        In a `MultiOutcomeModel`, the survival outcome or the competing ones, as in its predictions.
        In a `JointLongSurv`, another name for `cause`.
    sample_weight : array-like of shape (n_rows,), optional
        How many times each row, or in a joint model its subject, counts.
    label : str, optional
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    found = predict_events(model, X, y, horizon, landmark, cause, outcome, sample_weight)
    table = calibration_curve(
        found.target,
        found.probability,
        horizon,
        n_bins=n_bins,
        landmark=landmark,
        cause=found.cause,
        sample_weight=found.weights,
    )
    ax = axes(ax)
    (line,) = ax.plot(table.predicted, table.observed, "o-", label=label)
    ax.vlines(table.predicted, table.lower, table.upper, color=line.get_color(), alpha=0.6)
    ax.axline((0, 0), slope=1, color="0.4", linestyle=":")
    ax.set(xlabel=f"Predicted probability by {horizon:g}", ylabel="Observed")
    if label:
        ax.legend()
    return ax


@checks_keywords(_options_of("residuals"))
def plot_residuals(
    model: Any, X: Any, y: Any = None, *, against: Any = None, ax: Any = None, **options: Any
) -> Any:
    """Plot residuals with their local means.

    Cox-Snell residuals are plotted against their own cumulative hazard, which should follow the diagonal.

    Parameters
    ----------
    model : fitted estimator
    X, y
        As for `fit`.
    against : str or array-like, optional
        A column of `X`, or values. By default the prediction; in a joint model, the time of a
        measurement or the subject's first risk score.
    ax : Axes, optional
    **options
        Passed to the model's ``residuals``, such as ``kind``, ``marker`` or ``outcome``.

    Returns
    -------
    Axes
    """
    if options.get("kind") in OF_COEFFICIENTS:
        raise ValueError(
            f"kind={options['kind']!r} has a column for each coefficient. Use "
            "plot_proportional_hazards, or plot the frame that the model's residuals returns."
        )
    model, X = final_step(model, X)
    ax = axes(ax)
    found = model.residuals(X, y, **options)
    values = np.asarray(found).reshape(len(found), -1)
    if options.get("kind") == "cox_snell":
        martingale = np.asarray(model.residuals(X, y, **(options | {"kind": "martingale"})))
        _draw_cox_snell(ax, values[:, 0], event=martingale + values[:, 0] > 0.5)
        return ax
    x, label = _abscissa(model, X, against, isinstance(found, pd.Series), options)
    x = np.broadcast_to(np.asarray(x, float).reshape(len(values), -1), values.shape)
    for positions, residuals in zip(x.T, values.T, strict=True):
        table = pd.DataFrame({"x": positions, "residual": residuals}).dropna()
        ax.scatter(table.x, table.residual, s=8, alpha=0.4)
        means = table.groupby(table.x.rank() * 10 // (len(table) + 1)).mean()
        ax.plot(means.x, means.residual, "k.-")
    ax.axhline(0, color="0.4", linestyle=":")
    ax.set(xlabel=label, ylabel=f"{options.get('kind', '')} residual".strip().capitalize())
    return ax


def _draw_cox_snell(ax: Any, residuals: Array, event: Array) -> None:
    seen = residuals > 0
    n_seen = np.count_nonzero(seen)
    follow_up = FollowUp(np.zeros(n_seen), residuals[seen], event[seen], np.ones(n_seen))
    ends = np.sort(residuals[seen & event])
    ax.step(ends, np.cumsum(1 / follow_up.at_risk(ends)), where="post")
    ax.axline((0, 0), slope=1, color="0.4", linestyle=":")
    ax.set(xlabel="Cox-Snell residual", ylabel="Its cumulative hazard")


def _abscissa(
    model: Any, X: Any, against: Any, by_subject: bool, options: dict[str, Any]
) -> tuple[Any, str]:
    """Return what residuals are plotted against, and its label."""
    frame = Frame.of(X)
    if against is None and hasattr(model, "longitudinal") and not by_subject:
        against = model.time
    if against is None:
        chosen = {key: options[key] for key in ("outcome", "cause") if key in options}
        x = model.predict(X, **chosen)
        label = "Prediction"
    elif isinstance(against, str):
        x = frame.numbers(against)
        label = against
    else:
        x = against
        label = getattr(against, "name", "")
    if by_subject and len(x) == len(frame):
        x = np.asarray(x)[model._curve_rows(X)]
    return x, label


@checks_keywords(_options_of("integration_convergence"))
def plot_integration_convergence(
    model: Any, X: Any, y: Any = None, *, ax: Any = None, **options: Any
) -> Any:
    """Plot how far the log-likelihood under each rule is from that under the finest.

    Parameters
    ----------
    model : fitted GeneralHazard, JointLongSurv or MultiOutcomeModel
    X, y
        As for `fit`.
    ax : Axes, optional
    **options
        Passed to `integration_convergence`.

    Returns
    -------
    Axes
    """
    model, X = final_step(model, X)
    values = model.integration_convergence(X, y, **options)
    ax = axes(ax)
    gaps = (values - values.iloc[-1]).abs().clip(lower=1e-12).iloc[:-1]
    ax.loglog(gaps, "o-", label=values.name)
    ax.set_xticks(gaps.index, list(map(str, gaps.index)))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="n_points", ylabel="Error of the log-likelihood")
    ax.legend()
    return ax


@checks_keywords()
def plot_trace(model: Any, term: Any, *, ax: Any = None) -> Any:
    """Plot each chain's draws of one parameter.

    Parameters
    ----------
    model : JointLongSurv fitted with ``method="mcmc"``
    term : str or (part, str)
        A column of `posterior_draws`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    draws = model.posterior_draws()
    ax = axes(ax)
    of_term = draws.iloc[:, locate(term, list(draws.columns), "term")]
    ax.plot(of_term.unstack("chain"), linewidth=0.5, alpha=0.8)
    ax.set(xlabel="Draw", ylabel=of_term.name[1])
    return ax
