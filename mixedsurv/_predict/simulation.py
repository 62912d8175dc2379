"""New responses from the general model, given the effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame, Table, complete_rows
from .._formula.response import as_columns, response_columns, response_numbers
from .._likelihood.marginal import Posterior
from .._model.fitted import MarginalFit
from .._model.measured import MeasuredOutcome
from .._model.records import Spells
from .._model.responses import Response
from .._model.survival import SurvivalOutcome
from .._typing import Array
from .curves import read_per_row
from .futures import Group, ModelFutures, constant_paths
from .measurements import law_at_nodes
from .quantities import reach


def read_follow_up(follow_up: Any, n_rows: int, event_times: Array) -> Array:
    return read_per_row(event_times[-1] if follow_up is None else follow_up, n_rows, "follow_up")


def draw_measurements(
    fit: MarginalFit,
    outcome: MeasuredOutcome,
    table: Table,
    effects: Array,
    trials: Array | None,
    rng: np.random.RandomState,
) -> Array:
    own = law_at_nodes(fit, outcome, table, None, Posterior.at_points(effects), trials)
    return own.ppf(rng.uniform(1e-16, 1, (len(effects), 1)))[:, 0]


def draw_events(
    fit: MarginalFit,
    outcomes: Sequence[SurvivalOutcome],
    table: Table,
    paths: Spells,
    effects: Array,
    window: tuple[Array, Array],
    rng: np.random.RandomState,
) -> tuple[Array, Array]:
    """Return the first time of competing outcomes within the window, and which it is; 0 if none."""
    group = Group(np.arange(len(effects)), paths, Posterior.at_points(effects))
    futures, (start, limit) = (
        ModelFutures(fit, table, lambda _: iter([group]), window[0], outcomes),
        window,
    )
    times = [
        reach(replace(futures, outcomes=[own]), rng.exponential(size=len(start)), limit)
        for own in outcomes
    ]
    return np.min([limit, *times], axis=0), np.argmin([limit, *times], axis=0)


def labelled(values: Array, labels: list[Any] | None) -> Any:
    """Turn codes back into the ordered categories that they stand for."""
    if labels is None:
        return values
    return pd.Categorical.from_codes(
        np.nan_to_num(values, nan=-1).astype(int), labels, ordered=True
    )


def _refuse_moving_trials(response: Response, frame: Frame) -> None:
    trials = response.columns.get("trials")
    if trials and response.columns["response"] in response_columns(frame, trials):
        raise ValueError(
            f"The trials of {response.name!r} are {trials}, so new successes would change them. To "
            "simulate, add a column of trials to X and write Binomial(successes, trials)."
        )


def draw_responses(
    fit: MarginalFit,
    responses: Sequence[Response],
    frame: Frame,
    effects: Array,
    follow_up: Any,
    rng: np.random.RandomState,
) -> dict[str, Any]:
    """Return new response columns for outcomes whose responses are in X."""
    table = frame.table(dict.fromkeys(c for own in responses for c in own.covariates))
    columns: dict[str, Any] = {}

    def rows_of(group: Sequence[Response], role: str) -> Array:
        sources = [name for r in group for name in response_columns(frame, r.columns[role])]
        wanted = [frame.series(name).notna() for name in sources if name in frame.names]
        needed = {name: table[name] for own in group for name in own.covariates}
        return np.flatnonzero(
            complete_rows(needed, np.all([frame.filled(), *wanted], axis=0), "drop")
        )

    def spread(values: Array, rows: Array) -> Array:
        return pd.Series(values, rows).reindex(range(len(frame))).to_numpy()

    for own in (own for own in responses if "response" in own.columns):
        _refuse_moving_trials(own, frame)
        rows, outcome = rows_of([own], "response"), fit.model.outcomes[own.name]
        trials = (
            response_numbers(frame, own.columns["trials"])[rows]
            if "trials" in own.columns
            else None
        )
        values = draw_measurements(fit, outcome, table.take(rows), effects[rows], trials, rng)
        columns |= as_columns(
            frame, own.columns["response"], labelled(spread(values, rows), own.labels)
        )
    clocks = list(dict.fromkeys(own.columns["time"] for own in responses if own.is_survival))
    for clock in clocks:
        group = [own for own in responses if own.columns.get("time") == clock]
        entries, rows = {own.columns.get("entry") for own in group}, rows_of(group, "event")
        if (
            len(entries) > 1
            or entries & set(clocks)
            or any(len(rows_of([own], "event")) > len(rows) for own in group)
        ):
            raise ValueError(
                f"The outcomes that end at {clock!r} differ in their rows or entry, or enter at "
                "another outcome's time, so they cannot be simulated row by row. Use predict_state_occupation."
            )
        outcomes, entry = [fit.model.outcomes[own.name] for own in group], entries.pop()
        start = response_numbers(frame, entry)[rows] if entry else np.zeros(len(rows))
        limit = read_follow_up(
            follow_up, len(frame), np.sort([own.event_times[-1] for own in outcomes])
        )[rows]
        time, cause = draw_events(
            fit, outcomes, table, constant_paths(rows), effects[rows], (start, limit), rng
        )
        columns |= as_columns(frame, clock, spread(time, rows))
        for name in dict.fromkeys(own.columns["event"] for own in group):
            codes = [
                0 if own.columns["event"] != name else 1 if own.cause is None else own.cause
                for own in group
            ]
            columns |= as_columns(
                frame, name, spread(pd.Series([0, *codes]).to_numpy()[cause], rows)
            )
    return columns
