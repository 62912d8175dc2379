"""New responses from a fitted model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame, Table, complete_rows
from .._data.records import Spells
from .._data.responses import Response
from .._data.target import SurvivalTarget
from .._data.times import read_follow_up
from .._data.visits import Visits
from .._engines.futures import Futures
from .._engines.marginal.fitted import MarginalFit
from .._engines.marginal.futures import Group, constant_paths, futures_at_points
from .._engines.marginal.groups import drawn_effects
from .._engines.marginal.measurements import draw_measurements
from .._engines.marginal.posterior import Posterior
from .._formula.response import as_columns, response_columns
from .._typing import Array
from .quantities import reach


def draw_events(
    causes: Sequence[Futures], limit: Array, rng: np.random.RandomState
) -> tuple[Array, Array]:
    """Return the first time of competing hazards up to a limit, and which it is; 0 if none."""
    times = [reach(futures, rng.exponential(size=len(limit)), limit) for futures in causes]
    first = np.min(times, axis=0)
    cause = np.where(first <= limit, np.argmin(times, axis=0) + 1, 0)
    return np.minimum(first, limit), cause


def _draw_given_effects(
    fit: MarginalFit,
    outcomes: Sequence[str],
    table: Table,
    paths: Spells,
    effects: Array,
    window: tuple[Array, Array],
    rng: np.random.RandomState,
) -> tuple[Array, Array]:
    start, limit = window
    group = Group(np.arange(len(effects)), paths, Posterior.at_points(effects))
    causes = [futures_at_points(fit, name, table, group, start) for name in outcomes]
    return draw_events(causes, limit, rng)


def draw_joint(
    fit: MarginalFit,
    given: Frame,
    follow_up: Any,
    effects: str,
    missing: str,
    rng: np.random.RandomState,
) -> tuple[pd.DataFrame, Array, Array]:
    """Return the plan of visits with new markers, the rows that took place, and their targets."""
    roles = fit.roles
    absent = [m for m in roles.markers if not set(response_columns(given, m)) <= set(given.names)]
    frame = given.with_columns(dict.fromkeys(absent, 0.0))
    labels = {name: roles.labels[name] if name in given.names else None for name in roles.labels}
    visits = Visits.read(frame, replace(roles, labels=labels), missing)
    rows = visits.hierarchy.rows
    leaf = visits.hierarchy.leaf
    first = rows[visits.hierarchy.first_rows]

    drawn = drawn_effects(fit, frame, first, effects, rng)
    last_events = np.sort([outcome.event_times[-1] for outcome in fit.model.survival_outcomes])
    limit = read_follow_up(follow_up, len(frame), last_events)[first]
    origin = np.zeros(len(limit))
    time, cause = _draw_given_effects(
        fit, list(roles.causes), visits.table, visits.paths, drawn, (origin, limit), rng
    )

    columns: dict[str, Any] = {}
    for name, planned in visits.markers.items():
        records = planned.take(visits.time[planned.row] <= time[planned.leaf])
        table = visits.table.take(records.row)
        values = np.full(len(frame), np.nan)
        values[records.row] = draw_measurements(
            fit, fit.model.outcomes[name], table, drawn[records.leaf], records.trials, rng
        )
        columns |= as_columns(given, name, labelled(values, roles.labels[name]))

    kept = np.flatnonzero((visits.time[rows] <= time[leaf]) | np.isin(rows, first))
    kept = kept[np.argsort(rows[kept])]
    codes = tuple(True if code is None else code for code in roles.causes.values())
    y = SurvivalTarget(time, cause, origin, codes, time).take(leaf[kept]).as_array()
    return given.with_columns(columns).data, rows[kept], y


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
            frame.response_numbers(own.columns["trials"])[rows] if "trials" in own.columns else None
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
        start = frame.response_numbers(entry)[rows] if entry else np.zeros(len(rows))
        limit = read_follow_up(
            follow_up, len(frame), np.sort([own.event_times[-1] for own in outcomes])
        )[rows]
        time, cause = _draw_given_effects(
            fit,
            [hazard.name for hazard in outcomes],
            table,
            constant_paths(rows),
            effects[rows],
            (start, limit),
            rng,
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
