"""Responses that are columns of X: from outcomes' left sides to records."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import plain_label, read_labels
from .._data.frame import Frame, complete_rows
from .._data.hierarchy import Grouping, Hierarchy, combine_codes
from .._data.messages import some, warn
from .._data.rows import WantedRows, report_lost_times
from .._data.target import Surv, SurvivalTarget
from .._formula.response import response_columns, response_name, response_numbers, response_series
from .._formula.text import call_pieces, is_name, split
from .._storage import stored
from .._typing import Array
from .records import Measurements, Records, Sample, Spells

_NO_AND_YES = (("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"), ("0", "1"))


def read_response(frame: Frame, column: str, labels: Sequence[Any] | None) -> Array:
    """Read numbers, or the positions of ordered `labels`."""
    if labels is None:
        return response_numbers(frame, column)
    series = frame.series(column)
    found, values = pd.factorize(series)
    positions = {plain_label(label): k for k, label in enumerate(labels)}
    codes = np.array([*(positions.get(plain_label(value), -1) for value in values), -1])[found]
    if (unseen := (codes < 0) & series.notna()).any():
        raise ValueError(
            f"The outcome {column!r} has the values {some(series[unseen])}, which the fit did not see."
        )
    return np.where(codes < 0, np.nan, codes)


def ordered_labels(frame: Frame, column: str, family: Any) -> list[Any] | None:
    """Return an ordinal or binary response's categories in order, or None if it holds numbers."""
    if family not in ("ordinal", "bernoulli"):
        return None
    series = response_series(frame, column)
    is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
    if is_categorical and series.dtype.ordered:
        labels = [plain_label(label) for label in series.dtype.categories]
        return _event_last(labels) if family == "bernoulli" else labels
    if family == "ordinal" or pd.api.types.is_numeric_dtype(series.dtype):
        return None
    labels = [plain_label(label) for label in read_labels(series, f"Column {column!r}").categories]
    has_text = any(isinstance(label, str) for label in labels)
    if set(labels) <= {0, 1} or not (has_text or is_categorical):
        return None
    if len(labels) > 2:
        raise ValueError(
            f"The bernoulli outcome {column!r} has {len(labels)} labels ({some(labels)}), but needs "
            "two. Merge them, and set those that mean missing to NaN."
        )
    return _event_last(labels)


def _event_last(labels: list[Any]) -> list[Any]:
    """The event is the second label, as in R, unless the labels say otherwise."""
    backwards = tuple(str(label).strip().casefold() for label in reversed(labels))
    return labels[::-1] if backwards in _NO_AND_YES else labels


def non_negative(frame: Frame, column: str) -> Array:
    values = response_numbers(frame, column)
    if (values < 0).any():
        raise ValueError(
            f"Column {column!r} must not be negative, but has {some(values[values < 0])}."
        )
    return values


def expected_at_events(
    frame: Frame, column: str | None, target: SurvivalTarget
) -> dict[str, Array]:
    """Read the population's hazard, by its column's name; it matters at events only."""
    return {column: np.where(target.event, non_negative(frame, column), 0.0)} if column else {}


@stored("response")
@dataclass(frozen=True)
class Response:
    """An outcome's columns by role, and the covariates and ids that its records need."""

    name: str
    columns: dict[str, str]
    cause: Any = None
    labels: list[Any] | None = None
    marginal_entry: bool = False
    covariates: tuple[str, ...] = ()
    borrowed: tuple[str, ...] = ()  # those of the covariates that only linked outcomes name
    keys: tuple[str, ...] = ()
    users: tuple[str, ...] = ()  # of a null outcome, whose records are theirs

    @classmethod
    def parse(cls, text: str | None, name: str | None) -> "Response":
        if text is None:
            if name is None:
                raise ValueError(
                    "An outcome needs a response left of '~', or the family \"null\" and a name."
                )
            return cls(name, {})
        typed = _typed_roles(text)
        cause = None
        match split(typed.get("event", ""), "==", text):
            case [event, code] if is_name(event.strip()) and len(split(code, "[&|]", text)) == 1:
                typed["event"] = event
                cause = _literal(code, text)
        columns = {role: response_name(part) for role, part in typed.items()}
        return cls(name or columns["event" if "event" in columns else "response"], columns, cause)

    def sources(self, frame: Frame) -> list[str]:
        """Return the columns of X that are read, which ``.`` leaves out."""
        return [name for part in self.columns.values() for name in response_columns(frame, part)]

    @property
    def is_survival(self) -> bool:
        return "event" in self.columns

    def target(self, frame: Frame) -> SurvivalTarget:
        series = {
            role: response_series(frame, self.columns[role])
            for role in ("time", "event", "entry", "lower")
            if role in self.columns
        }
        if self.cause is not None:
            series["event"] = (
                (series["event"] == self.cause).astype(float).where(series["event"].notna())
            )
        # One time column may serve several outcomes, so a record needs its event too.
        series["time"] = series["time"].where(series["event"].notna())
        target = SurvivalTarget.of(Surv(**series))
        if len(target.causes) > 1:
            event = self.columns["event"]
            raise ValueError(
                f"The event of outcome {self.name!r} has several codes ({some(target.causes)}). Make an "
                f"outcome for each cause, as in Surv({self.columns['time']}, {event} == {target.causes[0]!r})."
            )
        return target

    def records(self, frame: Frame) -> tuple[Array, Any, dict[str, Array]]:
        """Return which rows have a record, records for all rows, and further columns that they need."""
        rows = np.arange(len(frame))
        extra = {
            role: non_negative(frame, self.columns[role])
            for role in ("weight", "trials", "expected")
            if role in self.columns
        }
        needed = {self.columns[role]: values for role, values in extra.items()}
        if not self.is_survival:
            response = (
                read_response(frame, self.columns["response"], self.labels)
                if self.columns
                else np.full(len(rows), np.nan)
            )
            return ~np.isnan(response), Measurements(rows, rows, response, **extra), needed
        target = self.target(frame)
        needed |= expected_at_events(frame, self.columns.get("expected"), target)
        return (
            target.present,
            Spells(rows, rows, target.entry, target.time, target.event, target.lower, **extra),
            needed,
        )


def _typed_roles(text: str) -> dict[str, str]:
    """Split a left side into its parts by role."""
    if (call := call_pieces(text, "cbind")) is not None:
        if len(call[0]) != 2 or call[1]:
            raise ValueError(
                f"Cannot read the response {text!r}. Write Binomial(successes, trials)."
            )
        successes, failures = call[0]
        match [part.strip() for part in split(failures, "-", text)]:
            case [total, part] if part == successes and is_name(part):
                return {"response": successes, "trials": total}
        return {"response": successes, "trials": f"({successes}) + ({failures})"}
    for function, roles, options in (
        ("Surv", ("time", "event"), ("entry", "lower")),
        ("Binomial", ("response", "trials"), ()),
    ):
        if (call := call_pieces(text, function)) is not None:
            typed = dict(zip(roles, call[0], strict=False)) | call[1]
            if len(call[0]) > 2 or not set(roles) <= set(typed) <= {*roles, *options}:
                usage = ", ".join([*roles, *(f"{option}=..." for option in options)])
                raise ValueError(
                    f"Cannot read the response {text!r}. Write {function}({usage}) with column names."
                )
            return typed
    return {"response": text}


def _literal(code: str, text: str) -> Any:
    if code.strip() in ("TRUE", "FALSE"):
        return code.strip() == "TRUE"
    try:
        return ast.literal_eval(code.strip())
    except (ValueError, SyntaxError):
        raise ValueError(
            f"In {text!r}, the event may only be compared with a number or quoted text."
        ) from None


def read_sample(
    frame: Frame,
    responses: Sequence[Response],
    groupings: Sequence[Grouping],
    missing: str,
    sample_weight: Any,
) -> tuple[Sample, Hierarchy]:
    """Read every outcome's records."""
    table = frame.table(
        dict.fromkeys(name for response in responses for name in response.covariates)
    )
    ids = {key: frame.labels(key) for grouping in groupings for key in grouping.keys}
    everything = {}
    present = {}
    needed = {}
    for response in responses:
        name = response.name
        present[name], everything[name], needed[name] = response.records(frame)
        needed[name] |= {column: table[column] for column in response.covariates}
        needed[name] |= {key: ids[key] for key in response.keys}
        if response.is_survival:
            _check_lost_times(frame, response, present[name], everything[name], missing)
    wanted = WantedRows.of(frame, sample_weight, np.any(list(present.values()), axis=0))
    kept = {
        name: complete_rows(needed[name], present[name] & wanted.mask, missing) for name in present
    }
    wanted = wanted.with_outcomes(present, kept)
    for own in responses:
        for user in own.users:
            kept[own.name] = kept[own.name] | kept[user]
    hierarchy = Hierarchy.of(
        groupings, ids, np.flatnonzero(np.any(list(kept.values()), axis=0)), wanted=wanted
    )
    records: dict[str, Records] = {}
    selection: dict[str, Records] = {}
    for own in responses:
        keep = kept[own.name][hierarchy.rows]
        found = replace(everything[own.name].take(hierarchy.rows[keep]), leaf=hierarchy.leaf[keep])
        if own.is_survival:
            _check_layout(own, found, hierarchy, {name: table[name] for name in own.borrowed})
            found, entry = found.split_at_entry(own.marginal_entry)
            selection |= {own.name: entry} if entry else {}
        records[own.name] = found
    weights = hierarchy.cluster_weights(sample_weight, len(frame))
    return Sample(table, hierarchy.tree, weights, records, selection), hierarchy


def _check_lost_times(
    frame: Frame, response: Response, present: Array, spells: Spells, missing: str
) -> None:
    """Object to half a record, unless the group's one record stands on another of its rows."""
    lost = response_series(frame, response.columns["event"]).notna().to_numpy() & ~present
    events = spells.event[present]
    owner = f"The outcome {response.name!r}"
    without_event = response_series(frame, response.columns["time"]).notna().to_numpy() & ~present
    if response.keys and (lost.any() or without_event.any()):
        group = combine_codes(frame.labels(key).codes.astype(np.int64) + 1 for key in response.keys)
        n_records = np.bincount(group, present)[group]
        without_event &= n_records == 0
        if n_records.max() <= 1:
            lost &= n_records == 0
    report_lost_times(owner, lost, events, missing)
    if "entry" in response.columns:  # a transition has no record for those who never entered
        without_event &= response_series(frame, response.columns["entry"]).notna().to_numpy()
    if without_event.any() and len(events) and events.all():
        warn(
            f"{owner} has a time but no event code in {without_event.sum()} row(s) "
            f"({some(np.flatnonzero(without_event))}, counted from 0), which are left out, and "
            "every other record is an event. If those rows are censored, give them the code 0."
        )


def _check_layout(
    response: Response, spells: Spells, hierarchy: Hierarchy, borrowed: Mapping[str, Any]
) -> None:
    """Refuse the two layouts of a joint model's table that would silently mean something else."""
    same_leaf = np.diff(spells.leaf) == 0
    repeated = same_leaf & (np.diff(spells.stop) == 0) & (np.diff(spells.start) == 0)
    if 5 <= same_leaf.sum() == repeated.sum() and spells.event[1:][repeated].any():
        raise ValueError(
            f"The survival outcome {response.name!r} is repeated on every row of "
            f"{hierarchy.name_leaves(spells.leaf[1:][repeated])}, and each row would count as a record. "
            "Keep it on one row and set it to NaN on the others, or use JointLongSurv."
        )
    for name, column in borrowed.items():
        present = ~pd.isna(column)[hierarchy.rows]
        varies = hierarchy.varies(column) & present & np.roll(present, 1)
        if varies.any() and not same_leaf.any():
            raise ValueError(
                f"{response.name!r} links to an outcome whose covariate {name!r} varies within "
                f"{hierarchy.name_leaves(hierarchy.leaf[varies])}, but has one record there. Split the "
                "follow-up into rows with entry=, each with its value, or use JointLongSurv."
            )
