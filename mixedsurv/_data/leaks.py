"""Columns that ``.`` should not have picked up."""

import re
from collections.abc import Iterable

import numpy as np

from .._typing import Array
from .columns import is_categorical
from .frame import Table
from .messages import some
from .target import SurvivalTarget

_ID_NAME = re.compile(
    r"(.*[\W_])?(id|pid|subject|patient|subjid|usubjid)|(patient|subject|person)id", re.I
)
_MANY = 20


def refuse_ids(table: Table, names: Iterable[str], leaf: Array | None) -> None:
    """Refuse many whole numbers that have an id's name, or that number the groups of `leaf`."""
    for name in names:
        column = table[name]
        if is_categorical(column) or (column % 1).any():
            continue
        if leaf is not None and np.array_equal(np.sign(np.diff(column)), np.sign(np.diff(leaf))):
            suspect = True
        else:
            suspect = bool(_ID_NAME.fullmatch(name))
        if suspect and len(np.unique(column)) > _MANY:
            raise ValueError(
                f"Column {name!r} ({some(np.unique(column))}) looks like an id, but is used as a covariate. "
                f"Leave it out of X or of the formula, or write I({name}) if you mean its linear effect."
            )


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
