"""Plots of fitted models. Each takes and returns matplotlib Axes; install the ``plot`` extra."""

from ._effects import (
    plot_caterpillar,
    plot_effect_distribution,
    plot_effect_pair,
    plot_profile_likelihood,
)
from ._process import plot_correlation_over_time, plot_variance_over_time

__all__ = [
    "plot_caterpillar",
    "plot_correlation_over_time",
    "plot_effect_distribution",
    "plot_effect_pair",
    "plot_profile_likelihood",
    "plot_variance_over_time",
]
