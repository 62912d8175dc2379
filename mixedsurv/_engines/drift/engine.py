"""Fitting a model whose markers drift."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._data.dataset import Dataset
from ..._integrate.plan import AUTO_NODES
from ..._optimize.diagnosis import diagnose, inverse_information
from ..._optimize.driver import Driver, Hold
from ..._optimize.newton import Optimum, Status
from ..._spec.drift import DriftingModel, processes_of
from ..._spec.model import Model
from ..._spec.names import with_equal
from ..._typing import Array
from ..marginal.accuracy import Check
from ..marginal.engine import MarginalEngine, leaf_effects
from ..marginal.problem import Problem
from ..marginal.runaway import Runaway
from ..marginal.stages import SLACK
from ..marginal.task import Task
from ..protocol import Settings, Solution
from .conditioned import linked_markers
from .fitted import DriftFit
from .likelihood import DriftLikelihood, Rules

_FIRST_AVERAGES = 3
_MOST_AVERAGES = 7
_ROUGH = 0.01
_LEAST_TOL = 1e-5  # of a score that is partly differences
_AIM = 0.1  # for the integration error of 300 subjects


class _Maximum(NamedTuple):
    optimum: Optimum
    likelihood: DriftLikelihood
    error: float


@dataclass(frozen=True, kw_only=True)
class DriftEngine(MarginalEngine):
    def fit(self, model: Model, roles: Any, data: Dataset, settings: Settings) -> Solution:
        if not processes_of(model):
            return super().fit(model, roles, data, settings)
        if data.crossing:
            raise ValueError(
                "A process needs nested levels. Leave out the crossed one, or process."
            )
        if self.backend != "threads":
            raise ValueError('A model with a process is fitted here. Use backend="threads".')
        model = model.with_distributions(self.random_distribution, self.random_df)
        spec = DriftingModel.of(model, data.sample)
        rules = Rules.first(
            spec, _FIRST_AVERAGES, (self.integration, self.n_points, self.n_time_points, self.seed)
        )
        if not rules.plan.has_exact_hessian:
            raise ValueError('A process needs more than one node. Use integration="auto".')
        held = with_equal(
            settings.held(spec.names, spec.scales), self.equal, spec.names, spec.scales
        )
        hold = partial(held.constraint, spec.natural)
        start = settings.given_start(spec.names, spec.scales).reach(spec.natural, spec.start)
        warm = settings.warm_values(spec.names)
        likelihood = DriftLikelihood(spec, data.sample, rules, self.n_jobs)
        runaway = Runaway(model, data.sample)
        p = len(model.parameters)
        with settings.driver() as driver:
            driver.tol = max(driver.tol, _LEAST_TOL)
            driver.hopeless = lambda theta: runaway.while_fitting(theta[:p])
            theta = (
                _approach(likelihood, driver, start, hold)
                if warm is None
                else spec.standardized(warm)
            )
            optimum, likelihood, error = _maximize(likelihood, driver, theta, hold)

        theta = optimum.theta
        weight = float(data.sample.weights.mean())
        covariance = inverse_information(optimum) / weight
        failure = runaway.at_the_end(theta[:p], covariance[:p, :p])
        if settings.sandwich and np.isfinite(optimum.value):
            scores = weight * likelihood.cluster_scores(theta)
            covariance = settings.sandwich.covariance(covariance @ scores)
        rules = likelihood.rules
        fit = DriftFit(
            model, theta, covariance, rules.plan, {}, {}, roles, drifts=spec.drifts, rules=rules
        )
        local, labelled = fit.given(data)
        task = Task(
            Problem(model, data.sample), rules.plan, rules.plan, start, held, roles, data.hierarchy
        )
        described = (f"{drift.marker}: {drift.kind.title}" for drift in spec.drifts)
        solution = task.solution(
            theta,
            covariance,
            Check(weight * optimum.value, weight * error, error < 10 * _allowed(likelihood), None),
            leaf_effects(local.problem(labelled, self.n_jobs), rules.plan, local.theta, model),
            n_parameters=int(spec.free.sum()) - len(held),
            n_iter=optimum.n_iter,
            failure=failure or diagnose(optimum, spec.names, spec.natural),
            facts={"Method": "maximum likelihood", "Process": "; ".join(described)},
            attributes={},
        )
        plain: Any = solution.fit
        return replace(
            solution,
            fit=replace(fit, modes=plain.modes, spreads=plain.spreads),
            names=spec.names,
            scales=spec.scales,
            natural=spec.natural,
            boundary=spec.boundary(theta),
        )


def _approach(likelihood: DriftLikelihood, driver: Driver, theta: Array, hold: Hold) -> Array:
    """Get near the optimum with few nodes: the markers alone, the hazards alone, and then all."""
    spec = likelihood.spec
    sample = likelihood.sample
    hazards = spec.model.survival_outcomes
    of_hazards = np.zeros(len(theta), bool)
    for hazard in hazards:
        of_hazards[hazard.parameters] = True

    def rough(n_averages: int) -> DriftLikelihood:
        rules = likelihood.rules.with_averages(spec, n_averages)
        return replace(likelihood, rules=replace(rules, plan=rules.plan.rough()))

    def run(stage: str, objective: DriftLikelihood, theta: Array, free: Array) -> Array:
        if not free.any():
            return theta
        optimum = driver.run(stage, objective, theta, free=free, tol=_ROUGH, most=30, hold=hold)
        is_sound = optimum.status in (Status.CONVERGED, Status.MAX_ITER)
        return optimum.theta if is_sound else theta

    no_spells = {hazard.name: sample.records[hazard.name].take(slice(0)) for hazard in hazards}
    markers = replace(sample, records=sample.records | no_spells, selection={})
    theta = run("markers alone", replace(rough(0), sample=markers), theta, spec.free & ~of_hazards)
    theta = spec.inside(theta)
    theta = run("hazards alone", replace(rough(1), moves_processes=False), theta, of_hazards)
    return run("few nodes", rough(2), theta, spec.free) if hazards else theta


def _allowed(likelihood: DriftLikelihood) -> float:
    return _AIM * max(1.0, np.sqrt(likelihood.sample.tree.n_leaves / 300))


def _maximize(likelihood: DriftLikelihood, driver: Driver, theta: Array, hold: Hold) -> _Maximum:
    spec = likelihood.spec
    likelihood, _ = settled(likelihood.reduced(theta), theta)
    driver.slack = SLACK if likelihood.rules.plan.is_reduced else 0.0
    while True:
        optimum = driver.run_to_boundary("fitting", likelihood, theta, spec.snap, spec.free, hold)
        theta = optimum.theta
        finer, error = settled(likelihood, theta, n_rounds=1)
        is_good = error < 2 * _allowed(likelihood) or finer is likelihood
        if is_good or optimum.status is not Status.CONVERGED:
            return _Maximum(optimum, likelihood, error)
        likelihood = finer


@np.errstate(all="ignore")
def settled(
    likelihood: DriftLikelihood, theta: Array, n_rounds: int = 4
) -> tuple[DriftLikelihood, float]:
    """Refine the open rules where they err most; the error is that before the last refinement."""
    error = np.nan
    for _ in range(n_rounds):
        rules = likelihood.rules
        plan = rules.plan
        finer = {replace(rules, plan=plan.finer_rules()): plan.can_refine_rules()}
        if linked_markers(likelihood.spec):
            more = rules.with_averages(likelihood.spec, rules.n_averages + 1)
            finer[more] = more.n_averages <= _MOST_AVERAGES and more.plan.n_nodes <= AUTO_NODES
        finer[replace(rules, plan=plan.finer_time())] = plan.can_refine_time()
        value = likelihood.value(theta)
        errors = {
            other: abs(replace(likelihood, rules=other).value(theta) - value) for other in finer
        }
        error = sum(errors.values())
        allowed = _allowed(likelihood)
        useful = [other for other in finer if finer[other] and errors[other] > allowed / 3]
        if not (error > allowed and useful):
            break
        likelihood = replace(likelihood, rules=max(useful, key=errors.__getitem__))
    return likelihood, error
