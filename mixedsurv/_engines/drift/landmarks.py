"""Dynamic prediction where markers drift: each history conditions a model of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._data.frame import Table
from ..._data.records import Sample, Spells, regroup
from ..._integrate.rules import Rule
from ..._spec.drift import refuse_negative_times
from ..._spec.measured import MeasuredOutcome
from ..._spec.survival import SurvivalOutcome
from ..._typing import Array
from ..futures import Futures, Transitions
from ..marginal.futures import Group, ModelFutures
from ..marginal.landmarks import Landmarks, pooled_risk
from ..marginal.measurements import predictives
from ..marginal.problem import Problem
from ..protocol import Predictive
from .conditioned import SUBJECT, conditioned, with_subjects
from .course import Averages

_CHUNK = 20_000  # copied visits held at once
_NODES = 2048
_NODES_OF_A_DRAW = 256


class _Chunk(NamedTuple):
    """Some landmarks, as the subjects of an ordinary fit."""

    positions: Array
    fit: Any
    table: Table
    groups: list[Group]


def _with_own_rows(sample: Sample, paths: Spells) -> tuple[Sample, Spells]:
    """Copy the rows that landmarks of one subject share, so that each row has one leaf."""
    parts = [*sample.records.values(), paths]
    rows = np.concatenate([part.row for part in parts])
    numbers = np.split(np.arange(len(rows)), np.cumsum([len(part.row) for part in parts[:-1]]))
    parts = [replace(part, row=row) for part, row in zip(parts, numbers, strict=True)]
    table = with_subjects(sample.table.take(rows), *parts)
    records = dict(zip(sample.records, parts[:-1], strict=True))
    return replace(sample, table=table, records=records), replace(paths, row=numbers[-1])


@dataclass(frozen=True)
class DriftLandmarks(Landmarks):
    fit: Any

    def chunks(self, horizon: Array | None = None) -> Iterator[_Chunk]:
        """With a `horizon`, the posteriors also cover the processes from the landmarks to it."""
        fit = self.fit
        n_visits = np.bincount(self.visits.hierarchy.leaf)[self.leaves]
        for chunk in self._chunks(n_visits + 10, _CHUNK):
            sample, paths = _with_own_rows(*self._known(chunk))
            now = np.maximum(self.times[chunk], 0)
            averages = Averages.at_end(now).join(
                Averages.over(0 * now, now, fit.rules.n_averages - 1)
            )
            if horizon is not None:
                averages = averages.join(
                    Averages.over(now, horizon[chunk], 3 * fit.rules.n_averages, 2)
                )
            rules = fit.rules.with_averages(fit.spec, len(averages.weights))
            size = rules.plan.dimensions[-1]
            rule = Rule("aghq", 4, size)
            if size > 4 or not rules.plan.dimensions[-1] > fit.model.dimensions[-1]:
                n_nodes = (
                    _NODES if fit.covariance.size and horizon is not None else _NODES_OF_A_DRAW
                )
                rule = Rule("sobol", max(n_nodes, 4 * size), size)
            rules = replace(rules, plan=rules.plan.for_posterior().with_rule(-1, rule))
            local = fit.as_marginal(conditioned(fit.spec, fit.theta, sample, averages), rules)
            pins = self._pins(self.leaves[chunk], local.model.layout.size)
            groups = []
            for posterior in Problem(local.model, sample, extra=pins).posteriors(
                local.plan, local.theta
            ):
                leaves = np.arange(len(chunk))[posterior.leaves]
                groups.append(Group(leaves, regroup(paths, leaves), posterior))
            yield _Chunk(chunk, local, sample.table, groups)

    def for_means(self, are_linear: bool = True) -> Iterator[Group]:
        for chunk in self.chunks():
            for leaves, paths, posterior in chunk.groups:
                placement = posterior.placement[: self.fit.model.layout.size]
                yield Group(chunk.positions[leaves], paths, replace(posterior, placement=placement))

    def risk(self, outcomes: Sequence[SurvivalOutcome]) -> Array:
        risk = np.empty(len(self.times))
        for positions, fit, table, groups in self.chunks():
            fit = replace(fit, model=fit.model.for_means())
            hazards = [fit.model.outcomes[outcome.name] for outcome in outcomes]
            risk[positions] = pooled_risk(fit, hazards, table, self.times[positions], groups)
        return risk

    def predictives(self, outcome: MeasuredOutcome, times: Array) -> Iterator[Predictive]:
        for drift in self.fit.drifts:
            if drift.marker == outcome.name:
                refuse_negative_times(drift.kind, drift.marker, times)
        for chunk in self.chunks():
            fit = replace(chunk.fit, model=chunk.fit.model.for_means())
            for leaves, paths, posterior in chunk.groups:
                for k, time in enumerate(times):
                    table = chunk.table.take(paths.row[(paths.start <= time) & (time < paths.stop)])
                    places = chunk.positions[leaves] * len(times) + k
                    yield from _forecasts(fit, outcome.name, places, table, time, posterior)

    def futures(self) -> Any:
        return DriftFutures(self)


def _forecasts(
    fit: Any, marker: str, places: Array, table: Table, time: float, posterior: Any
) -> Iterator[Predictive]:
    at = np.full(len(places), time)
    found = predictives(fit, fit.model.outcomes[marker], places, table, at, posterior)
    if marker not in fit.model.courses:
        yield from found
        return
    remainder = fit.model.courses[marker].at(table[SUBJECT], at).remainder
    for part in found:
        variance = part.variance + remainder[np.searchsorted(places, part.positions)] ** 2
        noise = part.law.var()[:, 0] - part.variance
        yield Predictive.normal(part.positions, part.mean, variance, noise)


@dataclass(frozen=True)
class DriftFutures(Futures):
    subjects: DriftLandmarks
    seed: int | None = None  # of individual futures
    _by_reach: dict[int, list[tuple[Array, ModelFutures]]] = field(default_factory=dict)

    @property
    def start(self) -> Array:  # type: ignore[override]
        return self.subjects.times

    @property
    def event_times(self) -> Array:
        hazards = self.subjects.fit.model.survival_outcomes
        return np.unique(np.concatenate([hazard.event_times for hazard in hazards]))

    def at(self, fit: Any) -> "DriftFutures":
        return DriftFutures(replace(self.subjects, fit=fit))

    def individual(self, seed: int) -> "DriftFutures":
        return DriftFutures(self.subjects, seed)

    def _reach(self, times: Array) -> Array:
        """Count how often the time of the last event must be multiplied by 4 to reach (n, m) times."""
        ahead = np.nan_to_num((times - self.start[:, None]) / self.event_times[-1], posinf=1.0)
        return np.ceil(np.log2(np.maximum(ahead, 1)) / 2).astype(int)

    def _horizon(self, reach: int) -> Array:
        return self.start + self.event_times[-1] * 4.0**reach

    def _by_chunk(self, reach: int) -> list[tuple[Array, ModelFutures]]:
        if reach not in self._by_reach:
            chunks = self.subjects.chunks(self._horizon(reach))
            self._by_reach[reach] = [(chunk.positions, self._of_chunk(chunk)) for chunk in chunks]
        return self._by_reach[reach]

    def _of_chunk(self, chunk: _Chunk) -> ModelFutures:
        hazards = chunk.fit.model.survival_outcomes
        start = self.start[chunk.positions]
        futures = ModelFutures(
            chunk.fit, chunk.table, lambda *_: iter(chunk.groups), start, hazards
        )
        return futures if self.seed is None else futures.individual(self.seed + chunk.positions[0])

    def cumulative_hazard(self, times: Array) -> Array:
        """Each time has the nearest horizon that covers it, whatever else is asked."""
        reaches = self._reach(times)
        result = np.zeros(times.shape)
        for reach in np.unique(reaches):
            within = np.minimum(times, self._horizon(reach)[:, None])
            found = [
                futures.cumulative_hazard(within[rows]) for rows, futures in self._by_chunk(reach)
            ]
            result = np.where(reaches == reach, np.vstack(found), result)
        return np.maximum.accumulate(result, axis=1)

    def occupation(self, times: Array, transitions: Transitions) -> Array:
        chunks = self._by_chunk(self._reach(times[None, -1:]).max())
        return np.vstack([futures.occupation(times, transitions) for _, futures in chunks])
