"""Nodes and weights for expectations under a standard normal distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special, stats

from .._algebra.normal import covariance_root
from .._storage import stored
from .._typing import Array

QUADRATURE = ("aghq", "ghq", "laplace")
SAMPLING = ("sobol", "halton", "mc")


@stored("rule")
@dataclass(frozen=True)
class Rule:
    """The rule of one level: `n_points` per dimension, or in all for the sampling methods.

    Besides the public methods there is "axes": two nodes on each axis, exact to degree three.
    It integrates a normal posterior exactly and is the cheap rule of the first iterations.
    """

    method: str
    n_points: int
    dimension: int
    seed: int = 0

    @property
    def adaptive(self) -> bool:
        return self.method != "ghq"

    @property
    def size(self) -> int:
        if self.method in SAMPLING:
            return self.n_points + self.n_points % 2
        return (
            max(2 * self.dimension, 1) if self.method == "axes" else self.n_points**self.dimension
        )

    def describe(self) -> str:
        if self.method in SAMPLING:
            return f"{self.method}, {self.size} draws"
        if self.method in ("axes", "laplace"):
            return "exact" if self.method == "axes" else "laplace"
        return f"{self.method}, {self.n_points} nodes per dimension"

    def rotations(self, n_units: int) -> Array | None:
        """Give each unit its own orientation of shared draws, so that their errors cancel."""
        if self.method not in SAMPLING:
            return None
        shape = (n_units, self.dimension, self.dimension)
        axes, triangle = np.linalg.qr(np.random.default_rng(self.seed).standard_normal(shape))
        return axes * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None, :]


@lru_cache(maxsize=32)
def nodes_and_weights(rule: Rule) -> tuple[Array, Array]:
    """Return (dimension, k) nodes and the logs of their weights, which sum to one."""
    q = rule.dimension
    if q == 0:
        return np.zeros((0, 1)), np.zeros(1)
    if rule.method in QUADRATURE:
        line, weights = special.roots_hermitenorm(rule.n_points)
        grid, log_weights = (
            np.indices((rule.n_points,) * q).reshape(q, -1),
            np.log(weights / weights.sum()),
        )
        return line[grid], log_weights[grid].sum(axis=0)
    half = np.sqrt(q) * np.eye(q) if rule.method == "axes" else _draws(rule).T
    return np.hstack([half, -half]), np.full(rule.size, -np.log(rule.size))


def _draws(rule: Rule) -> Array:
    """Draw half of the nodes; the other half is their mirror image."""
    n, q, rng = rule.size // 2, rule.dimension, np.random.default_rng(rule.seed)
    if rule.method == "mc":
        draws = rng.standard_normal((n, q))
    else:
        if rule.method == "sobol":
            uniform = stats.qmc.Sobol(q, seed=rng).random_base2((n - 1).bit_length())[:n]
        else:
            uniform = stats.qmc.Halton(q, seed=rng).random(n)
        draws = special.ndtri(np.clip(uniform, 1e-12, 1 - 1e-12))
    # With exact second moments the Hessian is exact for a normal posterior.
    values, axes = np.linalg.eigh(draws.T @ draws / n)
    return draws @ (axes / np.sqrt(values) @ axes.T)


def normal_draws(covariance: Array, n: int, rng: np.random.Generator) -> Array:
    """Return (n, p) evenly spread draws from a centred normal distribution."""
    if not np.isfinite(covariance).all():
        raise ValueError(
            "The fit has no standard errors, so there are no bands. See why in report()."
        )
    p = len(covariance)
    rule = Rule("sobol", max(n, 4 * p), p, int(rng.integers(2**30)))
    return (
        (covariance_root(covariance) @ nodes_and_weights(rule)[0]).T[:n] if p else np.zeros((n, 0))
    )


def product_points(by_level: Sequence[Array]) -> Array:
    """Return every combination of the levels' nodes, (q, k), the last level varying fastest."""
    grid = np.indices([points.shape[1] for points in by_level]).reshape(len(by_level), -1)
    return np.vstack([points[:, k] for points, k in zip(by_level, grid, strict=True)])
