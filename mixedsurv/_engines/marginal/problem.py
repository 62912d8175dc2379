"""A model and a sample: likelihoods under any integration plan, and the posterior of effects."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._data.records import Sample
from ..._integrate.plan import TIME_POINTS, Plan
from ..._optimize.errors import NoMode
from ..._optimize.newton import Evaluation
from ..._spec.model import Model
from ..._typing import Array
from ..._workers import DaskWorkers, Threads, Workers, count_threads
from .posterior import Posterior
from .shard import Request, Shard, Survey
from .terms.protocol import Term

MAX_CELLS = 200_000_000  # of one cluster, which cannot be split into blocks
_CLOSE = 0.01  # a move after which a reduced likelihood's information is not taken again
_CLOSE_IN_ERRORS = 0.05
_FEW_EFFECTS = 3
SHARD_SIZE = 2**16  # records, counting each node of a time integral as one


def _total(parts: Iterable[tuple[float, Evaluation]]) -> Evaluation:
    parts = list(parts)
    if not all(part.finite for _, part in parts):
        return Evaluation.impossible(len(parts[0][1].score))
    sums: list[Any] = [
        sum(sign * getattr(part, f.name) for sign, part in parts) for f in fields(Evaluation)
    ]
    return Evaluation(*sums)


class _Information(NamedTuple):
    key: tuple[Any, ...]
    theta: Array
    matrix: Array

    def is_close(self, theta: Array, is_coarse: bool) -> bool:
        """The information of rules for measurements is itself good to a percent or so."""
        move = theta - self.theta
        slack = 4 if is_coarse else 1
        in_errors = move @ self.matrix @ move
        return bool(
            np.abs(move).max() < slack * _CLOSE and 0 < in_errors < slack * _CLOSE_IN_ERRORS
        )


class Likelihood:
    """A sum over shards, divided by the chance of having been observed at all."""

    def __init__(self, problem: "Problem", request: Request, shards: Sequence[int]) -> None:
        self.problem = problem
        self.request = request
        self.shards = shards

    def _call(self, method: str, *arguments: Any, selection: bool = False) -> list[Any]:
        request = replace(self.request, selection=selection)
        return self.problem.workers.call(self.shards, method, request, *arguments)

    def _signed(self, method: str, *arguments: Any) -> Iterator[tuple[float, list[Any]]]:
        """Yield the shards' results with their sign."""
        yield 1.0, self._call(method, *arguments)
        if self.problem.is_selected(self.request):
            yield -1.0, self._call(method, *arguments, selection=True)

    def _evaluate(self, method: str, theta: Array) -> Evaluation:
        signed = self._signed(method, theta)
        return _total((sign, part) for sign, parts in signed for part in parts)

    def __call__(self, theta: Array) -> Evaluation:
        """A reduced likelihood reuses the information of a close point, which is most of its work."""
        plan = self.request.plan
        if not plan.is_reduced:
            return self._evaluate("evaluate", theta)
        key = (plan.for_hessian(), self.request.outcomes, tuple(self.shards))
        last = self.problem.last_information
        if last and last.key == key and last.is_close(theta, bool(plan.rules[-1].n_measured)):
            return replace(self._evaluate("evaluate_score", theta), information=last.matrix)
        evaluation = self._evaluate("evaluate", theta)
        if evaluation.finite:
            self.problem.last_information = _Information(key, theta.copy(), evaluation.information)
        return evaluation

    def at_modes(self, theta: Array) -> Evaluation:
        """Take the effects as known, at the modes that were found last."""
        return _total((1.0, part) for part in self._call("at_modes", theta))

    @np.errstate(invalid="ignore")  # where both parts are impossible
    def _joined(self, method: str, *arguments: Any) -> Array:
        signed = self._signed(method, *arguments)
        return np.sum([sign * np.hstack(parts) for sign, parts in signed], axis=0)

    def cluster_scores(self, theta: Array) -> Array:
        """Return each top-level cluster's weighted score, (p, clusters)."""
        return self._joined("cluster_scores", theta)

    def cluster_values(self, theta: Array) -> Array:
        return self._joined("cluster_values", theta, True)

    def effect_moments(self, theta: Array) -> tuple[Array, Array]:
        means, covariances = zip(*self._call("effect_moments", theta), strict=True)
        return np.concatenate(means), np.concatenate(covariances)

    def value(self, theta: Array) -> float:
        """Evaluate once, keeping nothing that a finer plan needs."""
        return float(self._joined("value", theta, False).sum())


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
        self.model = model
        self.sample = sample
        self.weight = float(sample.weights.mean())
        scaled = replace(sample, weights=sample.weights / self.weight)
        n_threads = count_threads(n_jobs)
        work = np.ones(sample.tree.n_leaves)
        for name, records in sample.records.items():
            work += np.bincount(records.leaf, minlength=len(work)) * (
                1 + TIME_POINTS if name in self._numerical else 1
            )
        # Each shard assembles a Hessian, so with many parameters they are larger.
        self.ranges = sample.tree.cut(work, SHARD_SIZE * max(1, len(model.parameters) // 300))
        alone = len(self.ranges) == 1
        self.shards = [
            Shard(
                model,
                scaled if alone else scaled.block(*leaves),
                number,
                [term.block(*leaves) for term in extra],
                n_threads if alone else 1,
                len(self.ranges) <= 4,
            )
            for number, leaves in enumerate(self.ranges)
        ]
        self.workers: Workers = (
            DaskWorkers(self.shards) if backend == "dask" else Threads(self.shards, n_threads)
        )
        self._survey: Survey | None = None
        self.last_information: _Information | None = None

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

    def survey(self, plan: Plan) -> Survey:
        if self._survey is None:
            shards = range(len(self.shards))
            self._survey = Survey.of_all(self.workers.call(shards, "survey", self.request(plan)))
        return self._survey

    def reduce(self, plan: Plan) -> Plan:
        """Return rules for just the directions that are not normal, where that is open and gains."""
        levels = self.model.levels
        is_open = all(plan.open_rules) and not plan.is_reduced
        if not (levels and is_open and all(level.distribution.is_normal for level in levels)):
            return plan
        survey = self.survey(plan)
        if not survey.has_markers:
            return plan
        if survey.is_quadratic:
            gains = len(levels) == 1 and levels[-1].size > _FEW_EFFECTS
        elif self.model.layout.size <= _FEW_EFFECTS:
            gains = False  # a full grid is cheap here, and more precise
        else:
            gains = survey.n_directions < levels[-1].size or len(levels) > 1
        reduced = plan.reduced(survey.n_measured, survey.n_directions) if gains else None
        return plan if reduced is None else reduced

    def is_exact(self, plan: Plan) -> bool:
        """Whether the posterior is normal and the rules adapt to it, so that they are exact."""
        is_normal = all(level.distribution.is_normal for level in self.model.levels)
        return (
            self.survey(plan).is_quadratic
            and is_normal
            and all(rule.adaptive for rule in plan.rules)
        )

    def fits_in_memory(self, plan: Plan) -> bool:
        return plan.n_nodes * self.survey(plan).largest_work <= MAX_CELLS

    def require_memory(self, plan: Plan) -> None:
        if not self.fits_in_memory(plan):
            raise ValueError(
                f"The largest cluster has {self.survey(plan).largest_work:,.0f} numbers at each of "
                f"{plan.n_nodes:,} nodes, and the limit is {MAX_CELLS:,} in all. Use a smaller "
                'n_points or integration="laplace"; the effects of a large cluster need few nodes.'
            )

    def likelihood(
        self, plan: Plan, outcomes: Collection[str] | None = None, most_shards: int | None = None
    ) -> Likelihood:
        n = len(self.shards)
        shards = np.unique(np.linspace(0, n - 1, min(n, most_shards or n)).round().astype(int))
        return Likelihood(self, self.request(plan, outcomes), shards.tolist())

    def posteriors(self, plan: Plan, theta: Array) -> Iterator[Posterior]:
        with predicting():
            for shard, (start, _) in zip(self.shards, self.ranges, strict=True):
                for posterior in shard.likelihood(self.request(plan), False).posteriors(theta):
                    yield replace(
                        posterior,
                        leaves=slice(start + posterior.leaves.start, start + posterior.leaves.stop),
                    )

    def effect_moments(self, plan: Plan, theta: Array) -> tuple[Array, Array]:
        """Return the posterior means, (n_leaves, q), and covariances of the standardised effects."""
        with predicting():
            return self.likelihood(plan.for_posterior()).effect_moments(theta)


@contextmanager
def predicting() -> Iterator[None]:
    try:
        yield
    except NoMode:
        raise ValueError(
            "The random effects cannot be predicted, because the fitted model gives these data "
            "no finite likelihood. Check that times and covariates have the units of the fit."
        ) from None
