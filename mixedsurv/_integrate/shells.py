"""Draws on shells, for integrands that are far from normal in their first directions.

Each cluster turns the shared draws its own way, so that errors in direction cancel across clusters.
Errors in distance would add up instead, so distances follow a quadrature rule.
"""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from .._typing import Array

_ROUNDS = 4


def whitened(draws: Array) -> Array:
    """With exact second moments the Hessian is exact for a normal posterior."""
    values, axes = np.linalg.eigh(draws.T @ draws / len(draws))
    return draws @ (axes / np.sqrt(values) @ axes.T)


def shell_nodes(
    size: int, dimension: int, n_first: int, draw: Callable[[int, int], Array]
) -> tuple[Array, Array]:
    """Return (dimension, size) nodes and their log weights; `draw` takes a count and a shell."""
    least = 3 * dimension
    n_shells = int(np.clip(min(np.log2(size) - 4, size // (2 * least)), 1, 8)) if n_first else 1
    squares = np.full(1, float(n_first))
    weights = np.ones(1)
    if n_shells > 1:
        halves, weights = special.roots_genlaguerre(n_shells, n_first / 2 - 1)
        squares = 2 * halves
        weights = weights / weights.sum()
    least = min(least, size // (2 * n_shells))
    shares = np.cumsum(np.sqrt(weights)) / np.sqrt(weights).sum()
    counts = least + np.diff(np.round((size // 2 - n_shells * least) * shares), prepend=0).astype(
        int
    )
    shells = []
    for number, (count, square) in enumerate(zip(counts, squares, strict=True)):
        points = _evened(draw(int(count), number), n_first if n_shells > 1 else 0)
        points[:, :n_first] *= np.sqrt(square / max(n_first, 1))
        shells.append(points)
    half = np.vstack(shells).T
    return np.hstack([half, -half]), np.tile(np.repeat(np.log(weights / counts / 2), counts), 2)


def _evened(points: Array, n_first: int) -> Array:
    """Give the first directions one length, and the others evenly spread lengths."""
    rest = points[:, n_first:]
    ranks = np.argsort(np.argsort((rest**2).sum(axis=1)))
    lengths = stats.chi.ppf((ranks + 0.5) / len(points), max(rest.shape[1], 1))[:, None]
    for _ in range(_ROUNDS):
        for block, length in (
            (points[:, :n_first], np.sqrt(n_first)),
            (points[:, n_first:], lengths),
        ):
            if block.size:
                block *= length / np.linalg.norm(block, axis=1, keepdims=True)
        points = whitened(points)
    return points
