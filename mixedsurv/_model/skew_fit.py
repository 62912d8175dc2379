"""Fitting the log-gamma mixed model: from the normal fit, in either direction, to either limit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from .._data.messages import some
from .._inference.estimates import inverse_information
from .._integrate.log_gamma import angle_of, kappa_of
from .._likelihood.log_gamma import LogGammaLikelihood, SubjectSums
from .._optimize.constraint import Held
from .._optimize.driver import Driver, simplest_best
from .._optimize.newton import Objective, Optimum, Status
from .._optimize.reparameterize import Reparameterized
from .._storage import stored
from .._typing import Array
from .levels import Level, factor_layout, snap_levels
from .linear import LinearRows
from .model import Model

DIRECTIONS = {"negative": (1.0,), "positive": (-1.0,), "auto": (1.0, -1.0)}


@stored("skew_model")
@dataclass(frozen=True)
class SkewModel:
    """A model of Gaussian outcomes whose factor has the skewed effects last.

    Reversing the paper's order makes its upper triangular R a lower triangular factor. Effects
    are scaled but not mixed, since mixing would change which of them is skewed.
    """

    model: Model
    level: Level
    carrier: int

    @classmethod
    def of(
        cls, model: Model, rows: Mapping[str, LinearRows], skewed: Sequence[str] | None
    ) -> "SkewModel":
        (level,) = model.levels
        if len(level.rows) < level.size * (level.size + 1) // 2:
            raise ValueError(
                "The log-gamma model correlates all random effects; write '|' for '||'."
            )
        if skewed is None:
            skewed = [
                next((e for e in level.effects if e.endswith(".Intercept")), level.effects[0])
            ]
        if not skewed or len(set(skewed) & set(level.effects)) < len(skewed):
            raise ValueError(
                f"skewed={skewed!r} must name distinct effects among {some(level.effects, 20)}."
            )
        last = [level.effects.index(name) for name in reversed(skewed)]
        order = [k for k in range(level.size) if k not in last] + last
        inverse = np.linalg.inv(level.basis)
        sizes = sum(
            ((own.z @ inverse / model.outcomes[name].predictor.unit) ** 2).mean(axis=0)
            for name, own in rows.items()
        )
        basis = np.diag(np.asarray(sizes) ** -0.5)[:, order]
        return cls(model, replace(level, basis=basis), level.size - len(skewed))

    @cached_property
    def order(self) -> Array:
        """The model's parameters in the likelihood's order; the level's keep their places."""
        outcomes = self.model.outcomes.values()
        fixed = [k for outcome in outcomes for k in outcome.predictor.parameters]
        return np.array(
            [*fixed, *(outcome.ancillary[0].place for outcome in outcomes), *self.level.parameters]
        )

    @property
    def diagonal(self) -> int:
        """The place of the skewed component's own scale."""
        return int(self.level.parameters[self.carrier])

    @property
    def names(self) -> list[tuple[str, str]]:
        return [*self.model.parameters.names, (self.level.name, "kappa")]

    def sums(
        self, rows: Mapping[str, LinearRows], weights: Array
    ) -> tuple[LogGammaLikelihood, float]:
        """Return the likelihood of standardised responses, and what turns it into the natural one."""
        change = np.linalg.solve(self.model.levels[0].basis, self.level.basis)
        parts, constant = [], 0.0
        for name, own in rows.items():
            unit = self.model.outcomes[name].predictor.unit
            parts.append(
                (own.x / unit, (own.response - own.offset) / unit, own.z @ change / unit, own.leaf)
            )
            constant -= np.log(unit) * weights[own.leaf].sum()
        return self.likelihood(SubjectSums.of(parts, weights)), float(constant)

    def likelihood(self, sums: SubjectSums) -> LogGammaLikelihood:
        return LogGammaLikelihood(sums, factor_layout([self.level]), self.carrier)

    def model_theta(self, theta: Array) -> Array:
        return theta[np.argsort(self.order)]

    def natural(self, theta: Array) -> Array:
        values = self.model.parameters.natural(self.model_theta(theta))
        values[self.level.parameters] = self.level.natural(theta)
        limits = {0.0: np.inf, np.pi / 2: 0.0}
        angle = abs(theta[-1].real)
        return np.r_[values, limits[angle] if angle in limits else kappa_of(theta[-1])]

    def start(self) -> Array:
        theta = np.r_[self.model.parameters.start[self.order], 0.0]
        natural = self.model.levels[0].natural(theta)
        theta[self.level.parameters] = self.level.standardized(natural)
        return theta

    def direction(self, theta: Array) -> float:
        """Return 1 if the skewed effect has a long left tail, -1 for a right one, 0 if it is normal."""
        return float(np.sign(np.sin(theta[-1]) * theta[self.diagonal]))

    def snap(self, theta: Array, information: Array, has_angle: bool) -> tuple[Array, Array]:
        # Re-triangularising would mix the skewed component with the others, so only zero entries.
        _, free = snap_levels([self.level], theta, information)
        free |= np.abs(theta) > 0.03
        theta = np.where(free, theta, 0.0)
        distance = abs(np.cos(theta[-1]))
        if has_angle and distance < 0.03 and distance**2 * abs(information[-1, -1]) < 1e-5:
            theta[-1], free[-1] = np.sign(np.sin(theta[-1])) * np.pi / 2, False
        return theta, free

    def boundary(self, theta: Array) -> list[str]:
        limits = {
            0.0: "inf, so the effects are normal",
            np.pi / 2: "0, so the skewed component is exponential",
        }
        own = (
            [f"{self.level.name}: kappa = {limits[abs(theta[-1])]}"]
            if abs(theta[-1]) in limits
            else []
        )
        return self.level.boundary(theta) + own


@dataclass(frozen=True)
class SkewSolution:
    """An optimum, the map from its coordinates to theta, and the covariance of theta."""

    optimum: Optimum
    expand: Callable[[Array], Array]
    covariance: Array

    @property
    def theta(self) -> Array:
        return self.expand(self.optimum.theta)


@dataclass(frozen=True)
class SkewFitter:
    spec: SkewModel
    likelihood: LogGammaLikelihood
    driver: Driver
    held: Held
    outer_product: bool = False

    def _run(
        self, stage: str, theta: Array, free: Array, expand: Callable[[Array], Array] | None = None
    ) -> Optimum:
        """Maximise; `expand` maps coordinates whose last is ``log kappa`` to theta."""

        def objective(outer_product: bool) -> Objective:
            own = partial(self.likelihood, outer_product=outer_product, shape=bool(free[-1]))
            return own if expand is None else Reparameterized(own, expand, [len(theta) - 1])

        def snap(x: Array, information: Array) -> tuple[Array, Array]:
            return self.spec.snap(x, information, has_angle=expand is None)

        hold = partial(
            self.held.constraint, lambda x: self.spec.natural(expand(x) if expand else x)
        )
        if self.outer_product:
            theta = self.driver.run(
                stage, objective(True), theta, free=free, most=100, hold=hold
            ).theta
        return self.driver.run_to_boundary(stage, objective(False), theta, snap, free, hold)

    def with_angle(self, theta: Array, angle: float) -> Optimum:
        """Maximise with the shape held; a positive angle is a negative skew."""
        start = self._inside(theta)
        start[-1] = angle
        return self._run("fixed kappa", start, np.arange(len(theta)) < len(theta) - 1)

    def _inside(self, theta: Array) -> Array:
        """Make the skewed component's scale positive, and leave any boundary."""
        start, level = theta.copy(), self.spec.level
        start[level.parameters[level.columns == self.spec.carrier]] *= np.copysign(
            1, theta[self.spec.diagonal]
        )
        diagonal = level.parameters[: level.size]
        start[diagonal] = np.where(start[diagonal] == 0, 0.05, start[diagonal])
        return start

    def solve(
        self, normal: Optimum, skew: str, kappa: float | None, scale: float | None
    ) -> SkewSolution:
        signs = DIRECTIONS[skew]
        if scale is not None and kappa != np.inf:
            solutions = [self._with_scale(normal.theta, sign, kappa, scale) for sign in signs]
            best = simplest_best(solution.optimum for solution in solutions)
            return next(solution for solution in solutions if solution.optimum is best)
        if kappa is not None:
            starts = [] if kappa == np.inf else [sign * angle_of(kappa) for sign in signs]
            candidates = [self.with_angle(normal.theta, angle) for angle in starts] or [normal]
        else:
            # A run that ends skewed the other way has passed the normal model, the constrained optimum.
            runs = [self._free_shape(normal.theta, sign) for sign in signs]
            candidates = [normal, *(o for o in runs if self.spec.direction(o.theta) in signs)]
        best = simplest_best(candidates)
        return SkewSolution(best, lambda theta: theta, inverse_information(best))

    def _free_shape(self, theta: Array, sign: float) -> Optimum:
        start = self._inside(theta)
        start[-1] = 0.5 * sign
        optimum = self._run("log-gamma model", start, np.ones(len(theta), bool))
        if optimum.status is Status.CONVERGED:
            return optimum
        return simplest_best(
            [
                optimum,
                self.with_angle(optimum.theta, self.spec.direction(optimum.theta) * np.pi / 2),
            ]
        )

    def _with_scale(
        self, theta: Array, sign: float, kappa: float | None, scale: float
    ) -> SkewSolution:
        """Fit in ``log kappa``, which then also sets the skewed component's variance."""
        place, unit = self.spec.diagonal, np.abs(self.spec.level.basis[:, self.spec.carrier]).max()

        def expand(x: Array) -> Array:
            full, shape = x.copy(), float(np.exp(x[-1].real))
            full[place] = scale * np.sqrt(special.polygamma(1, shape)) / unit
            full[-1] = sign * angle_of(shape)
            return full

        start = self._inside(theta)
        variance = (start[place] * unit / scale) ** 2
        start[-1] = np.log(kappa or (1 + np.sqrt(1 + 4 * variance)) / (2 * variance))
        free = np.arange(len(theta)) != place
        free[-1], start[place] = kappa is None, 1.0
        optimum = self._run("fixed scale", start, free, expand)
        jacobian = Reparameterized(self.likelihood, expand, []).jacobian(optimum.theta)
        return SkewSolution(optimum, expand, jacobian @ inverse_information(optimum) @ jacobian.T)
