"""Columns that ``.`` should not have picked up."""

from collections.abc import Iterable

import numpy as np

from .columns import is_categorical
from .frame import Table
from .target import SurvivalTarget


def refuse_target_copies(table: Table, names: Iterable[str], target: SurvivalTarget) -> None:
    """Refuse covariates that repeat the survival target."""
    rows = target.present
    for name in names:
        for role, values in (("time", target.time), ("event", target.event)):
            column = table[name]
            if not is_categorical(column) and np.array_equal(column[rows], values[rows]):
                raise ValueError(
                    f"Column {name!r} equals the survival target's {role}, so it cannot be a "
                    "covariate. Drop it from X, or name the covariates in the formula."
                )
