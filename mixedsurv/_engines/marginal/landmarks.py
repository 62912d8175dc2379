"""Dynamic prediction: averages over a subject's effects given its history up to a landmark."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._algebra.expression import Affine
from ..._algebra.jet import Jet
from ..._data.frame import Frame
from ..._data.records import regroup
from ..._data.visits import Visits
from ..._integrate.plan import Plan
from ..._spec.measured import MeasuredOutcome
from ..._spec.survival import SurvivalOutcome
from ..._typing import Array
from ..protocol import Predictive
from .estimate import MarginalEstimate
from .expectations import expectation, prediction_plan
from .futures import Group, ModelFutures
from .groups import fitted_effects
from .measurements import predictives
from .problem import Problem
from .terms.protocol import Term
from .terms.rows import RowTerm

_CHUNK = 200_000  # copied visits held at once


def _pin(effect: Jet, value: Array, known: Array) -> Jet:
    gap = effect - value
    return gap * gap * (-1e8 * known)


@dataclass(frozen=True)
class Landmarks:
    """Subjects (a subject may recur) at their landmark times.

    `frame` names the clusters above the subjects, whose effects are as `effects` says. Nobody was
    at risk before `entry`.
    """

    fit: MarginalEstimate
    frame: Frame
    visits: Visits
    effects: str
    leaves: Array
    times: Array
    entry: Array | float = 0.0

    @cached_property
    def outer(self) -> Array:
        """By subject, the standardised effects of the levels above it; NaN to integrate them out."""
        hierarchy, model = self.visits.hierarchy, self.fit.model
        above = replace(self.fit, model=replace(model, levels=model.levels[:-1]))
        return fitted_effects(above, self.frame, hierarchy.rows[hierarchy.first_rows], self.effects)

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

    def posteriors(self, plan: Plan) -> Iterator[Group]:
        model = self.fit.model
        names = [outcome.name for outcome in model.survival_outcomes]
        size = np.cumsum(np.bincount(self.visits.hierarchy.leaf)[self.leaves] + 10) // _CHUNK
        for chunk in np.split(np.arange(len(size)), np.flatnonzero(np.diff(size)) + 1):
            sample, paths = self.visits.known_at(
                self.leaves[chunk], self.times[chunk], names, (self.entry + 0 * self.times)[chunk]
            )
            problem = Problem(model, sample, extra=self._pins(self.leaves[chunk]))
            for posterior in problem.posteriors(plan, self.fit.theta):
                own = np.arange(len(chunk))[posterior.leaves]
                yield Group(chunk[own], regroup(paths, own), posterior)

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

    def groups(self, fit: MarginalEstimate) -> Iterator[Group]:
        return replace(self, fit=fit).posteriors(prediction_plan(fit.plan))

    def predictives(self, outcome: MeasuredOutcome, times: Array) -> Iterator[Predictive]:
        """Forecast a marker; the positions count subjects, and within them `times`."""
        for positions, paths, posterior in self.groups(self.fit):
            for k, time in enumerate(times):
                table = self.visits.table.take(
                    paths.row[(paths.start <= time) & (time < paths.stop)]
                )
                at = np.full(len(positions), time)
                places = positions * len(times) + k
                yield from predictives(self.fit, outcome, places, table, at, posterior)

    def futures(self) -> ModelFutures:
        outcomes = self.fit.model.survival_outcomes
        return ModelFutures(self.fit, self.visits.table, self.groups, self.times, outcomes)
