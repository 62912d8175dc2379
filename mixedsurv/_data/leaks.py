"""Columns that should not be covariates: ids, and copies of the survival target."""

import re
from collections.abc import Iterable

import numpy as np
from scipy import special

from .._messages import some
from .._typing import Array
from .columns import Column, is_categorical
from .frame import Table
from .hierarchy import Hierarchy
from .target import SurvivalTarget

_ID_NAME = re.compile(
    r"(.*[\W_])?(id|pid|subject|patient|subjid|usubjid)|(patient|subject|person)id", re.I
)
_MANY = 20
_MOST_CODES = 5  # of a status column
_LOG_CHANCE = np.log(1e-9)  # an agreement that is likelier than this may be a coincidence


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


def refuse_target_copies(
    table: Table, names: Iterable[str], target: SurvivalTarget, subjects: Hierarchy | None = None
) -> None:
    """Refuse covariates that repeat the survival target, in whatever unit or coding.

    Where the rows of `subjects` repeat their target, each subject counts once.
    """
    rows = np.flatnonzero(target.present)
    if subjects is not None:
        present = target.present[subjects.rows]
        rows = subjects.rows[present][np.unique(subjects.leaf[present], return_index=True)[1]]
    target = target.take(rows)
    for name in names:
        column = table[name][rows]
        if fault := _copied_part(column, target):
            raise ValueError(
                f"Column {name!r} {fault}, so it cannot be a covariate. Drop it from X, or name the "
                "covariates in the formula."
            )


def _copied_part(column: Column, target: SurvivalTarget) -> str | None:
    if is_categorical(column):
        column = np.where(column.codes < 0, np.nan, column.codes)
    elif len(column) and np.array_equal(column, target.time):
        return "equals the survival target's time"
    elif len(column) and np.array_equal(column, target.event):
        return "equals the survival target's event"
    known = ~np.isnan(column)
    if np.count_nonzero(known) < _MANY:
        return None
    target = target.take(known)
    ranks = _ranks(column[known])
    if _tells_event(ranks, target.event):
        return "is a recoded copy of the survival target's event"
    if _same_order(ranks, target.time) and not _follows_from(ranks, target.entry):
        return "is a rescaled or rounded copy of the survival target's time"
    if _same_order(ranks, target.time - target.entry) and not _follows_from(ranks, target.entry):
        return "is a copy of the survival target's time since entry"
    return None


def _ranks(values: Array) -> Array:
    """Number the distinct values in rising order, taking those within rounding error as one."""
    distinct, position = np.unique(values.astype(float), return_inverse=True)
    rises = np.diff(distinct) > 1e-10 * np.abs(distinct[1:])
    return np.r_[0, np.cumsum(rises)][position]


def _log_chance_of_order(ranks: Array) -> float:
    """Return the log of the chance that shuffled values are sorted."""
    return float(special.gammaln(np.bincount(ranks) + 1).sum() - special.gammaln(len(ranks) + 1))


def _is_monotone(ranks: Array, other: Array) -> bool:
    """Tell whether no two rows contradict a rising relation, or none a falling one."""
    return any((np.diff(side[np.lexsort([side, other])]) >= 0).all() for side in (ranks, -ranks))


def _same_order(ranks: Array, times: Array) -> bool:
    """Any change of unit, origin, scale or precision keeps the order; no honest predictor does."""
    if ranks.max() < 2:  # two groups that do not overlap are a separation, which the fit reports
        return False
    # Most columns are cleared by their first rows, without sorting them all.
    if not _is_monotone(ranks[:100], _ranks(times[:100])):
        return False
    time_ranks = _ranks(times)
    chance = max(_log_chance_of_order(ranks), _log_chance_of_order(time_ranks))
    return time_ranks.max() >= 2 and chance < _LOG_CHANCE and _is_monotone(ranks, time_ranks)


def _follows_from(ranks: Array, entry: Array) -> bool:
    """Tell whether a column is known at entry, as the start or the number of a period is."""
    entry_ranks = _ranks(entry)
    n_pairs = len(np.unique(entry_ranks * (ranks.max() + 1) + ranks))
    return n_pairs == entry_ranks.max() + 1 and _is_monotone(ranks, entry_ranks)


def _tells_event(ranks: Array, event: Array) -> bool:
    """Tell whether each of a few codes stands for events only, or for censored rows only."""
    if ranks.max() >= _MOST_CODES or np.intersect1d(ranks[event], ranks[~event]).size:
        return False
    return _log_chance_of_order(event.astype(int)) < _LOG_CHANCE
