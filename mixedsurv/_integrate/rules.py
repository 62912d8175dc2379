"""Nodes and weights for expectations under a standard normal distribution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import prod

import numpy as np
from scipy import special, stats

from .._algebra.normal import covariance_root
from .._storage import stored
from .._typing import Array
from .shells import shell_nodes, whitened

QUADRATURE = ("aghq", "ghq", "laplace")
SAMPLING = ("sobol", "halton", "mc")
REDUCED = "reduced"
REDUCED_DRAWS = "reduced draws"
_COARSE_POINTS = 5  # with 3, standard errors can be off by a sixth


@stored("rule")
@dataclass(frozen=True)
class Rule:
    """The rule of one level: `n_points` per dimension, or in all for the sampling methods.

    Besides the public methods there is "axes": two nodes on each axis, exact to degree three.
    It integrates a normal posterior exactly and is the cheap rule of the first iterations.

    The reduced methods cover only the directions that are not normal, of which measurements see the
    first `n_measured`: with draws, or with `counts` of Gauss-Hermite nodes along each. The
    `n_points` of such a grid are those of the coarse rule in `parts`.
    """

    method: str
    n_points: int
    dimension: int
    seed: int = 0
    n_measured: int = 0
    counts: tuple[int, ...] = ()

    @classmethod
    def reduced(cls, n_measured: int, counts: Sequence[int]) -> "Rule":
        return cls(REDUCED, _COARSE_POINTS, len(counts), 0, n_measured, tuple(counts))

    @property
    def is_reduced(self) -> bool:
        return self.method in (REDUCED, REDUCED_DRAWS)

    @property
    def samples(self) -> bool:
        return self.method in (*SAMPLING, REDUCED_DRAWS)

    def for_directions(self, n_measured: int, dimension: int) -> "Rule":
        """Adapt a reduced rule to data that see other directions than those that it was made for."""
        if dimension == 0:
            return Rule.reduced(0, ())
        if self.samples:
            return replace(self, n_measured=n_measured, dimension=dimension)
        measured = [*self.counts[: self.n_measured], *[7] * n_measured][:n_measured]
        others = [*self.counts[self.n_measured :], *[3] * dimension][: dimension - n_measured]
        counts = (*measured, *others)
        return replace(self, n_measured=n_measured, dimension=dimension, counts=counts)

    def for_hessian(self) -> "Rule":
        """Return a rule that is good enough for second derivatives."""
        if self.method == REDUCED:
            return self
        return replace(self, n_points=min(self.n_points, 1024 if self.samples else 5))

    def parts(self) -> list[tuple[int, "Rule"]]:
        """Return signed rules whose results add up to nearly this one's, with far fewer nodes.

        Only the directions of measurements need many nodes, and what the others add to them is
        smooth. So that addition is found on a coarse rule, as in Smolyak's sparse grids.
        """
        if self.method != REDUCED:
            return [(1, self)]
        measured = self.counts[: self.n_measured]
        others = self.counts[self.n_measured :]
        coarse = tuple(min(count, self.n_points) for count in measured)
        ones = (1,) * len(others)
        signed = [(1, measured + ones), (1, coarse + others), (-1, coarse + ones)]
        if sum(prod(counts) for _, counts in signed) >= prod(self.counts):
            return [(1, self)]
        return [(sign, replace(self, counts=counts)) for sign, counts in signed]

    @property
    def work(self) -> int:
        """The nodes at which an integrand is evaluated."""
        return sum(rule.size for _, rule in self.parts())

    @property
    def adaptive(self) -> bool:
        return self.method != "ghq"

    @property
    def size(self) -> int:
        if self.method == REDUCED:
            _, log_weights = _rounded_grid(self.counts[: self.n_measured])
            return len(log_weights) * prod(self.counts[self.n_measured :])
        if self.samples:
            return self.n_points + self.n_points % 2
        return (
            max(2 * self.dimension, 1) if self.method == "axes" else self.n_points**self.dimension
        )

    def describe(self) -> str:
        if self.is_reduced and self.dimension == 0:
            return "exact"
        if self.is_reduced:
            nodes = (
                f"{self.size} draws"
                if self.samples
                else f"{' x '.join(map(str, self.counts))} nodes"
            )
            return f"exact but for {self.dimension} direction(s), {nodes}"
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


@lru_cache(maxsize=128)
def nodes_and_weights(rule: Rule) -> tuple[Array, Array]:
    """Return (dimension, k) nodes and the logs of their weights, which sum to one."""
    q = rule.dimension
    if q == 0:
        return np.zeros((0, 1)), np.zeros(1)
    if rule.method == REDUCED:
        others = [_hermite(count) for count in rule.counts[rule.n_measured :]]
        return _product([_rounded_grid(rule.counts[: rule.n_measured]), *others])
    if rule.method in QUADRATURE:
        return _product([_hermite(rule.n_points)] * q)
    if rule.method == REDUCED_DRAWS:

        def draw(n: int, shell: int) -> Array:
            return _draws(Rule("sobol", 2 * n, q, 100 * rule.seed + shell))

        return shell_nodes(rule.size, q, rule.n_measured, draw)
    half = np.sqrt(q) * np.eye(q) if rule.method == "axes" else _draws(rule).T
    return np.hstack([half, -half]), np.full(rule.size, -np.log(rule.size))


def _hermite(count: int) -> tuple[Array, Array]:
    line, weights = special.roots_hermitenorm(count)
    return line[None], np.log(weights / weights.sum())


def _product(rules: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    log_weights = product_points([weights[None] for _, weights in rules]).sum(axis=0)
    return product_points([points for points, _ in rules]), log_weights


@lru_cache(maxsize=128)
def _rounded_grid(counts: tuple[int, ...]) -> tuple[Array, Array]:
    """Return a product rule without its far corners. The radius grows with the rule."""
    if not counts:
        return np.zeros((0, 1)), np.zeros(1)
    points, log_weights = _product([_hermite(count) for count in counts])
    is_near = (points**2).sum(axis=0) <= 16 + 2 * len(counts) + max(counts)
    return points[:, is_near], log_weights[is_near]


def _draws(rule: Rule) -> Array:
    """Draw half of the nodes; the other half is their mirror image."""
    n = rule.size // 2
    q = rule.dimension
    rng = np.random.default_rng(rule.seed)
    if rule.method == "mc":
        draws = rng.standard_normal((n, q))
    else:
        if rule.method != "halton":
            uniform = stats.qmc.Sobol(q, seed=rng).random_base2((n - 1).bit_length())[:n]
        else:
            uniform = stats.qmc.Halton(q, seed=rng).random(n)
        draws = special.ndtri(np.clip(uniform, 1e-12, 1 - 1e-12))
    return whitened(draws)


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
