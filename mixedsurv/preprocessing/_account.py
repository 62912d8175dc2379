"""What was done with the rows of the tables: line by line, or counted in one warning."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._data.sheets.sheet import Note, Sheet
from .._formula.text import quote
from .._messages import some, warn
from .._typing import Array

LIMIT = "a limit of detection, marked in the test's column of sides"


def row_report(sheet: Sheet, id: str, used_rows: Array) -> pd.DataFrame:
    """A row of which only some results were dropped counts as changed."""
    detail = np.full(len(sheet), "", dtype=object)
    is_changed = np.zeros(len(sheet), bool)
    for note in sheet.notes:
        texts = np.full(len(note.rows), f"; {note.reason}", dtype=object)
        if note.values is not None:
            texts += " (" + note.values + ")"
        np.add.at(detail, note.rows, texts)
        is_changed[note.rows] |= note.action != "kept"
    action = np.where(is_changed, "changed", "kept")
    return pd.DataFrame(
        {
            "table": sheet.name,
            "row": sheet.first_row + np.arange(len(sheet)),
            "id": sheet.texts(id),
            "action": np.where(np.isin(np.arange(len(sheet)), used_rows), action, "dropped"),
            "detail": pd.Series(detail, dtype=object).str.removeprefix("; "),
        }
    )


def warn_of_changes(
    sheets: Sequence[Sheet], censored_tests: Sequence[str], has_report: bool
) -> None:
    """A report tells of rows only, so columns that are left out are warned of in any case."""
    lines = [
        f"{sheet.name}: column(s) {some(sheet.unnamed)} left out for lack of a name"
        for sheet in sheets
        if sheet.unnamed
    ]
    if not has_report:
        lines += [line for sheet in sheets for line in _counts(sheet)]
    if not lines:
        return
    message = "\n- ".join(["make_visits did not take everything as it stood.", *lines])
    if censored_tests and not has_report:
        spelled = (f"Censored({quote(test)}, {quote(test + '_side')})" for test in censored_tests)
        message += (
            f"\nWrite {', '.join(spelled)} on the left of the formula, or limits are fitted as "
            "exact values."
        )
    warn(message if has_report else f"{message}\nreturn_report=True lists every row.")


def _counts(sheet: Sheet) -> list[str]:
    alike: dict[tuple[str, str], list[Note]] = {}
    for note in sheet.notes:
        if note.action != "kept":
            alike.setdefault((note.action, note.reason), []).append(note)
    lines = []
    for (action, reason), notes in alike.items():
        count = sum(len(note.rows) for note in notes)
        values = [value for note in notes if note.values is not None for value in note.values]
        examples = f" ({some(values, 3)})" if values else ""
        lines.append(f"{sheet.name}: {count} {action}, {reason}{examples}")
    return lines
