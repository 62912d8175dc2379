"""The table of measurements, long or wide, as a list of results.

A list of results is a frame with the ``row`` of the table, the ``test``, and either a ``number``
with its ``side`` or a ``label``; ``text`` is the cell, for messages.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._data.sheets.numbers import WrittenNumbers, refuse_unclear, suggests_commas
from .._data.sheets.sheet import Sheet
from .._data.sheets.text import MISSING, each, extract, fold, is_among, tidy, usual_spellings
from .._typing import Array

_UNITS = r"(?<![a-z])units?(?![a-z])|(value|result|lab|test)units?$|uom$"
_NOT_OF_RESULTS = r"care|ward|nurs|hospital|org"
_LIMITS = ("<", "<=", ">", ">=", "≤", "≥")


def long_results(
    sheet: Sheet, used: Array, test: str, value: str, decimal: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """Return the results, and the names of the tests."""
    written = sheet.texts(test)
    numbers = WrittenNumbers.of(sheet.data[value])
    is_nameless = used & (written == "")  # "Na" is sodium, not a missing name
    sheet.refuse(
        is_nameless & ~numbers.is_blank,
        [test, value],
        "a result has no test",
        "Fill in its name, or drop those rows.",
    )
    sheet.note(np.flatnonzero(is_nameless), "dropped", "no result")
    rows = np.flatnonzero(used & ~is_nameless)
    names = usual_spellings(written[rows])
    respelled = rows[names != written[rows]]
    sheet.note(respelled, "changed", "another spelling of a test's name", written[respelled])
    commas_nearby = suggests_commas(sheet, [numbers])
    _refuse_separate_limits(sheet, rows[numbers.side[rows] == 0], [test, value])
    by_test = dict(sorted(pd.Series(rows).groupby(names).indices.items()))
    results = []
    for name, positions in by_test.items():
        own = rows[positions]
        read = _read_test(
            sheet, name, own, [test, value], numbers.take(own), decimal, commas_nearby
        )
        _refuse_mixed_units(sheet, read["row"].to_numpy(), [test, value])
        results.append(read)
    return _joined(sheet, results, rows), list(by_test)


def wide_results(
    sheet: Sheet, used: Array, tests: Sequence[str], decimal: str | None
) -> tuple[pd.DataFrame, list[str]]:
    rows = np.flatnonzero(used)
    numbers = {name: WrittenNumbers.of(sheet.data[name].iloc[rows]) for name in tests}
    commas_nearby = suggests_commas(sheet, list(numbers.values()))
    results = [
        _read_test(sheet, name, rows, [name], numbers[name], decimal, commas_nearby)
        for name in tests
    ]
    return _joined(sheet, results, rows), list(tests)


def note_results(sheet: Sheet, results: pd.DataFrame, action: str, reason: str) -> None:
    described = results["test"].to_numpy(object) + " " + each(results["text"], tidy)
    sheet.note(results["row"].to_numpy(), action, reason, described)


def _joined(sheet: Sheet, by_test: list[pd.DataFrame], rows: Array) -> pd.DataFrame:
    """Put the tests together in the table's order, without what is no result."""
    filled = [results for results in by_test if len(results)]
    if not filled:
        raise ValueError(f"{sheet.name} has no result for any of the subjects.")
    results = pd.concat(filled).sort_values("row", kind="stable", ignore_index=True)
    sheet.note(rows[~np.isin(rows, results["row"])], "dropped", "no result")
    is_remark = results["number"].isna() & (results["label"] == "")
    note_results(sheet, results[is_remark], "dropped", "text in place of a number")
    return results[~is_remark]


def _read_test(
    sheet: Sheet,
    name: str,
    rows: Array,
    columns: list[str],
    numbers: WrittenNumbers,
    decimal: str | None,
    commas_nearby: bool,
) -> pd.DataFrame:
    """Read one test's cells, which are in the last of the `columns`."""
    cells = sheet.data[columns[-1]].iloc[rows].to_numpy(object)
    is_word = ~numbers.is_number & ~numbers.is_blank
    words = each(cells[is_word], tidy)
    if _is_categorical(words, numbers):
        texts = each(cells, tidy)
        is_filled = ~is_among(texts, MISSING)
        labels = usual_spellings(texts)
        respelled = is_filled & (labels != texts)
        sheet.note(rows[respelled], "changed", "another spelling of a category", texts[respelled])
        read = {"number": np.nan, "side": 0.0, "label": labels}
    else:
        is_filled = ~numbers.is_blank
        values, unclear = numbers.values(decimal, commas_nearby)
        refuse_unclear(sheet, rows[unclear], columns, decimal)
        is_garbled = np.isinf(values)
        is_garbled[is_word] = extract(words, r"[^#]*(?P<digit>\d).*")["digit"] != ""  # but #DIV/0!
        sheet.refuse(
            rows[is_garbled],
            columns,
            "a result is not a plain number",
            "Take units and flags out of the cell, write a limit as <0.4, or leave the cell empty.",
        )
        read = {"number": values, "side": numbers.side, "label": ""}
    text = pd.Series(cells, dtype=object)
    return pd.DataFrame({"row": rows, "test": name, "text": text, **read})[is_filled]


def _is_categorical(words: Array, numbers: WrittenNumbers) -> bool:
    """Grades such as 2+ make categories, and so do mostly words; "1.2 mg/dL" is no word."""
    if (extract(words, r"(?P<grade>\d? ?\++)")["grade"] != "").any():
        return True
    with_unit = extract(words, r"[<>≤≥= ]*(?P<number>\d+[.,]\d+) ?[a-zµμ%].*")["number"] != ""
    return bool((~with_unit).sum() > numbers.is_number.sum() + with_unit.sum())


def _refuse_mixed_units(sheet: Sheet, rows: Array, columns: list[str]) -> None:
    for name in sheet.data.columns:
        is_unit = re.search(_UNITS, name.lower()) and not re.search(_NOT_OF_RESULTS, fold(name))
        if is_unit and name not in columns:
            # Case folding turns the micro sign into a Greek mu.
            units = each(sheet.data[name].iloc[rows], lambda unit: fold(unit).replace("μ", "u"))
            firsts = rows[~pd.Index(units).duplicated() & ~is_among(units, MISSING)]
            sheet.refuse(
                firsts if len(firsts) > 1 else firsts[:0],
                [*columns, name],
                "a test comes in several units",
                f"Convert its values to one, or if they are the same unit, drop the column {name!r}.",
            )


def _refuse_separate_limits(sheet: Sheet, rows: Array, columns: list[str]) -> None:
    for name in sheet.data.columns.difference(columns):
        sheet.refuse(
            rows[is_among(sheet.texts(name)[rows], _LIMITS)],
            [*columns, name],
            "a limit's sign is in a column of its own",
            f"Put it before the value, as in <0.4, or if it means something else, drop {name!r}.",
        )
