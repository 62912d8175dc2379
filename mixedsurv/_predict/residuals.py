"""Residuals of events, from how many an engine expects."""

import numpy as np

from .._engines.protocol import Exposures
from .._messages import check_choice
from .._typing import Array

OF_EVENTS = ("martingale", "cox_snell", "deviance")
OF_MEASUREMENTS = ("response", "pearson")


def _transformed(kind: str, event: Array, exposure: Array) -> Array:
    """`exposure` is the cumulative hazard while at risk."""
    check_choice("For a survival outcome, kind", kind, OF_EVENTS)
    if kind != "deviance":
        return exposure if kind == "cox_snell" else event - exposure
    deviance = 2 * (exposure - event - event * np.log(np.maximum(exposure, 1e-300)))
    return np.sign(event - exposure) * np.sqrt(np.maximum(deviance, 0))


def event_residuals(kind: str, exposures: Exposures, unit_of_row: Array) -> Array:
    """Sum records within units, which are rows or subjects; NaN for a unit without any."""
    n_units = int(unit_of_row.max()) + 1
    unit = unit_of_row[exposures.row]
    events = np.bincount(unit, exposures.events, n_units)
    expected = np.bincount(unit, exposures.expected, n_units)
    has_records = np.bincount(unit, minlength=n_units) > 0
    return np.where(has_records, _transformed(kind, events, expected), np.nan)
