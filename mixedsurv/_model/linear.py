"""Gaussian outcomes of one level as plain matrices, for the likelihoods that integrate exactly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._data.frame import Frame, Table, check_lengths, complete_rows
from .._data.hierarchy import Grouping, Hierarchy
from .._data.messages import some
from .._data.rows import WantedRows
from .._formula.parse import Formula
from .._likelihood.expression import Affine, Coefficient
from .._storage import stored
from .._typing import Array
from .model import Model
from .records import Measurements, Records, Sample


def subject_grouping(formulas: Sequence[Formula], subject: str | None) -> Grouping | None:
    """Return the one level of these formulas, refusing what a linear mixed model cannot hold."""
    for formula in formulas:
        formula.require_linear()
    groupings = {grouping for formula in formulas for grouping in formula.groupings}
    if subject is not None and subject not in {grouping.name for grouping in groupings}:
        groupings.add(Grouping(subject, (subject,)))
    if len(groupings) > 1:
        raise ValueError(
            f"There must be one grouping column, the subject, but there are "
            f"{some(sorted(g.name for g in groupings))}. MultiOutcomeModel fits nested levels."
        )
    return groupings.pop() if groupings else None


def read_outcomes(
    frame: Frame,
    responses: Mapping[str, Array],
    variables: Mapping[str, Sequence[str]],
    groupings: Sequence[Grouping],
    missing: str,
    sample_weight: Any = None,
    time: str | None = None,
) -> tuple[Sample, Hierarchy]:
    """Read each outcome's measured rows."""
    table = frame.table(dict.fromkeys(name for names in variables.values() for name in names))
    times = {} if time is None else {time: frame.numbers(time)}
    ids = {key: frame.labels(key) for grouping in groupings for key in grouping.keys}
    for response in responses.values():
        check_lengths(frame, response, "y")
    measured = {name: ~np.isnan(response) for name, response in responses.items()}
    wanted = WantedRows.of(frame, sample_weight, np.any(list(measured.values()), axis=0))
    kept = {}
    for name in responses:
        needed = {**ids, **times, **{column: table[column] for column in variables[name]}}
        kept[name] = complete_rows(needed, measured[name] & wanted.mask, missing)
    wanted = wanted.with_outcomes(measured, kept)
    rows = np.flatnonzero(np.any(list(kept.values()), axis=0))
    hierarchy = Hierarchy.of(groupings, ids, rows, times.get(time or ""), wanted)
    rows, leaf = hierarchy.rows, hierarchy.leaf
    records: dict[str, Records] = {
        name: Measurements(rows, leaf, responses[name][rows]).take(keep[rows])
        for name, keep in kept.items()
    }
    weights = hierarchy.cluster_weights(sample_weight, len(frame))
    table = Table({**table.columns, **times}, len(frame))
    return Sample(table, hierarchy.tree, weights, records), hierarchy


def require_repeats(sample: Sample, hierarchy: Hierarchy) -> None:
    for name, records in sample.records.items():
        if len(records.leaf) and (np.diff(records.leaf) > 0).all():
            raise ValueError(
                f"Every {next(iter(hierarchy.labels))} has a single observation of {name!r}, so "
                "variation between and within subjects cannot be told apart. Check the id column, "
                "or use ordinary regression."
            )


@stored("linear_rows")
@dataclass(frozen=True)
class LinearRows:
    """``response = offset + x @ theta[outcome's coefficients] + z @ effects + error``."""

    leaf: Array
    time: Array
    offset: Array
    x: Array
    z: Array  # for all effects of the model, in the engine's units
    response: Array

    @classmethod
    def of(
        cls, model: Model, name: str, table: Table, records: Records, time: Array | None = None
    ) -> "LinearRows":
        predictor, n = model.outcomes[name].predictor, len(records.row)
        eta = predictor.expression(model, table.take(records.row), None)
        assert isinstance(eta, Affine) and isinstance(records, Measurements)

        def matrix(keys: list[Coefficient]) -> Array:
            return (
                np.array([eta.columns.get(key, np.zeros(n)) for key in keys])
                .reshape(len(keys), n)
                .T
            )

        x = matrix([Coefficient((int(k),)) for k in predictor.parameters])
        z = matrix([Coefficient((), k) for k in range(model.layout.size)])
        time = np.zeros(n) if time is None else time
        return cls(records.leaf, time, eta.columns[Coefficient()], x, z, records.response)

    def take(self, rows: Array) -> "LinearRows":
        return LinearRows(*(getattr(self, f.name)[rows] for f in fields(self)))

    @classmethod
    def join(cls, parts: Sequence["LinearRows"]) -> "LinearRows":
        return cls(
            *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls))
        )
