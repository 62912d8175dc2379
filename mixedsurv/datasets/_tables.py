"""The PBC trial in the form in which a hospital would export it."""

import numpy as np
import pandas as pd

from ._load import load_pbc

_TESTS = ["bili", "albumin", "chol", "platelet"]
_FIRST_DAY = pd.Timestamp("1974-01-07")
_DAYS_BETWEEN_PATIENTS = 11


def load_pbc_tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Load the PBC trial as a table of patients and a long table of laboratory results.

    The calendar dates are made up: a patient enters every eleventh day from 7 January 1974. The
    days between a patient's dates, and all other values, are the trial's, as in `load_pbc`.

    Returns
    -------
    subjects : DataFrame of shape (312, 8)
        ``id``; the dates ``enrolled``, ``last_contact``, ``transplant`` and ``death``, of which the
        last two are missing where there was none; ``trt``, ``age`` and ``female``.
    measurements : DataFrame of shape (6886, 4)
        ``id``, ``date``, ``test`` ("bili", "albumin", "chol" or "platelet") and ``value``.

    See Also
    --------
    mixedsurv.preprocessing.make_visits : Turns such tables into ``X`` and ``y``.

    Examples
    --------
    >>> subjects, measurements = load_pbc_tables()
    >>> subjects.shape, measurements.shape
    ((312, 8), (6886, 4))
    """
    pbc = load_pbc()
    enrolled = _FIRST_DAY + pd.to_timedelta(_DAYS_BETWEEN_PATIENTS * (pbc["id"] - 1), unit="D")

    def after(years: pd.Series) -> pd.Series:
        return enrolled + pd.to_timedelta(np.round(years * 365.25), unit="D")

    end = after(pbc["years"])
    dated = pbc.assign(
        enrolled=enrolled,
        last_contact=end,
        transplant=end.where(pbc["status"] == 1),
        death=end.where(pbc["status"] == 2),
        date=after(pbc["year"]),
    )
    columns = ["id", "enrolled", "last_contact", "transplant", "death", "trt", "age", "female"]
    subjects = dated[columns].drop_duplicates("id", ignore_index=True)
    results = dated.melt(["id", "date"], _TESTS, var_name="test").dropna()
    return subjects, results.sort_values(["id", "date"], kind="stable", ignore_index=True)
