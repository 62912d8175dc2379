"""Residuals of the general model, averaged over the effects given the same data."""

import numpy as np

from .._data.messages import check_choice
from .._model.fitted import MarginalFit
from .._model.measured import MeasuredOutcome
from .._model.problem import Problem
from .._model.records import Measurements, Records, Spells
from .._model.survival import SurvivalOutcome
from .._typing import Array
from .expectations import at_nodes, expectation, pieces
from .measurements import law_at_nodes

OF_EVENTS, OF_MEASUREMENTS = ("martingale", "cox_snell", "deviance"), ("response", "pearson")


def event_residuals(kind: str, event: Array, exposure: Array) -> Array:
    """`exposure` is the cumulative hazard while at risk."""
    check_choice("For a survival outcome, kind", kind, OF_EVENTS)
    if kind != "deviance":
        return exposure if kind == "cox_snell" else event - exposure
    deviance = 2 * (exposure - event - event * np.log(np.maximum(exposure, 1e-300)))
    return np.sign(event - exposure) * np.sqrt(np.maximum(deviance, 0))


def _by_record(
    fit: MarginalFit, problem: Problem, name: str, records: Records, pearson: bool
) -> Array:
    """Return each spell's expected cumulative hazard, or each measurement's residual."""
    model, table, result = fit.model, problem.sample.table, np.empty(len(records.row))
    for posterior in problem.posteriors(fit.plan.for_posterior(), fit.theta):
        first, last = np.searchsorted(records.leaf, [posterior.leaves.start, posterior.leaves.stop])
        for which in (first + own for own in pieces(last - first, 20 * posterior.nodes.size)):
            own, n = records.take(which), len(which)
            part, outcome = posterior.take(own.leaf - posterior.leaves.start), model.outcomes[name]
            if isinstance(own, Spells):
                spells = Spells(own.row, np.arange(n), own.start, own.stop, np.zeros(n, bool))
                terms = model.terms(table, {name: spells}, n, fit.plan.time_points)
                result[which] = -(
                    at_nodes(model, fit.theta, terms, part.placement, part.nodes) * part.weights
                ).sum(1)
                continue
            assert isinstance(own, Measurements)
            rows = table.take(own.row)
            mean = expectation(
                model, fit.theta, outcome.mean(model, rows, outcome.own_time(rows, None)), part
            )
            result[which] = own.response - mean * (1 if own.trials is None else own.trials)
            if pearson:
                variance = law_at_nodes(fit, outcome, rows, None, part, own.trials).var()
                result[which] /= np.sqrt((variance * part.weights).sum(axis=1))
    return result


def residuals(
    fit: MarginalFit,
    problem: Problem,
    outcome: MeasuredOutcome | SurvivalOutcome,
    kind: str,
    by: str,
    size: int,
) -> Array:
    """Return residuals by "row" of X or by "leaf"; NaN where the outcome has no record."""
    records, result = problem.sample.records[outcome.name], np.full(size, np.nan)
    places = getattr(records, by)
    if not isinstance(records, Spells):
        check_choice("For a measured outcome, kind", kind, OF_MEASUREMENTS)
        result[places] = _by_record(fit, problem, outcome.name, records, kind == "pearson")
        return result
    if records.expected is not None or (
        records.lower is not None and (records.lower < records.stop).any()
    ):
        raise ValueError(
            "Residuals need events of this hazard at known times: no expected_hazard, and no lower."
        )
    exposure = np.bincount(places, _by_record(fit, problem, outcome.name, records, False), size)
    if (before := problem.sample.selection.get(outcome.name)) is not None:
        exposure -= np.bincount(
            getattr(before, by), _by_record(fit, problem, outcome.name, before, False), size
        )
    result[places] = event_residuals(kind, np.bincount(places, records.event, size), exposure)[
        places
    ]
    return result
