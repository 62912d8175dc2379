"""Estimating the variance parameters of a frailty model, by REML or by Laplace's likelihood."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._integrate.adaptation import NoMode
from .._likelihood.frailty import Curvature, Factorization, FrailtyData, Prior
from .._likelihood.partial import Partial
from .._likelihood.penalized import Mode, find_mode
from .._optimize.constraint import Constraint, Held
from .._optimize.differences import by_differences
from .._optimize.driver import Driver
from .._optimize.newton import Evaluation, Optimum, Status
from .._storage import stored
from .._typing import Array
from .levels import Level, factor_layout, snap_levels
from .model import Model

_STEP = 1e-3
_SD, _ANGLE = -2, -1


@stored("frailty_model")
@dataclass(frozen=True)
class FrailtyModel:
    """A predictor and its row-level frailties.

    ``theta`` is the levels' factor entries, the frailties' standard deviation, and the arcsine of
    phi. The last two stay at 0 in a model without them.
    """

    model: Model
    subject: str | None
    correlation: str | None  # "ar1", "independent", or None for no row-level frailties

    @property
    def n_fixed(self) -> int:
        return len(self.model.outcomes["survival"].predictor.parameters) - 1  # less the intercept

    @property
    def levels(self) -> list[Level]:
        return [
            replace(level, parameters=level.parameters - self.n_fixed - 1)
            for level in self.model.levels
        ]

    @property
    def start(self) -> Array:
        own = {"ar1": [0.7, 0.5], "independent": [0.5, 0.0], None: [0.0, 0.0]}[self.correlation]
        return np.r_[self.model.parameters.start[self.n_fixed + 1 :], own]

    @property
    def free(self) -> Array:
        own = [self.correlation is not None, self.correlation == "ar1"]
        return np.r_[np.ones(len(self.start) - 2, bool), own]

    @property
    def _own_terms(self) -> dict[str, str]:
        terms = {"variance": "log", "theta": "log", "phi": "correlation"}
        return dict(list(terms.items())[: {"ar1": 3, "independent": 1, None: 0}[self.correlation]])

    @property
    def _intercepts(self) -> Array:
        return np.array([term == "sd(Intercept)" for _, term in self.model.parameters.names])

    @property
    def names(self) -> list[tuple[str, str]]:
        names = zip(self.model.parameters.names, self._intercepts, strict=True)
        shared = [(part, "variance" if own else term) for (part, term), own in names][1:]
        return shared + [(str(self.subject), term) for term in self._own_terms]

    @property
    def scales(self) -> list[str]:
        return self.model.parameters.scales[1:] + list(self._own_terms.values())

    def prior(self, theta: Array) -> Prior:
        return Prior(
            factor_layout(self.levels).factor(theta), theta[_SD] ** 2, np.sin(theta[_ANGLE])
        )

    def natural(self, full: Array) -> Array:
        """Map the coefficients followed by ``theta`` to what `summary` shows."""
        values = self.model.natural(np.r_[0.0, full[:_SD]])
        values[self._intercepts] **= 2
        variance, phi = full[_SD] ** 2, np.sin(full[_ANGLE])
        own = [variance, variance * (1 - phi**2), phi if full[_SD].real else np.nan]
        return np.r_[values[1:], own[: len(self._own_terms)]]

    def variances(self, theta: Array) -> Array:
        """Like `natural`, with the coefficients at 0."""
        return self.natural(np.r_[np.zeros(self.n_fixed), theta])

    def snap(self, theta: Array, information: Array) -> tuple[Array, Array]:
        theta, free = snap_levels(self.levels, theta, information)
        for k, distance in ((_ANGLE, np.cos(theta[_ANGLE])), (_SD, theta[_SD])):
            if abs(distance) < 0.03 and distance**2 * abs(information[k, k]) < 1e-5:
                theta[k], free[k:] = (
                    (np.sign(np.sin(theta[k])) * np.pi / 2 if k == _ANGLE else 0.0),
                    False,
                )
        return theta, free & self.free

    def boundary(self, theta: Array) -> list[str]:
        found = [
            t.replace("sd(Intercept)", "variance")
            for level in self.levels
            for t in level.boundary(theta)
        ]
        if self.correlation and theta[_SD] == 0:
            found.append(f"{self.subject}: variance = 0")
        elif abs(theta[_ANGLE]) == np.pi / 2:
            kind = "1, so the frailty is shared" if theta[_ANGLE] > 0 else "-1"
            found.append(f"{self.subject}: phi = {kind}")
        return found


def plain_cox(data: FrailtyData, driver: Driver) -> Optimum:
    """Fit the coefficients without random effects."""

    def objective(beta: Array) -> Evaluation:
        own, weighted = (
            Partial(data.sets, data.offset + data.x @ beta),
            data.x.T * data.sets.weights,
        )
        return Evaluation(
            own.value, weighted @ own.gradient, weighted @ own.information_times(data.x)
        )

    return driver.run("no frailty", objective, np.zeros(data.x.shape[1]))


class FrailtyFitter:
    """Each search for a mode starts from the last one."""

    def __init__(
        self, spec: FrailtyModel, curvature: Curvature, driver: Driver, held: Held
    ) -> None:
        self.spec, self.curvature, self.driver = spec, curvature, driver
        self.hold = partial(held.constraint, spec.variances)

    def mode(self, theta: Array, tol: float = 1e-9) -> Mode:
        mode = find_mode(self.curvature, self.spec.prior(theta), tol)
        self.curvature = mode.factorization.curvature
        return mode

    def maximum_likelihood(self, start: Array) -> Optimum:
        def value(theta: Array) -> float:
            try:
                return self.mode(theta, 1e-10).integrated
            except (NoMode, np.linalg.LinAlgError):
                return -np.inf

        def objective(theta: Array) -> Evaluation:
            return by_differences(value, theta, self.spec.free, 2 * _STEP)

        return self.driver.run_to_boundary(
            "variances", objective, start, self.spec.snap, self.spec.free, self.hold
        )

    def restricted(self, start: Array) -> Optimum:
        optimum = self._fixed_point(start, self.spec.free)
        while True:
            theta, free = self.spec.snap(optimum.theta, optimum.information)
            if (free | ~optimum.free).all():
                return optimum
            optimum = self._fixed_point(theta, free & optimum.free)

    def _equations(self, theta: Array, free: Array, constraint: Constraint | None) -> Array:
        """Evaluate the paper's estimating equations: the working model's score at its own prior."""
        expand = constraint.expand if constraint else np.asarray
        mode = self.mode(expand(theta), 1e-8)

        def criterion(x: Array) -> float:
            return mode.restricted_around(self.spec.prior(expand(x)))

        shifts = _STEP * np.eye(len(theta))[free]
        return np.array([criterion(theta + h) - criterion(theta - h) for h in shifts]) / (2 * _STEP)

    def _fixed_point(self, theta: Array, free: Array) -> Optimum:
        """Solve the equations by Newton's method.

        They are no gradient, so there is no value to search along. Instead steps are kept short,
        and turned away from roots that the paper's iteration would leave.
        """
        driver, n_flat, radius, longest = self.driver, 0, 0.3, np.inf
        given, free, constraint = free, free.copy(), self.hold(theta, free)
        if constraint is not None:
            theta, free[constraint.pivots] = constraint.start, False
        step, information = np.zeros(len(theta)), np.diag(1e12 * (given & ~free))
        while True:
            score = self._equations(theta, free, constraint)
            if (
                longest > 0.01 or driver.n_iter % 5 == 0
            ):  # near the root the Jacobian hardly changes
                moved = [
                    self._equations(theta + h, free, constraint)
                    for h in _STEP * np.eye(len(theta))[free]
                ]
                jacobian = (score - np.reshape(moved, (len(score), len(score)))).T / _STEP
                rates, axes = np.linalg.eig(jacobian)
                jacobian = (
                    axes * (np.abs(rates.real) + 1e-8 + 1j * rates.imag) @ np.linalg.pinv(axes)
                ).real
                information[np.ix_(free, free)] = (jacobian + jacobian.T) / 2
            last, step = step, np.zeros(len(theta))
            step[free] = np.linalg.lstsq(jacobian, score)[0]
            longest, flat = np.abs(step).max(), abs(step[free] @ score) < driver.tol
            n_flat += bool(flat)
            if flat and longest < 1e-3:
                status, theta = Status.CONVERGED, theta + step
            elif n_flat > 6 or driver.n_iter >= driver.max_iter:
                status = Status.FLAT if n_flat > 6 else Status.MAX_ITER
            else:
                radius = radius / 2 if step @ last < 0 else min(1.2 * radius, 0.5)
                theta = theta + step * min(1.0, radius / longest)
                driver.n_iter += 1
                driver.show("variances", self.curvature.partial.value)
                continue
            theta = constraint.expand(theta) if constraint else theta
            return Optimum(
                theta, np.nan, information, status, driver.n_iter, step, given, constraint
            )

    def restricted_information(self, mode: Mode, optimum: Optimum) -> Array:
        """Return the paper's ``tr(P dV P dV) / 2``, from the log determinant's second differences.

        They equal it for a covariance that is linear in the parameters. So the levels move along
        straight lines, and what the bend in phi adds is taken off.
        """
        theta, centre = optimum.theta, self.spec.prior(optimum.theta)

        def log_det(x: Array) -> float:
            factor = np.zeros_like(centre.factor)
            change = self.spec.prior(x).factor - centre.factor
            start = 0
            for level in self.spec.levels:
                own = slice(start, start := start + level.size)
                half = centre.factor[own, own] @ (centre.factor[own, own] / 2 + change[own, own]).T
                values, axes = np.linalg.eigh(half + half.T)
                factor[own, own] = axes * np.sqrt(np.maximum(values, 0))
            prior = Prior(factor, theta[_SD] * (2 * x[_SD] - theta[_SD]), np.sin(x[_ANGLE]))
            other = Factorization(mode.factorization.curvature, prior)
            return (other.log_det + other.log_det_beta) / 2

        near = np.abs(theta[:_ANGLE][optimum.free[:_ANGLE] & (theta[:_ANGLE] != 0)]).min(
            initial=1.0
        )
        found = by_differences(log_det, theta, optimum.free, float(np.clip(near / 10, 1e-4, _STEP)))
        information = found.information
        if optimum.free[_ANGLE]:
            spread = mode.factorization.spread()
            down, middle, up = (
                spread.correlation_trace(np.sin(theta[_ANGLE] + h)) for h in (-_STEP, 0, _STEP)
            )
            information[_ANGLE, _ANGLE] += centre.variance * (up - 2 * middle + down) / _STEP**2 / 2
            information[[_SD, _ANGLE], [_ANGLE, _SD]] += 2 * found.score[_ANGLE] / theta[_SD]
        return optimum.constraint.project(information, theta) if optimum.constraint else information
