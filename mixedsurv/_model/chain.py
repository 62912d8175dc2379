"""One Markov chain over the parameters and the random effects.

The effects are written as ``z = (placement + motion @ (theta - reference)) @ [1, u]``: the nodes of
adaptive quadrature, following the parameters. Then ``u`` is nearly standard normal whatever
`theta` is. So each group's ``u`` is updated with a precision of 1, which cannot turn indefinite,
and parameters move jointly with the effects, as if those were integrated out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._integrate.choice import Plan
from .._likelihood.conditional import Coefficients, Conditional
from .._likelihood.marginal import priors
from .._likelihood.term import Term
from .._optimize.sampler import NewtonProposal, adapted
from .._optimize.smoothing import Penalty, precision
from .._storage import stored
from .._typing import Array
from .levels import effect_starts
from .priors import Prior
from .problem import Problem
from .records import Sample
from .shard import Shard


@stored("chain")
@dataclass(frozen=True)
class ChainState:
    """All that is needed to go on. `steps` has the levels' step sizes by unit, then the blocks'."""

    theta: Array
    z: Array  # (q, n_leaves)
    strengths: Array
    reference: Array
    steps: list[Array]
    generator: dict[str, Any]


@stored("chain_record")
@dataclass(frozen=True)
class Record:
    """Draws of the parameters; of the effects only sums, so that memory does not grow."""

    theta: Array
    strengths: Array
    deviance: Array  # given the effects
    effect_sums: Array  # (2, q, n_leaves): of L @ z, and of the squares of the natural effects
    accepted: Array
    n_iter: int

    def __add__(self, other: "Record") -> "Record":
        return Record(
            np.vstack([self.theta, other.theta]),
            np.vstack([self.strengths, other.strengths]),
            np.r_[self.deviance, other.deviance],
            self.effect_sums + other.effect_sums,
            self.accepted + other.accepted,
            self.n_iter + other.n_iter,
        )


@dataclass(frozen=True)
class _Point:
    """The log density and its derivatives by leaf, which is the last axis."""

    z: Array
    value: Array
    of_data: Array
    gradient: Array
    score: Array

    def where(self, leaves: Array, other: "_Point") -> "_Point":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Point(*(np.where(leaves, own, theirs) for own, theirs in pairs))


@dataclass(frozen=True)
class Target:
    """The posterior; `plan` serves for the reference point and for the chance of delayed entry."""

    prior: Prior
    sample: Sample
    plan: Plan
    penalties: Sequence[Penalty]

    def __reduce__(self) -> tuple[Any, ...]:
        return Target, (self.prior, self.sample, self.plan, self.penalties)

    @cached_property
    def blocks(self) -> dict[str, Array]:
        """The parameters that are updated together."""
        model = self.prior.model
        hazards = {own.name: own.parameters for own in model.survival_outcomes}
        markers = [own.parameters for own in model.outcomes.values() if own.name not in hazards]
        return {
            "markers": np.concatenate(markers),
            "variances": self.prior.variance_places,
            **hazards,
        }

    @cached_property
    def terms(self) -> list[Term]:
        tree, sample = self.sample.tree, self.sample
        own = self.prior.model.terms(
            sample.table, sample.records, tree.n_leaves, self.plan.time_points
        )
        return [*own, *priors(tree, self.plan.rules)]

    def at(self, theta: Array, z: Array) -> _Point:
        coefficients = Coefficients(self.terms, self.prior.model.layout, theta)
        given = Conditional.at_point(self.terms, coefficients, z.T, 1)
        of_effects = sum(part.value for _, part in given.parts[-len(self.plan.rules) :])
        parts = given.value, given.value - of_effects, given.gradient, given.score()
        return _Point(z, *(part[..., 0] for part in parts))

    def advance(
        self, state: ChainState, n_draws: int, thin: int, adapt: bool
    ) -> tuple[ChainState, Record]:
        with np.errstate(all="ignore"):
            return _Chain(self, state).run(n_draws, thin, adapt)


class Reference:
    """The effects' approximate posterior, and the information, at one parameter vector."""

    def __init__(self, target: Target, theta: Array) -> None:
        model = target.prior.model
        problem = Problem(model, target.sample)
        rough = problem.request(target.plan.with_axes())
        blocks = [
            own for shard in problem.shards for own in shard.likelihood(rough).placements(theta)
        ]
        self.theta, self.extended = theta, model.layout.extend(theta)
        self.matrix = np.concatenate([own.matrix for own in blocks], axis=1)
        self.motion = np.concatenate([np.asarray(own.motion) for own in blocks], axis=1)
        self.stretch = np.vstack(
            [s.reshape(-1, s.shape[2]) for own in blocks for s in own.stretches]
        )
        self.information = problem.likelihood(rough.plan)(theta).information
        self._selection: Shard | None = None
        if target.sample.selection:
            self._selection = Shard(model, target.sample, 0, (), 1)
            self._request = replace(problem.request(target.plan), selection=True)
            self._expansion = self._selection.evaluate(self._request, theta)

    def log_selection(self, theta: Array) -> float:
        return self._selection.value(self._request, theta, True) if self._selection else 0.0

    def selection_score(self, theta: Array) -> Array | float:
        """A rough one will do: it only steers proposals."""
        if self._selection is None:
            return 0.0
        return self._expansion.score - self._expansion.information @ (theta - self.theta)


class _Chain:
    def __init__(self, target: Target, state: ChainState) -> None:
        self.target, self.model, self.tree = target, target.prior.model, target.sample.tree
        self.reference, self.steps = Reference(target, state.reference), list(state.steps)
        self.theta, self.strengths = state.theta, state.strengths
        self.rng = np.random.default_rng()
        self.rng.bit_generator.state = state.generator
        self.point, placement = target.at(state.theta, state.z), self._placement().swapaxes(0, 1)
        deviation = state.z.T[:, :, None] - placement[:, :, :1]
        self.u = np.linalg.solve(placement[:, :, 1:], deviation)[:, :, 0]  # (n_leaves, q)
        self.log_prior = target.prior.log_variance_density(state.theta)
        self.log_selection = self.reference.log_selection(state.theta)
        self.curvatures = {}
        for name, places in target.blocks.items():
            values, axes = np.linalg.eigh(self.reference.information[np.ix_(places, places)])
            floor = 4.0 if name == "variances" else 0.01
            self.curvatures[name] = axes * (np.abs(values) + floor) @ axes.T

    def _offset(self, theta: Array) -> Array:
        return self.model.layout.extend(theta) - self.reference.extended

    def _placement(self) -> Array:
        matrix, motion = self.reference.matrix, self.reference.motion
        return matrix + (motion.reshape(matrix.size, -1) @ self._offset(self.theta)).reshape(
            matrix.shape
        )

    def _update_level(self, level: int, own: slice, placement: Array) -> Array:
        """Propose for all units of a level at once, and accept unit by unit."""
        units, first = self.tree.units[level], self.tree.first_leaves[level]
        root = placement[:, :, 1:][:, :, own]

        def by_unit(values: Array) -> Array:
            return values if len(first) == len(units) else np.add.reduceat(values, first)

        def gradient(point: _Point) -> Array:
            return by_unit(np.einsum("qn,qnc->nc", point.gradient, root))

        proposal = NewtonProposal.draw(gradient(self.point), self.steps[level], self.rng)
        move = proposal.move[units]
        trial = self.target.at(self.theta, self.point.z + np.einsum("qnc,nc->qn", root, move))
        chance = proposal.acceptance(by_unit(trial.value - self.point.value), gradient(trial))
        taken = (self.rng.random(len(chance)) < chance)[units]
        self.u[taken, own] += move[taken]
        self.point = trial.where(taken, self.point)
        return chance

    def _update_block(self, name: str, step: Array, velocity: Array, penalty: Array) -> Array:
        """`velocity`, (q * n_leaves, p), says how the effects follow the parameters."""
        places, stretch = self.target.blocks[name], self.reference.stretch
        lower = lapack.dpotrf(self.curvatures[name] + penalty[np.ix_(places, places)], lower=True)[
            0
        ]
        white = lapack.dtrtri(lower, lower=True)[0]

        def expand(theta: Array, point: _Point) -> tuple[float, Array]:
            volumes, pull = 1 + stretch @ self._offset(theta), penalty @ theta
            value = point.value.sum() + np.log(np.abs(volumes)).sum() - theta @ pull / 2
            score = (
                point.score.sum(axis=1) + point.gradient.ravel() @ velocity + 1 / volumes @ stretch
            )
            score = (
                score @ self.model.layout.jacobian(theta)
                if name == "variances"
                else score[: len(theta)]
            )
            score = score - pull - self.reference.selection_score(theta)
            return value, (white @ score[places])[None]

        value, gradient = expand(self.theta, self.point)
        proposal, theta = NewtonProposal.draw(gradient, step, self.rng), self.theta.copy()
        theta[places] += proposal.move[0] @ white
        log_prior = (
            self.target.prior.log_variance_density(theta) if name == "variances" else self.log_prior
        )
        if log_prior == -np.inf:
            return np.zeros(1)
        shift = velocity @ (self._offset(theta) - self._offset(self.theta))
        trial = self.target.at(theta, self.point.z + shift.reshape(self.point.z.shape))
        (found, gradient), log_selection = expand(theta, trial), self.reference.log_selection(theta)
        gain = found - value + log_prior - self.log_prior - log_selection + self.log_selection
        chance = proposal.acceptance(gain, gradient)
        if self.rng.random() < chance[0]:
            self.theta, self.point = theta, trial
            self.log_prior, self.log_selection = log_prior, log_selection
        return chance

    def _iterate(self) -> list[Array]:
        """Update everything once; return the chances of acceptance, ordered like the steps."""
        target, starts, placement = self.target, effect_starts(self.model.levels), self._placement()
        chances = [
            self._update_level(level, slice(*starts[level : level + 2]), placement)
            for level in range(len(starts) - 1)
        ]
        basis = np.column_stack([np.ones(len(self.u)), self.u])[:, None, :]
        velocity = (basis @ self.reference.motion).reshape(self.u.size, -1)
        self.strengths = target.prior.draw_strengths(self.theta, self.strengths, self.rng)
        penalty = target.prior.precision + precision(
            target.penalties, self.strengths, len(self.theta)
        )
        steps = zip(target.blocks, self.steps[len(chances) :], strict=True)
        return chances + [self._update_block(name, step, velocity, penalty) for name, step in steps]

    def run(self, n_draws: int, thin: int, adapt: bool) -> tuple[ChainState, Record]:
        thetas, strengths = (
            np.empty((n_draws, len(self.theta))),
            np.empty((n_draws, len(self.strengths))),
        )
        deviance, sums = np.empty(n_draws), np.zeros((2, *self.point.z.shape))
        accepted, basis = np.zeros(len(self.steps)), self.model.effect_basis
        for draw in range(n_draws):
            for _ in range(thin):
                chances = self._iterate()
                accepted += [chance.mean() for chance in chances]
                if adapt:
                    self.steps = [
                        adapted(*pair, draw) for pair in zip(self.steps, chances, strict=True)
                    ]
            thetas[draw], strengths[draw] = self.theta, self.strengths
            deviance[draw] = -2 * (self.point.of_data.sum() - self.log_selection)
            effects = self.model.layout.factor(self.theta) @ self.point.z
            sums[0] += effects
            sums[1] += (basis @ effects) ** 2
        generator = dict(self.rng.bit_generator.state)
        state = ChainState(
            self.theta, self.point.z, self.strengths, self.reference.theta, self.steps, generator
        )
        return state, Record(thetas, strengths, deviance, sums, accepted, n_draws * thin)


def first_states(
    target: Target, theta: Array, strengths: Array, seeds: Sequence[Any]
) -> list[ChainState]:
    """Scatter chains around an estimate, each with its own stream of random numbers."""
    theta, states = target.prior.inside(theta), []
    reference = Reference(target, theta)
    values, axes = np.linalg.eigh(
        reference.information + precision(target.penalties, strengths, len(theta))
    )
    for rng in map(np.random.default_rng, seeds):
        own = target.prior.inside(
            theta + axes @ (rng.standard_normal(len(theta)) / np.sqrt(abs(values) + 25))
        )
        offset = target.prior.model.layout.extend(own) - reference.extended
        z = reference.matrix[:, :, 0] + reference.motion[:, :, 0] @ offset
        z += np.einsum("qnc,nc->qn", reference.matrix[:, :, 1:], _by_unit_noise(target, rng))
        steps = [np.full(len(first), 0.8) for first in target.sample.tree.first_leaves]
        steps += [np.full(1, 0.5) for _ in target.blocks]
        states.append(ChainState(own, z, strengths, theta, steps, dict(rng.bit_generator.state)))
    return states


def _by_unit_noise(target: Target, rng: np.random.Generator) -> Array:
    levels = zip(target.sample.tree.units, target.prior.model.dimensions, strict=True)
    return np.hstack([rng.standard_normal((units[-1] + 1, size))[units] for units, size in levels])
