"""Plots of fitted models. Each takes and returns matplotlib Axes; install the ``plot`` extra."""

from ._checks import (
    plot_calibration,
    plot_forest,
    plot_integration_convergence,
    plot_residuals,
    plot_trace,
)
from ._curves import plot_curves, plot_dynamic_prediction, plot_smooth
from ._effects import (
    plot_caterpillar,
    plot_effect_distribution,
    plot_effect_pair,
    plot_profile_likelihood,
)
from ._hazards import plot_proportional_hazards
from ._process import plot_correlation_over_time, plot_variance_over_time

__all__ = [
    "plot_calibration",
    "plot_caterpillar",
    "plot_correlation_over_time",
    "plot_curves",
    "plot_dynamic_prediction",
    "plot_effect_distribution",
    "plot_effect_pair",
    "plot_forest",
    "plot_integration_convergence",
    "plot_profile_likelihood",
    "plot_proportional_hazards",
    "plot_residuals",
    "plot_smooth",
    "plot_trace",
    "plot_variance_over_time",
]
