"""Averages over a distribution of the random effects: predictors and survival probabilities."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from .._data.frame import Table
from .._integrate.choice import Plan
from .._integrate.rules import Rule
from .._likelihood.conditional import Coefficients, Conditional
from .._likelihood.expression import Affine, Expression
from .._likelihood.marginal import BLOCK_SIZE, Posterior
from .._likelihood.rows import RowTerm
from .._likelihood.term import Nodes, Term
from .._model.fitting import MarginalFit
from .._model.model import Model
from .._model.records import Spells, regroup
from .._model.survival import SurvivalOutcome
from .._typing import Array

_POINTS = {1: 61, 2: 25, 3: 11, 4: 7}


def prediction_rule(dimension: int, seed: int = 0) -> Rule:
    """Return a fine rule: far from the data, survival is a steep function of the effects."""
    if dimension in _POINTS:
        return Rule("aghq", _POINTS[dimension], dimension)
    return Rule("sobol", 4096, dimension, seed) if dimension else Rule("axes", 1, 0)


def prediction_plan(plan: Plan) -> Plan:
    *outer, inner = plan.rules
    rules = [replace(r, method="aghq", n_points=max(3, 9 - 2 * r.dimension)) for r in outer]
    return replace(
        plan, rules=(*rules, replace(prediction_rule(inner.dimension, inner.seed), df=inner.df))
    )


def at_nodes(
    model: Model, theta: Array, terms: Sequence[Term], placement: Array, nodes: Nodes
) -> Array:
    """Sum terms within leaves at each node, (n, k)."""
    with np.errstate(all="ignore"):
        coefficients = Coefficients(terms, model.layout, theta)
        return Conditional(terms, coefficients, placement, nodes, 0).value


def expectation(model: Model, theta: Array, expression: Expression, posterior: Posterior) -> Array:
    """Average an expression with one row per leaf."""
    n = len(posterior.weights)
    term = RowTerm.of(lambda value: value, [expression], [], np.arange(n), n)
    placement, nodes, weights = posterior.placement, posterior.nodes, posterior.weights
    if isinstance(expression, Affine):  # the mean of the effects is enough
        mean = np.einsum("qnc,nc->qn", placement, nodes.project(weights))
        return at_nodes(model, theta, [term], mean[:, :, None], Nodes(np.ones((1, 1))))[:, 0]
    return (at_nodes(model, theta, [term], placement, nodes) * weights).sum(axis=1)


def cumulative_hazard(
    fit: MarginalFit,
    outcomes: Sequence[SurvivalOutcome],
    table: Table,
    paths: Spells,
    posterior: Posterior,
    start: Array,
    times: Array,
) -> Array:
    """Return minus the log of the mean chance of surviving from `start` to each time, (n, times).

    `paths` gives each leaf's covariates over all time. Hazards are summed over successive
    intervals, so a curve never rises through rounding.
    """
    model, theta, n_points = fit.model, fit.theta, fit.plan.time_points
    grid, back = np.unique(times, return_inverse=True)
    n, m = len(start), len(grid)
    result = np.empty((n, m))
    cost = m * (n_points + 1) * (posterior.nodes.size + 20)
    for leaves in np.array_split(np.arange(n), min(n, 1 + n * cost // (8 * BLOCK_SIZE))):
        edges = np.maximum(np.r_[0.0, grid], start[leaves, None])
        cells = regroup(paths, np.repeat(leaves, m))
        cells = cells.clipped(edges[:, :-1].ravel()[cells.leaf], edges[:, 1:].ravel()[cells.leaf])
        records = {outcome.name: cells for outcome in outcomes}
        terms = model.terms(table, records, len(leaves) * m, n_points)
        placement = np.repeat(posterior.placement[:, leaves], m, axis=1)
        steps = at_nodes(model, theta, terms, placement, posterior.nodes)
        log_survival = steps.reshape(len(leaves), m, -1).cumsum(axis=1)
        result[leaves] = -log_mean_exp(log_survival, posterior.weights[leaves, None, :])
    return result[:, back] + 0.0


def log_mean_exp(values: Array, weights: Array) -> Array:
    with np.errstate(all="ignore"):
        near_one = np.log1p((np.expm1(values) * weights).sum(axis=2))  # exactly 0 without hazard
        small = ~(near_one > -1)
        by_cell = np.broadcast_to(weights, values.shape)
        if small.any():
            near_one[small] = special.logsumexp(values[small], b=by_cell[small], axis=1)
    return near_one
