"""A range of whole clusters with its own data and terms: the unit of threads and of workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._data.records import Sample
from ..._integrate.plan import Plan
from ..._optimize.newton import Evaluation
from ..._spec.model import Model
from ..._typing import Array
from .conditional import Coefficients, Conditional
from .likelihood import MarginalLikelihood
from .terms.build import build_terms
from .terms.protocol import Term


@dataclass(frozen=True)
class Request:
    """Which likelihood is meant. With `selection` it is the chance of surviving to entry."""

    plan: Plan
    outcomes: tuple[str, ...]
    selection: bool = False


class Shard:
    """All that a shard keeps between calls only saves time, so a lost one can be made anew."""

    def __init__(
        self, model: Model, sample: Sample, number: int, extra: Sequence[Term], n_threads: int
    ) -> None:
        self.model, self.sample, self.number = model, sample, number
        self.extra, self.n_threads = list(extra), n_threads
        self._modes = np.zeros((2, sample.tree.n_leaves, model.layout.size))
        self._terms: dict[tuple[str, bool], tuple[int, list[Term]]] = {}
        self._likelihoods: dict[bool, tuple[Request, MarginalLikelihood]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self.model, self.sample, self.number, self.extra, self.n_threads)

    def terms(self, request: Request, keep: bool = True) -> list[Term]:
        sample, terms = self.sample, [] if request.selection else list(self.extra)
        numerical = [o.name for o in self.model.survival_outcomes if o.baseline.needs_nodes]
        for name, records in (sample.selection if request.selection else sample.records).items():
            if name not in request.outcomes:
                continue
            key, points = (name, request.selection), request.plan.time_points
            built = self._terms.get(key)
            if built is None or (name in numerical and built[0] != points):
                own = build_terms(
                    self.model, sample.table, {name: records}, sample.tree.n_leaves, points
                )
                built = points, own
                if keep:
                    self._terms[key] = built
            terms += built[1]
        return terms

    def survey(self, request: Request) -> tuple[bool, float]:
        """Return whether the terms are quadratic, and the largest cluster's numbers per node."""
        terms, tree = self.terms(request), self.sample.tree
        work = sum(
            (term.work() for term in terms), np.full(tree.n_leaves, len(self.model.parameters))
        )
        return all(t.is_quadratic or not t.random_keys for t in terms), float(
            tree.sum_to_clusters(work).max()
        )

    def likelihood(self, request: Request, keep: bool = True) -> MarginalLikelihood:
        last = self._likelihoods.get(request.selection)
        if last is None or last[0] != request:
            last = (
                request,
                MarginalLikelihood(
                    self.terms(request, keep),
                    self.sample.tree,
                    self.model,
                    request.plan.reseeded(1000 * self.number).rules,
                    self.sample.weights,
                    self._modes[int(request.selection)],
                    self.n_threads,
                ),
            )
            if keep:
                self._likelihoods[request.selection] = last
        return last[1]

    def evaluate(self, request: Request, theta: Array) -> Evaluation:
        return self.likelihood(request)(theta)

    def at_modes(self, request: Request, theta: Array) -> Evaluation:
        terms, layout = self.terms(request), self.model.layout
        if not terms:
            return Evaluation(0.0, 0 * theta, np.zeros((len(theta), len(theta))))
        weights = self.sample.weights[self.sample.tree.units[0], None]
        with np.errstate(all="ignore"):
            given = Conditional.at_point(
                terms, Coefficients(terms, layout, theta), self._modes[0], 2
            )
            score, hessian = layout.pull_back(
                theta, given.score()[:, :, 0] @ weights, given.hessian(weights)
            )
            return Evaluation(float(np.vdot(weights, given.value)), score[:, 0], -hessian)

    def cluster_scores(self, request: Request, theta: Array) -> Array:
        return self.likelihood(request).cluster_scores(theta)

    def cluster_values(self, request: Request, theta: Array, keep: bool) -> Array:
        return self.likelihood(request, keep).cluster_values(theta)

    def value(self, request: Request, theta: Array, keep: bool) -> float:
        return float(self.sample.weights @ self.cluster_values(request, theta, keep))

    def effect_moments(self, request: Request, theta: Array) -> tuple[Array, Array]:
        """Return the posterior means, (n_leaves, q), and covariances of the standardised effects."""
        with np.errstate(all="ignore"):
            parts = [own.moments() for own in self.likelihood(request).posteriors(theta)]
        means, covariances = zip(*parts, strict=True)
        return np.concatenate(means), np.concatenate(covariances)
