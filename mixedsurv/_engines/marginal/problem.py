"""A model and a sample: likelihoods under any integration plan, and the posterior of effects."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._data.records import Sample
from ..._integrate.plan import MAX_NODES, Plan
from ..._optimize.errors import NoMode
from ..._optimize.newton import Evaluation
from ..._spec.model import Model
from ..._typing import Array
from ..._workers import DaskWorkers, Threads, Workers, count_threads
from .posterior import Posterior
from .shard import Request, Shard
from .terms.protocol import Term

MAX_CELLS = 200_000_000  # of one cluster, which cannot be split into blocks
SHARD_SIZE = 2**16  # records, counting each node of a time integral as one


def _total(parts: Sequence[tuple[float, Evaluation]]) -> Evaluation:
    if not all(own.finite for _, own in parts):
        return Evaluation.impossible(len(parts[0][1].score))
    sums: list[Any] = [
        sum(s * getattr(own, f.name) for s, own in parts) for f in fields(Evaluation)
    ]
    return Evaluation(*sums)


@dataclass(frozen=True)
class Likelihood:
    """A sum over shards, divided by the chance of having been observed at all."""

    problem: "Problem"
    request: Request
    shards: Sequence[int]

    def _parts(self, method: str, *arguments: Any) -> Iterator[tuple[float, list[Any]]]:
        """Yield the shards' results with their sign."""
        for selection in (False, True)[: 1 + self.problem.is_selected(self.request)]:
            request = replace(self.request, selection=selection)
            yield (
                1 - 2 * selection,
                self.problem.workers.call(self.shards, method, request, *arguments),
            )

    def __call__(self, theta: Array) -> Evaluation:
        return _total(
            [(sign, own) for sign, all_ in self._parts("evaluate", theta) for own in all_]
        )

    def at_modes(self, theta: Array) -> Evaluation:
        """Take the effects as known, at the modes that were found last."""
        return _total(
            [
                (1, own)
                for own in self.problem.workers.call(self.shards, "at_modes", self.request, theta)
            ]
        )

    @np.errstate(invalid="ignore")  # where both parts are impossible
    def _joined(self, method: str, *arguments: Any) -> Array:
        return np.sum([sign * np.hstack(own) for sign, own in self._parts(method, *arguments)], 0)

    def cluster_scores(self, theta: Array) -> Array:
        """Return each top-level cluster's weighted score, (p, clusters)."""
        return self._joined("cluster_scores", theta)

    def cluster_values(self, theta: Array) -> Array:
        return self._joined("cluster_values", theta, True)

    def effect_moments(self, theta: Array) -> tuple[Array, Array]:
        parts = self.problem.workers.call(self.shards, "effect_moments", self.request, theta)
        means, covariances = zip(*parts, strict=True)
        return np.concatenate(means), np.concatenate(covariances)

    def value(self, theta: Array) -> float:
        """Evaluate once, keeping nothing that a finer plan needs."""
        return float(self._joined("value", theta, False).sum())


@dataclass(frozen=True)
class Check:
    """A log-likelihood, its distance from a finer one, and the plan to try if that is too large."""

    value: float
    error: float
    accurate: bool
    better: Plan | None


class Problem:
    """Splits the sample into shards, which do not depend on the number of threads.

    Weights are scaled to a mean of one, so that tolerances mean the same for any weights;
    `weight` is the factor that was taken out.
    """

    def __init__(
        self,
        model: Model,
        sample: Sample,
        n_jobs: int | None = None,
        extra: Sequence[Term] = (),
        backend: str = "threads",
    ) -> None:
        self._settings = n_jobs, extra, backend
        self.model, self.sample, self.weight = model, sample, float(sample.weights.mean())
        scaled, n_threads = (
            replace(sample, weights=sample.weights / self.weight),
            count_threads(n_jobs),
        )
        work = np.ones(sample.tree.n_leaves)
        for name, records in sample.records.items():
            work += np.bincount(records.leaf, minlength=len(work)) * (
                1 + 15 * (name in self._numerical)
            )
        self.ranges = sample.tree.cut(work, SHARD_SIZE)
        alone = len(self.ranges) == 1
        self.shards = [
            Shard(
                model,
                scaled if alone else scaled.block(*leaves),
                number,
                [term.block(*leaves) for term in extra],
                n_threads if alone else 1,
            )
            for number, leaves in enumerate(self.ranges)
        ]
        self.workers: Workers = (
            DaskWorkers(self.shards) if backend == "dask" else Threads(self.shards, n_threads)
        )
        self._survey: tuple[bool, float] | None = None

    def of_model(self, model: Model) -> "Problem":
        return self if model is self.model else Problem(model, self.sample, *self._settings)

    @cached_property
    def _numerical(self) -> list[str]:
        return [o.name for o in self.model.survival_outcomes if o.baseline.needs_nodes]

    @property
    def integrates_time(self) -> bool:
        return bool(self._numerical)

    def is_selected(self, request: Request) -> bool:
        return any(name in request.outcomes for name in self.sample.selection)

    def request(self, plan: Plan, outcomes: Collection[str] | None = None) -> Request:
        return Request(plan, tuple(self.model.outcomes if outcomes is None else outcomes))

    def _surveyed(self, plan: Plan) -> tuple[bool, float]:
        if self._survey is None:
            found = self.workers.call(range(len(self.shards)), "survey", self.request(plan))
            self._survey = all(own[0] for own in found), max(own[1] for own in found)
        return self._survey

    def is_exact(self, plan: Plan) -> bool:
        """Whether the posterior is normal and the rules adapt to it, so that they are exact."""
        is_normal = all(level.distribution.is_normal for level in self.model.levels)
        return self._surveyed(plan)[0] and is_normal and all(rule.adaptive for rule in plan.rules)

    def fits_in_memory(self, plan: Plan) -> bool:
        return plan.n_nodes * self._surveyed(plan)[1] <= MAX_CELLS

    def require_memory(self, plan: Plan) -> None:
        if not self.fits_in_memory(plan):
            raise ValueError(
                f"The largest cluster has {self._surveyed(plan)[1]:,.0f} numbers at each of {plan.n_nodes:,} "
                f"nodes, and the limit is {MAX_CELLS:,} in all. Use a smaller n_points or "
                'integration="laplace"; the effects of a large cluster need few nodes.'
            )

    def likelihood(
        self, plan: Plan, outcomes: Collection[str] | None = None, most_shards: int | None = None
    ) -> Likelihood:
        n = len(self.shards)
        shards = np.unique(np.linspace(0, n - 1, min(n, most_shards or n)).round().astype(int))
        return Likelihood(self, self.request(plan, outcomes), shards.tolist())

    def check(self, plan: Plan, theta: Array, value: float | None = None) -> Check:
        """Compare a plan with finer ones, in the effects and in time."""

        def under(other: Plan) -> float:
            return self.likelihood(other).value(theta)

        exact, by_rules, by_time = self.is_exact(plan), 0.0, 0.0
        value = under(plan) if value is None else float(value)
        finer = plan.finer_rules()
        checked = exact or (finer.n_nodes <= 5 * MAX_NODES and self.fits_in_memory(finer))
        if checked and not exact:
            by_rules = under(finer) - value
        if self.integrates_time:  # this error hardly depends on the rule, so the cheapest will do
            rough = plan.rough()
            by_time = under(rough.finer_time()) - (value if rough == plan else under(rough))
        error = abs(by_rules + by_time) if checked else np.nan
        # What matters is the error relative to the sampling noise, which grows with the root of n.
        allowed = (0.1 if plan.samples else 0.005) * np.sqrt(
            max(1, self.sample.tree.n_leaves / 300)
        )
        if abs(by_rules + by_time) <= allowed:
            return Check(value, error, True, None)
        better, accurate = plan, True
        if not abs(by_rules) <= allowed / 2:
            accurate = not any(plan.open_rules)
            better = plan.finer_rules(only_open=True) if plan.can_refine_rules() else plan
        if not abs(by_time) <= allowed / 2:
            accurate = accurate and not plan.open_time
            better = better.finer_time() if plan.can_refine_time() else better
        accurate = accurate or error <= 10 * allowed  # short of the aim, but harmless
        return Check(value, error, accurate, None if better == plan else better)

    def settle(self, plan: Plan, theta: Array) -> tuple[Plan, Check]:
        """Refine an open plan until the log-likelihood settles."""
        while (check := self.check(plan, theta)).better is not None:
            plan = check.better
        return plan, check

    def posteriors(self, plan: Plan, theta: Array) -> Iterator[Posterior]:
        with _predicting():
            for shard, (start, _) in zip(self.shards, self.ranges, strict=True):
                for own in shard.likelihood(self.request(plan), False).posteriors(theta):
                    yield replace(
                        own, leaves=slice(start + own.leaves.start, start + own.leaves.stop)
                    )

    def effect_moments(self, plan: Plan, theta: Array) -> tuple[Array, Array]:
        """Return the posterior means, (n_leaves, q), and covariances of the standardised effects."""
        with _predicting():
            return self.likelihood(plan.for_posterior()).effect_moments(theta)


@contextmanager
def _predicting() -> Iterator[None]:
    try:
        yield
    except NoMode:
        raise ValueError(
            "The random effects cannot be predicted, because the fitted model gives these data "
            "no finite likelihood. Check that times and covariates have the units of the fit."
        ) from None
