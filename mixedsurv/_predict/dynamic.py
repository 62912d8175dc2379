"""Dynamic prediction: averages over a subject's effects given its history up to a landmark."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._integrate.choice import Plan
from .._likelihood.expression import Affine
from .._likelihood.jet import Jet
from .._likelihood.marginal import Posterior
from .._likelihood.rows import RowTerm
from .._likelihood.term import Term
from .._model.fitting import MarginalFit
from .._model.problem import Problem
from .._model.records import Spells, regroup
from .._model.survival import SurvivalOutcome
from .._model.visits import Visits
from .._typing import Array
from .expectations import cumulative_hazard, expectation, prediction_plan

_CHUNK = 200_000  # copied visits held at once


def _pin(effect: Jet, value: Array, known: Array) -> Jet:
    gap = effect - value
    return gap * gap * (-1e8 * known)


@dataclass(frozen=True)
class Landmarks:
    """Subjects (a subject may recur) at their landmark times.

    `outer` has, by subject of `visits`, the standardised effects of the levels above it: NaN
    where they are to be integrated out.
    """

    fit: MarginalFit
    visits: Visits
    outer: Array
    leaves: Array
    times: Array

    def _pins(self, leaves: Array) -> list[Term]:
        """Hold the effects of known clusters, by a prior so narrow that nothing moves them."""
        n, q = len(leaves), self.fit.model.layout.size
        return [
            RowTerm.of(
                _pin,
                [Affine.random(np.ones((n, 1)), [q + k])],
                [np.nan_to_num(v), ~np.isnan(v)],
                np.arange(n),
                n,
            )
            for k, v in enumerate(self.outer[leaves].T)
        ]

    def posteriors(self, plan: Plan) -> Iterator[tuple[Array, Spells, Posterior]]:
        """Yield positions with their covariate paths and posteriors."""
        model = self.fit.model
        names = [outcome.name for outcome in model.survival_outcomes]
        size = np.cumsum(np.bincount(self.visits.hierarchy.leaf)[self.leaves] + 10) // _CHUNK
        for chunk in np.split(np.arange(len(size)), np.flatnonzero(np.diff(size)) + 1):
            sample, paths = self.visits.known_at(self.leaves[chunk], self.times[chunk], names)
            problem = Problem(model, sample, extra=self._pins(self.leaves[chunk]))
            for posterior in problem.posteriors(plan, self.fit.theta):
                own = np.arange(len(chunk))[posterior.leaves]
                yield chunk[own], regroup(paths, own), posterior

    def risk(self, outcomes: Sequence[SurvivalOutcome]) -> Array:
        """Return the expected predictor at each landmark; for several causes, their pooled log hazard."""
        model, theta = self.fit.model, self.fit.theta
        risks = np.empty((len(outcomes), len(self.times)))
        for which, paths, posterior in self.posteriors(self.fit.plan.for_posterior()):
            table = self.visits.table.take(paths.row[np.isinf(paths.stop)])
            for risk, outcome in zip(risks, outcomes, strict=True):
                time, predictor = self.times[which], outcome.predictor
                if (
                    predictor.time in predictor.variables or len(outcomes) > 1
                ):  # log(time) has no value at 0
                    time = np.maximum(time, min(own.event_times[0] for own in outcomes))
                eta = (outcome.log_hazard if len(outcomes) > 1 else outcome.mean)(
                    model, table, time
                )
                risk[which] = expectation(model, theta, eta, posterior)
        return (
            special.logsumexp(risks, axis=0)
            if len(outcomes) > 1
            else outcomes[0].baseline.risk_sign * risks[0]
        )

    def cumulative_hazard(self, times: Array) -> Array:
        """Return minus the log of the chance of surviving from the landmark, (n, n_times)."""
        outcomes, result = self.fit.model.survival_outcomes, np.empty((len(self.times), len(times)))
        for which, paths, posterior in self.posteriors(prediction_plan(self.fit.plan)):
            result[which] = cumulative_hazard(
                self.fit, outcomes, self.visits.table, paths, posterior, self.times[which], times
            )
        return result
