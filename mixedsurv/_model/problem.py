"""A model and a sample: likelihoods under any integration plan, and the posterior of effects."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._integrate.adaptation import NoMode
from .._integrate.choice import MAX_NODES, Plan
from .._likelihood.marginal import MarginalLikelihood, Posterior
from .._likelihood.term import Term
from .._optimize.newton import Evaluation
from .._typing import Array
from .model import Model
from .records import Sample


@dataclass(frozen=True)
class SelectedLikelihood:
    """A likelihood, divided by the chance of having been observed at all."""

    main: MarginalLikelihood
    selection: MarginalLikelihood | None

    def __call__(self, theta: Array) -> Evaluation:
        a = self.main(theta)
        if self.selection is None or not a.finite:
            return a
        b = self.selection(theta)
        return Evaluation(a.value - b.value, a.score - b.score, a.information - b.information)

    def cluster_scores(self, theta: Array) -> Array:
        return self.main.cluster_scores(theta) - (
            self.selection.cluster_scores(theta) if self.selection else 0.0
        )

    def value(self, theta: Array) -> float:
        return self.main.value(theta) - (self.selection.value(theta) if self.selection else 0.0)


@dataclass(frozen=True)
class Check:
    """A log-likelihood, its distance from a finer one, and the plan to try if that is too large."""

    value: float
    error: float
    accurate: bool
    better: Plan | None


class Problem:
    """Keeps the terms and the posterior modes between likelihoods.

    Weights are scaled to a mean of one, so that tolerances mean the same for any weights;
    `weight` is the factor that was taken out.
    """

    def __init__(
        self, model: Model, sample: Sample, n_jobs: int | None = None, extra: Sequence[Term] = ()
    ) -> None:
        self.model, self.sample, self.n_jobs = model, sample, n_jobs
        self.extra = list(extra)
        self.weight = float(sample.weights.mean())
        self._modes = np.zeros((2, sample.tree.n_leaves, model.layout.size))
        self._terms: dict[tuple[str, bool, int], list[Term]] = {}

    @cached_property
    def integrates_time(self) -> bool:
        return any(outcome.baseline.needs_nodes for outcome in self.model.survival_outcomes)

    def is_exact(self, plan: Plan) -> bool:
        """Whether the posterior is normal and the rules adapt to it, so that they are exact."""
        terms = self._gather(self.sample.records, False, plan.time_points)
        normal = all(rule.adaptive and rule.df is None for rule in plan.rules)
        return normal and all(term.is_quadratic or not term.random_keys for term in terms)

    def _gather(self, names: Collection[str], selection: bool, time_points: int) -> list[Term]:
        sample, terms = self.sample, []
        numerical = [o.name for o in self.model.survival_outcomes if o.baseline.needs_nodes]
        for name, records in (sample.selection if selection else sample.records).items():
            key = (name, selection, time_points if name in numerical else 0)
            if name in names and key not in self._terms:
                own = self.model.terms(
                    sample.table, {name: records}, sample.tree.n_leaves, time_points
                )
                self._terms[key] = own
            terms += self._terms[key] if name in names else []
        return terms

    def likelihood(self, plan: Plan, outcomes: Collection[str] | None = None) -> SelectedLikelihood:
        def marginal(terms: list[Term], modes: Array) -> MarginalLikelihood:
            tree, weights = self.sample.tree, self.sample.weights / self.weight
            layout = self.model.layout
            return MarginalLikelihood(terms, tree, layout, plan.rules, weights, modes, self.n_jobs)

        names = self.model.outcomes if outcomes is None else outcomes
        main, selection = (self._gather(names, flag, plan.time_points) for flag in (False, True))
        return SelectedLikelihood(
            marginal(main + self.extra, self._modes[0]),
            marginal(selection, self._modes[1]) if selection else None,
        )

    def check(self, plan: Plan, theta: Array, value: float | None = None) -> Check:
        """Compare a plan with a finer one."""

        def under(other: Plan) -> float:
            return self.likelihood(other).value(theta)

        value = under(plan) if value is None else value
        exact = self.is_exact(plan)
        by_rules = (
            plan if exact or plan.finer_rules().n_nodes > 5 * MAX_NODES else plan.finer_rules()
        )
        finest = by_rules.finer_time() if self.integrates_time else by_rules
        if finest == plan:
            return Check(value, 0.0 if exact else np.nan, True, None)
        best = under(finest)
        # What matters is the error relative to the sampling noise, which grows with the root of n.
        allowed = (0.1 if plan.samples else 0.005) * np.sqrt(
            max(1, self.sample.tree.n_leaves / 300)
        )
        if abs(best - value) <= allowed:
            return Check(value, abs(best - value), True, None)
        middle = best if by_rules == finest else under(by_rules)
        better, accurate = plan, True
        if not abs(middle - value) <= allowed / 2:
            accurate = not any(plan.open_rules)
            better = plan.finer_rules(only_open=True) if plan.can_refine_rules() else plan
        if not abs(best - middle) <= allowed / 2:
            accurate = accurate and not plan.open_time
            better = better.finer_time() if plan.can_refine_time() else better
        accurate = accurate or abs(best - value) <= 10 * allowed  # short of the aim, but harmless
        return Check(value, abs(best - value), accurate, None if better == plan else better)

    def accurate_value(self, plan: Plan, theta: Array) -> float:
        """Refine an open plan until the log-likelihood settles."""
        while (check := self.check(plan, theta)).better is not None:
            plan = check.better
        return check.value

    def posteriors(self, plan: Plan, theta: Array) -> Iterator[Posterior]:
        try:
            yield from self.likelihood(plan).main.posteriors(theta)
        except NoMode:
            raise ValueError(
                "The random effects cannot be predicted, because the fitted model gives these data "
                "no finite likelihood. Check that times and covariates have the units of the fit."
            ) from None

    def effect_moments(self, plan: Plan, theta: Array) -> tuple[Array, Array]:
        """Return the posterior means, (n_leaves, q), and covariances of the standardised effects."""
        means, covariances = [], []
        with np.errstate(all="ignore"):
            for posterior in self.posteriors(plan.for_posterior(), theta):
                c = len(posterior.nodes.basis)
                moments = (posterior.weights @ posterior.nodes.products).reshape(-1, c, c)
                spread = moments - moments[:, :1] * moments[:, :, :1]
                placement = posterior.placement.transpose(1, 0, 2)
                means.append((placement @ moments[:, :, :1])[:, :, 0])
                covariances.append(placement @ spread @ placement.swapaxes(1, 2))
        return np.concatenate(means), np.concatenate(covariances)
