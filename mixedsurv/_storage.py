"""Fitted state as plain, versioned data.

A pickle holds numbers, strings, arrays and containers only. Private dataclasses are
written under a stable tag, so they may be moved or renamed freely; a change to their
*fields* needs a default for the new field, or a new ``FORMAT_VERSION`` and a migration.
"""

import dataclasses
import datetime
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

FORMAT_VERSION = 2

_T = TypeVar("_T", bound=type)
TAG = "__mixedsurv__"
_SIMPLE = {str, bytes, int, float, bool, type(None)}
_NULLABLE = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)
_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}


def stored(tag: str) -> Callable[[_T], _T]:
    """Register a dataclass as part of the stored format."""

    def register(cls: _T) -> _T:
        _CLASSES[tag] = cls
        _TAGS[cls] = tag
        return cls

    return register


def to_plain(item: Any) -> Any:
    """Replace registered dataclasses, pandas objects and random generators by tagged dicts."""
    if type(item) in _SIMPLE:
        return item
    if type(item) in _TAGS:
        fields = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
        return _tagged(_TAGS[type(item)], fields)
    if type(item) in (list, tuple):
        return type(item)(to_plain(value) for value in item)
    if type(item) in (set, frozenset):
        return _tagged(type(item).__name__, {"members": list(item)})
    if isinstance(item, dict):
        return _plain_dict(item)
    if isinstance(item, np.ndarray):
        return _plain_array(item)
    if isinstance(item, np.random.Generator):
        return _tagged("numpy_generator", {"state": item.bit_generator.state})
    if isinstance(item, np.random.RandomState):
        return _tagged("numpy_random_state", {"state": item.get_state(legacy=False)})
    if isinstance(item, pd.Index | pd.Series | pd.DataFrame):
        return _plain_labelled(item)
    if isinstance(item, pd.api.extensions.ExtensionArray):
        return _plain_column(item)
    return _plain_scalar(item)


def _tagged(tag: str, fields: dict[str, Any]) -> dict[str, Any]:
    return {TAG: tag} | {name: to_plain(value) for name, value in fields.items()}


def _plain_dict(item: dict[Any, Any]) -> dict[Any, Any]:
    # A tagged dict cannot be a key, and a column that is named like the tag would pass for one.
    if all(type(key) in _SIMPLE for key in item) and TAG not in item:
        return {key: to_plain(value) for key, value in item.items()}
    return _tagged("pairs", {"pairs": list(item.items())})


def _plain_array(array: np.ndarray) -> Any:
    if array.dtype == object and not set(map(type, array.flat)) <= _SIMPLE:
        return _tagged("objects", {"values": list(array.flat), "shape": array.shape})
    # NumPy pickles any other order of the axes with an argument that its older releases lack.
    if array.flags.c_contiguous or array.flags.f_contiguous:
        return array
    return np.ascontiguousarray(array)


def _plain_labelled(item: pd.Index | pd.Series | pd.DataFrame) -> dict[str, Any]:
    if isinstance(item, pd.Index):
        levels = [item.get_level_values(k).array for k in range(item.nlevels)]
        return _tagged("index", {"levels": levels, "names": list(item.names)})
    if isinstance(item, pd.Series):
        return _tagged("series", {"data": item.array, "index": item.index, "name": item.name})
    axes = {"index": item.index, "columns": item.columns}
    dtypes = set(item.dtypes)
    if len(dtypes) <= 1 and all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return _tagged("frame", {"data": item.to_numpy(), **axes})
    return _tagged("mixed_frame", {"data": [column.array for _, column in item.items()], **axes})


def _plain_column(column: pd.api.extensions.ExtensionArray) -> Any:
    if isinstance(column, pd.Categorical):
        fields = {"codes": column.codes, "categories": column.categories, "ordered": column.ordered}
        return _tagged("pandas_categorical", fields)
    if isinstance(column, _NULLABLE):
        return _tagged("nullable", {"data": column.to_numpy(object), "dtype": column.dtype.name})
    return _plain_array(np.asarray(column))


def _plain_scalar(item: Any) -> Any:
    if item is pd.NA:
        return {TAG: "na"}
    if item is pd.NaT:
        return {TAG: "nat"}
    if isinstance(item, pd.Interval):
        return _tagged("interval", {"left": item.left, "right": item.right, "closed": item.closed})
    if isinstance(item, pd.Timestamp):
        return _tagged("timestamp", {"instant": item.to_datetime64(), "zone": _zone(item)})
    if isinstance(item, pd.Timedelta):
        return _tagged("timedelta", {"value": item.to_timedelta64()})
    if isinstance(item, pd.Period):
        return _tagged("period", {"ordinal": item.ordinal, "freq": item.freqstr})
    return item


def _zone(moment: pd.Timestamp) -> str | float | None:
    """Return the name of the time zone or, if it has none, its offset in seconds."""
    if moment.tz is None:
        return None
    name = getattr(moment.tz, "key", None) or getattr(moment.tz, "zone", None)
    return name or moment.utcoffset().total_seconds()


def from_plain(item: Any) -> Any:
    """Invert `to_plain`."""
    if type(item) in (list, tuple):
        return type(item)(from_plain(value) for value in item)
    if type(item) is not dict:
        return item
    fields = {key: from_plain(value) for key, value in item.items() if key != TAG}
    if TAG not in item:
        return fields
    build = _CLASSES.get(item[TAG]) or _BUILDERS.get(item[TAG])
    if build is None:
        raise ValueError(
            f"This model holds a {item[TAG]!r}, which this release of mixedsurv does not know. "
            "Upgrade mixedsurv."
        )
    return build(**fields)


def _make_objects(values: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(values, object, len(values)).reshape(shape)  # np.array would unpack tuples


def _make_mixed_frame(data: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(data)), index).set_axis(columns, axis=1)


def _make_timestamp(instant: np.datetime64, zone: str | float | None) -> pd.Timestamp:
    if zone is None:
        return pd.Timestamp(instant)
    in_utc = pd.Timestamp(instant).tz_localize("UTC")
    if isinstance(zone, str):
        return in_utc.tz_convert(zone)
    return in_utc.tz_convert(datetime.timezone(datetime.timedelta(seconds=zone)))


def _make_bit_generator(state: dict[str, Any]) -> np.random.BitGenerator:
    bit_generator = getattr(np.random, state["bit_generator"])()
    bit_generator.state = state
    return bit_generator


def _make_random_state(state: dict[str, Any]) -> np.random.RandomState:
    random_state = np.random.RandomState(_make_bit_generator(state))
    random_state.set_state(state)  # which also has the normal draw that is kept in hand
    return random_state


def make_index(levels: list[Any], names: list[Any]) -> pd.Index:
    """Build a plain index from one array, or a MultiIndex from several."""
    if len(levels) == 1:
        return pd.Index(levels[0], name=names[0])
    return pd.MultiIndex.from_arrays(levels, names=names)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "set": lambda members: set(members),
    "frozenset": lambda members: frozenset(members),
    "pairs": lambda pairs: dict(pairs),
    "objects": _make_objects,
    "numpy_generator": lambda state: np.random.Generator(_make_bit_generator(state)),
    "numpy_random_state": _make_random_state,
    "index": make_index,
    "series": pd.Series,
    "frame": pd.DataFrame,
    "mixed_frame": _make_mixed_frame,
    "pandas_categorical": pd.Categorical.from_codes,
    "nullable": pd.array,
    "na": lambda: pd.NA,
    "nat": lambda: pd.NaT,
    "interval": pd.Interval,
    "timestamp": _make_timestamp,
    "timedelta": pd.Timedelta,
    "period": pd.Period,
}


def publish(names: dict[str, Any]) -> None:
    """Give what a package exports that package's name, by which pickles then refer to it."""
    for name in names["__all__"]:
        if not isinstance(names[name], type):  # a class would lose its source; see PickledByName
            names[name].__module__ = names["__name__"]
