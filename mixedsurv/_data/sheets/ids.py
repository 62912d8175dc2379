"""Ids that two tables write differently: 7, 7.0, "007" and " 7"."""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._typing import Array
from .sheet import Sheet
from .text import MISSING, each, fold, is_among

_ROUNDED = re.compile(r"\d[.,]\d+e\+\d+")  # as a spreadsheet shows a long number
_WHOLE = re.compile(r"'?(\d+)(?:[.,]0{1,2})?")


def _spelling(cell: object) -> str:
    word = fold(cell)
    return whole[1] if (whole := _WHOLE.fullmatch(word)) else word


def _key(spelling: str) -> str:
    return (spelling.lstrip("0") or "0") if spelling.isdigit() else spelling


def _is_rounded(cell: Any) -> bool:
    if isinstance(cell, float | np.floating):
        return bool(np.spacing(np.abs(cell)) > 1)
    return bool(_ROUNDED.fullmatch(fold(cell)))


def read_keys(sheet: Sheet, column: str, used: Array) -> Array:
    """Return what the ids are matched by; "" in rows that are not `used` or have none."""
    cells = sheet.data[column]
    spellings = each(cells, _spelling)
    is_blank = is_among(spellings, MISSING)
    sheet.refuse(
        used & is_blank,
        list(sheet.data.columns[:4]),
        f"{column!r} is missing",
        "Fill it in, or drop those rows.",
    )
    sheet.refuse(
        used & each(cells, _is_rounded, False).astype(bool),
        [column],
        "an id has lost digits as a rounded number",
        "Export and read the column as text.",
    )
    keys = np.where(used & ~is_blank, each(spellings, _key), "")
    written = pd.DataFrame({"key": keys, "spelling": spellings})[keys != ""].drop_duplicates()
    clashes = written[written["key"].duplicated(keep=False)].sort_values("key", kind="stable")
    sheet.refuse(
        clashes.index.to_numpy(),
        [column],
        "ids differ only by leading zeros",
        "If they are one subject, write them alike; if not, rename one in both tables.",
    )
    return keys


def as_labels(sheet: Sheet, column: str, rows: Array) -> pd.Series:
    """Return ids for X. A file's are whole numbers if that loses nothing, and otherwise text."""
    cells = sheet.data[column].iloc[rows].reset_index(drop=True)
    is_text = types.is_object_dtype(cells.dtype) or isinstance(cells.dtype, pd.StringDtype)
    if not is_text:
        return cells
    texts = pd.Series(sheet.texts(column)[rows], dtype=object)
    is_declared = not sheet.first_row and types.infer_dtype(cells) == "string"
    if not is_declared and texts.str.fullmatch(r"(0|[1-9]\d{0,17})(\.0)?").all():
        return texts.str.removesuffix(".0").astype(np.int64)
    return texts


def natural_order(keys: Array) -> Array:
    """Sort so that 9 comes before 10."""
    padded = each(keys, lambda key: key.zfill(40) if key.isdigit() else key)
    return np.argsort(padded, kind="stable")
