"""Fitted state as plain, versioned data.

A pickle holds numbers, strings, arrays and containers only. Private dataclasses are
written under a stable tag, so they may be moved or renamed freely; a change to their
*fields* needs a default for the new field, or a new ``FORMAT_VERSION`` and a migration.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import pandas as pd

FORMAT_VERSION = 1

_T = TypeVar("_T", bound=type)
_TAG = "__mixedsurv__"
_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}


def stored(tag: str) -> Callable[[_T], _T]:
    """Register a dataclass as part of the stored format."""

    def register(cls: _T) -> _T:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def to_plain(item: Any) -> Any:
    """Replace registered dataclasses and pandas objects by tagged dicts."""
    if type(item) in _TAGS:
        fields = {f.name: to_plain(getattr(item, f.name)) for f in dataclasses.fields(item)}
        return {_TAG: _TAGS[type(item)], **fields}
    if isinstance(item, pd.Index):
        levels = [item.get_level_values(k).to_numpy() for k in range(item.nlevels)]
        return {_TAG: "index", "levels": levels, "names": list(item.names)}
    if isinstance(item, pd.Series):
        index = to_plain(item.index)
        return {_TAG: "series", "data": item.to_numpy(), "index": index, "name": item.name}
    if isinstance(item, pd.DataFrame):
        axes = {"index": to_plain(item.index), "columns": to_plain(item.columns)}
        return {_TAG: "frame", "data": item.to_numpy(), **axes}
    if type(item) is dict:
        return {key: to_plain(value) for key, value in item.items()}
    if type(item) in (list, tuple):
        return type(item)(to_plain(value) for value in item)
    return item


def from_plain(item: Any) -> Any:
    """Invert `to_plain`."""
    if type(item) in (list, tuple):
        return type(item)(from_plain(value) for value in item)
    if type(item) is not dict:
        return item
    fields = {key: from_plain(value) for key, value in item.items() if key != _TAG}
    if _TAG not in item:
        return fields
    builders = {"index": make_index, "series": pd.Series, "frame": pd.DataFrame, **_CLASSES}
    return builders[item[_TAG]](**fields)


def make_index(levels: list[Any], names: list[Any]) -> pd.Index:
    """Build a plain index from one array, or a MultiIndex from several."""
    if len(levels) == 1:
        return pd.Index(levels[0], name=names[0])
    return pd.MultiIndex.from_arrays(levels, names=names)


def publish(names: dict[str, Any]) -> None:
    """Give what a package exports that package's name, by which pickles then refer to it."""
    for name in names["__all__"]:
        names[name].__module__ = names["__name__"]
