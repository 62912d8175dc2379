"""The plot of how a hazard's coefficients change over time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._calls import checks_keywords
from .._formula.bases import quantile_knots, restricted_cubic
from .._inference.proportional_hazards import Trends
from .._messages import check_choice, check_count, check_level
from .._typing import Array
from ._axes import panels
from ._inputs import unwrapped
from ._style import MAIN, shade

_N_POINTS = 100
_N_TICKS = 6
_SCALES = {"km": " (Kaplan-Meier scale)", "rank": " (rank scale)", "log": " (log scale)"}


@checks_keywords()
def plot_proportional_hazards(
    model: Any,
    X: Any = None,
    y: Any = None,
    sample_weight: Any = None,
    *,
    term: str | list[str] | None = None,
    transform: str = "km",
    df: int = 3,
    alpha: float = 0.05,
    cause: Any = None,
    outcome: Any = None,
    ax: Any = None,
) -> Any:
    """Plot scaled Schoenfeld residuals against time, whose smooth estimates a changing coefficient.

    Under proportional hazards the smooth is level with the dashed line, the fitted coefficient.
    The title gives the term's p-value from ``proportional_hazards_test``.

    Parameters
    ----------
    model : fitted survival estimator
    X, y, sample_weight : optional
        As for `fit`; by default the data of the fit.
    term : str or list of str, optional
        Terms of the test, or single coefficients. By default all.
    transform : {"km", "rank", "identity", "log"}, default="km"
        The scale of the horizontal axis, which is labelled in units of time.
    df : int, default=3
        The degrees of freedom of the smooth, a restricted cubic spline; 1 is a line.
    alpha : float, default=0.05
        One minus the level of the pointwise band.
    cause, outcome : optional
        Either picks one of several hazards.
    ax : Axes or sequence of Axes, optional
        One for each coefficient.

    Returns
    -------
    Axes, or for several coefficients an array of them

    Examples
    --------
    >>> from mixedsurv import GeneralHazard, Surv
    >>> from mixedsurv.datasets import load_gbsg
    >>> gbsg = load_gbsg()
    >>> y = Surv(gbsg.years, gbsg.status)
    >>> model = GeneralHazard("hormon + nodes").fit(gbsg, y)
    >>> ax = plot_proportional_hazards(model, term="nodes")
    """
    check_count("df", df, most=100)
    check_level(alpha)
    model, X = unwrapped(model, X)
    if not hasattr(model, "proportional_hazards_test"):
        raise ValueError(f"{type(model).__name__} has no hazard. Give a survival estimator.")
    hazard = model._checked_hazard(cause, outcome)
    trends = model._trends(X, y, sample_weight, transform, hazard)
    p_values = trends.table().p_value
    residuals, variances = trends.scaled_residuals()
    x = trends.scale(trends.event_times)
    smoother = _Smoother.of(x, trends.event_weights, df)
    chosen = _chosen(trends, term)
    axes = panels(ax, len(chosen), "Give as many Axes, or choose with term=")
    for panel, k in zip(axes, chosen, strict=True):
        covariate = trends.covariates[k]
        estimate = 1.0 if covariate.is_smooth else model.params_[hazard, covariate.name]
        values = estimate + residuals[:, k]
        curve = smoother.matrix @ values
        margin = special.ndtri(1 - alpha / 2) * np.sqrt(variances[k] * smoother.variances)
        panel.scatter(x, values, s=8, color="0.5", alpha=0.4, linewidth=0)
        panel.plot(smoother.grid, curve, color=MAIN)
        shade(panel, smoother.grid, curve - margin, curve + margin, MAIN)
        panel.axhline(estimate, color="black", linestyle="--", linewidth=1)
        meaning = "Multiple of" if covariate.is_smooth else "Log hazard ratio of"
        panel.set_ylabel(f"{meaning} {covariate.name}")
        panel.set_title(_title(covariate.term, p_values[covariate.term], hazard), fontsize="medium")
        _label_times(panel, trends)
    return axes[0] if len(axes) == 1 else axes


@dataclass(frozen=True)
class _Smoother:
    """Least squares on a spline: `matrix` maps values to the grid, with these relative `variances`."""

    grid: Array
    matrix: Array
    variances: Array

    @classmethod
    def of(cls, x: Array, weights: Array, df: int) -> "_Smoother":
        unit = (x - x.min()) / np.ptp(x)
        knots = quantile_knots(unit, df)

        def basis(at: Array) -> Array:
            return np.column_stack([np.ones(len(at)), restricted_cubic(at, knots)])

        grid = np.linspace(0, 1, _N_POINTS)
        root = np.sqrt(weights)
        matrix = basis(grid) @ np.linalg.pinv(root[:, None] * basis(unit))
        return cls(x.min() + np.ptp(x) * grid, matrix * root, (matrix**2).sum(axis=1))


def _chosen(trends: Trends, term: str | list[str] | None) -> list[int]:
    labels = [(covariate.term, covariate.name) for covariate in trends.covariates]
    if term is None:
        return list(range(len(labels)))
    wanted = term if isinstance(term, list) and term else [term]
    for name in wanted:
        check_choice("term", name, [label for pair in labels for label in pair])
    return [k for name in wanted for k, pair in enumerate(labels) if name in pair]


def _title(term: str, p_value: float, hazard: str) -> str:
    title = term if hazard == "survival" else f"{term} in {hazard}"
    return title if pd.isna(p_value) else f"{title}: p = {p_value:.2g}"


def _label_times(ax: Any, trends: Trends) -> None:
    name = trends.moments.rows.time_name
    label = "Time" if name in (None, "t") else name
    ax.set_xlabel(f"{label}{_SCALES.get(trends.transform, '')}")
    if trends.transform == "identity":
        return
    times = np.unique(trends.event_times)
    places = trends.scale(times)
    inside = np.linspace(0.02, 0.95, _N_TICKS)  # so that rounding seldom leaves the range
    even = np.interp(places[0] + np.ptp(places) * inside, places, times)
    ticks = np.unique([float(f"{time:.2g}") for time in even])
    ticks = ticks[(times[0] <= ticks) & (ticks <= times[-1])]
    if len(ticks) < _N_TICKS / 2:  # as for calendar years, which two digits cannot tell apart
        ticks = even
    ax.set_xticks(trends.scale(ticks), [f"{time:g}" for time in ticks])
