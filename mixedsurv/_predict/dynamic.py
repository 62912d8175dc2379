"""Dynamic prediction: averages over a subject's effects given its history up to a landmark."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._integrate.choice import Plan
from .._likelihood.marginal import Posterior
from .._model.model import Model
from .._model.problem import Problem
from .._model.records import Spells, regroup
from .._model.visits import Visits
from .._typing import Array
from .expectations import cumulative_hazard, expectation, prediction_plan

_CHUNK = 200_000  # copied visits held at once


@dataclass(frozen=True)
class Landmarks:
    """Subjects (a subject may recur) at their landmark times."""

    model: Model
    theta: Array
    plan: Plan
    visits: Visits
    leaves: Array
    times: Array

    def _posteriors(self, plan: Plan) -> Iterator[tuple[Array, Spells, Posterior]]:
        """Yield positions with their covariate paths and posteriors."""
        names = [outcome.name for outcome in self.model.survival_outcomes]
        size = np.cumsum(np.bincount(self.visits.hierarchy.leaf)[self.leaves] + 10) // _CHUNK
        for chunk in np.split(np.arange(len(size)), np.flatnonzero(np.diff(size)) + 1):
            sample, paths = self.visits.known_at(self.leaves[chunk], self.times[chunk], names)
            for posterior in Problem(self.model, sample).posteriors(plan, self.theta):
                own = np.arange(len(chunk))[posterior.leaves]
                yield chunk[own], regroup(paths, own), posterior

    def risk(self) -> Array:
        """Return the expected predictor of the log hazard at each landmark."""
        (outcome,) = self.model.survival_outcomes
        time = self.times
        if outcome.predictor.time in outcome.predictor.variables:  # log(time) has no value at 0
            time = np.where(time > 0, time, outcome.event_times[0])
        risk = np.empty(len(time))
        for which, paths, posterior in self._posteriors(self.plan.for_posterior()):
            table = self.visits.table.take(paths.row[np.isinf(paths.stop)])
            eta = outcome.predictor.expression(self.model, table, time[which])
            risk[which] = expectation(self.model, self.theta, eta, posterior)
        return risk

    def cumulative_hazard(self, times: Array) -> Array:
        """Return minus the log of the chance of surviving from the landmark, (n, n_times)."""
        model, result = self.model, np.empty((len(self.times), len(times)))
        for which, paths, posterior in self._posteriors(prediction_plan(self.plan)):
            result[which] = cumulative_hazard(
                model,
                self.theta,
                model.survival_outcomes,
                self.visits.table,
                paths,
                posterior,
                self.times[which],
                times,
                self.plan.time_points,
            )
        return result
