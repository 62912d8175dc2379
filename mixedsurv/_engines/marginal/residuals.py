"""Residuals of the general model, averaged over the effects given the same data."""

import numpy as np

from ..._algebra.leaf_design import pieces
from ..._data.records import Measurements, Records, Spells
from ..._typing import Array
from ..protocol import Exposures
from .estimate import MarginalEstimate
from .expectations import at_nodes, expectation
from .measurements import law_at_nodes
from .problem import Problem
from .terms.build import build_terms


def _by_record(
    fit: MarginalEstimate, problem: Problem, name: str, records: Records, pearson: bool
) -> Array:
    """Return each spell's expected cumulative hazard, or each measurement's residual."""
    model = fit.model
    table = problem.sample.table
    result = np.empty(len(records.row))
    for posterior in problem.posteriors(fit.plan.for_posterior(), fit.theta):
        first, last = np.searchsorted(records.leaf, [posterior.leaves.start, posterior.leaves.stop])
        for which in (first + piece for piece in pieces(last - first, 20 * posterior.nodes.size)):
            chosen = records.take(which)
            n = len(which)
            part = posterior.take(chosen.leaf - posterior.leaves.start)
            outcome = model.outcomes[name]
            if isinstance(chosen, Spells):
                spells = Spells(
                    chosen.row, np.arange(n), chosen.start, chosen.stop, np.zeros(n, bool)
                )
                terms = build_terms(model, table, {name: spells}, n, fit.plan.time_points)
                result[which] = -(
                    at_nodes(model, fit.theta, terms, part.placement, part.nodes) * part.weights
                ).sum(1)
                continue
            assert isinstance(chosen, Measurements)
            rows = table.take(chosen.row)
            mean = expectation(
                model, fit.theta, outcome.mean(model, rows, outcome.time_of(rows, None)), part
            )
            seen = chosen.response
            if chosen.side is not None:
                expected = outcome.expected_response(model, rows, chosen)
                seen = expectation(model, fit.theta, expected, part)
            result[which] = seen - mean * (1 if chosen.trials is None else chosen.trials)
            if pearson:
                variance = law_at_nodes(fit, outcome, rows, None, part, chosen.trials).var()
                result[which] /= np.sqrt((variance * part.weights).sum(axis=1))
    return result


def measurement_residuals(
    fit: MarginalEstimate, problem: Problem, outcome: str, pearson: bool, n_rows: int
) -> Array:
    """Return residuals by row of X; NaN where the outcome has no record."""
    records = problem.sample.records[outcome]
    residuals = np.full(n_rows, np.nan)
    residuals[records.row] = _by_record(fit, problem, outcome, records, pearson)
    return residuals


def exposures(fit: MarginalEstimate, problem: Problem, outcome: str) -> Exposures:
    spells = problem.sample.records[outcome]
    assert isinstance(spells, Spells)
    has_intervals = spells.lower is not None and (spells.lower < spells.stop).any()
    if spells.expected is not None or has_intervals:
        raise ValueError(
            "Residuals need events of this hazard at known times: no expected_hazard, and no lower."
        )
    expected = _by_record(fit, problem, outcome, spells, False)
    before_entry = problem.sample.selection.get(outcome)
    if before_entry is None:
        return Exposures(spells.row, spells.event, expected)
    # The time before entry was no time at risk.
    return Exposures(
        np.r_[spells.row, before_entry.row],
        np.r_[spells.event, np.zeros(len(before_entry.row), bool)],
        np.r_[expected, -_by_record(fit, problem, outcome, before_entry, False)],
    )
