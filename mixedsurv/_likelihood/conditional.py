"""The log density of leaves given their effects, and the chain rule from terms to parameters.

Effects are ``b = L z`` with ``z`` standardised and the entries of ``L`` free parameters, so a
variance of 0 or a correlation of 1 is an ordinary point. Terms may read either: effects
``0 .. q-1`` are ``b`` and ``q .. 2q-1`` are ``z``. A leaf's nodes are ``z = placement @ basis``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array
from .expression import Monomials
from .term import ORIGIN, Nodes, Term


@dataclass(frozen=True)
class FactorLayout:
    """Which parameter sits at which entry of the (q, q) factor ``L``."""

    size: int
    rows: Array
    columns: Array
    parameters: Array

    def factor(self, theta: Array) -> Array:
        factor = np.zeros((self.size, self.size), theta.dtype)
        factor[self.rows, self.columns] = theta[self.parameters]
        return factor


class TermCoefficients:
    """A term's fixed coefficients, and the multipliers of its effects, at one parameter vector."""

    def __init__(self, term: Term, theta: Array, n_effects: int) -> None:
        self.fixed_products = Monomials([key.parameters for key in term.fixed_keys])
        self.random_products = Monomials([key.parameters for key in term.random_keys])
        self.effects = np.array([key.effect for key in term.random_keys], dtype=int)
        self.theta = theta
        self.fixed = self.fixed_products.value(theta)
        self.loadings = np.zeros((len(self.effects), 2 * n_effects))
        self.loadings[np.arange(len(self.effects)), self.effects] = self.random_products.value(
            theta
        )

    @cached_property
    def fixed_jacobian(self) -> Array:
        return self.fixed_products.jacobian(self.theta)

    @cached_property
    def random_jacobian(self) -> Array:
        return self.random_products.jacobian(self.theta)


class Coefficients:
    """Everything that depends on the parameters but not on the data."""

    def __init__(self, terms: Sequence[Term], layout: FactorLayout, theta: Array) -> None:
        self.theta, self.layout = theta, layout
        self.by_term = [TermCoefficients(term, theta, layout.size) for term in terms]
        self.factor = np.vstack([layout.factor(theta), np.eye(layout.size)])


def _apply(matrix: Array, stack: Array) -> Array:
    """Multiply along the first axis of `stack`."""
    flat = stack.reshape(len(stack), int(np.prod(stack.shape[1:])))
    return np.dot(matrix, flat).reshape(len(matrix), *stack.shape[1:])


class Conditional:
    """All terms of a block of leaves at the nodes; `placement` is (q, n, c)."""

    def __init__(
        self,
        terms: Sequence[Term],
        coefficients: Coefficients,
        placement: Array,
        nodes: Nodes,
        order: int,
    ) -> None:
        self.coefficients, self.nodes = coefficients, nodes
        self.effects = _apply(coefficients.factor, placement)  # (2q, n, c)
        self.parts = [
            (own, term.at(own.fixed, _apply(own.loadings, self.effects), nodes, order))
            for term, own in zip(terms, coefficients.by_term, strict=True)
        ]
        self.value = np.zeros((placement.shape[1], nodes.size))
        for _, part in self.parts:
            self.value += part.value

    @classmethod
    def at_point(
        cls, terms: Sequence[Term], coefficients: Coefficients, point: Array, order: int
    ) -> "Conditional":
        """Evaluate at one (n, q) value of the standardised effects."""
        return cls(terms, coefficients, point.T[:, :, None], ORIGIN, order)

    @cached_property
    def _by_effect(self) -> Array:
        loadings = np.vstack([own.loadings for own, _ in self.parts])
        return _apply(loadings.T, np.concatenate([part.random_gradient for _, part in self.parts]))

    @cached_property
    def gradient(self) -> Array:
        """Derivative in the standardised effects, (q, n, k)."""
        return _apply(self.coefficients.factor.T, self._by_effect)

    def precision(self) -> Array:
        """Return minus the Hessian in the standardised effects at a single node, (n, q, q)."""
        n, q = len(self.value), self.coefficients.layout.size
        total, ones = np.zeros((n, q * q)), np.ones((n, 1))
        for own, part in self.parts:
            if len(own.effects):
                rows = own.loadings @ self.coefficients.factor
                pairs = (rows[:, None, :, None] * rows[None, :, None, :]).reshape(-1, q * q)
                total -= part.random_curvature(ones).reshape(n, -1) @ pairs
        return total.reshape(n, q, q)

    def score(self, motion: Array | None = None) -> Array:
        """Return the derivative in the parameters, (p, n, k).

        `motion`, (q, n, c, p), is the derivative of the placement; without it ``z`` stays put.
        """
        layout = self.coefficients.layout
        effects = self.nodes.evaluate(self.effects)
        jacobians = [own.fixed_jacobian for own, _ in self.parts]
        gradients = [part.fixed_gradient for _, part in self.parts]
        for own, part in self.parts:
            if own.random_products.degree:
                jacobians.append(own.random_jacobian)
                gradients.append(part.random_gradient * effects[own.effects])
        score = _apply(np.vstack(jacobians).T, np.concatenate(gradients))
        for row, column, k in zip(layout.rows, layout.columns, layout.parameters, strict=True):
            score[k] += self._by_effect[row] * effects[layout.size + column]
        if motion is not None:
            q, n, c, p = motion.shape
            pulls = self.gradient.transpose(1, 0, 2)[:, :, None, :] * self.nodes.basis
            by_leaf = motion.transpose(1, 3, 0, 2).reshape(n, p, q * c)
            score += (by_leaf @ pulls.reshape(n, q * c, -1)).transpose(1, 0, 2)
        return score

    def hessian(self, weights: Array, motion: Array | None = None) -> Array:
        """Sum the second derivative in the parameters over leaves and nodes, (p, p)."""
        layout, theta = self.coefficients.layout, self.coefficients.theta
        q, p = layout.size, len(theta)
        _, n, c = self.effects.shape
        factor = self.coefficients.factor
        moved = np.zeros((2 * q, n, c, p)) if motion is None else _apply(factor, motion)
        moved[layout.rows, :, :, layout.parameters] += self.effects[q + layout.columns]

        half = np.zeros((p, p))  # the Hessian is half + half.T
        for own, part in self.parts:
            fixed, mixed = part.fixed_curvature(weights)
            slopes = np.tensordot(part.fixed_gradient, weights)
            half += own.fixed_jacobian.T @ fixed @ own.fixed_jacobian / 2
            half += own.fixed_products.hessian(theta, slopes) / 2
            r = len(own.effects)
            if r == 0:
                continue
            jacobian = _apply(own.loadings, moved)
            if own.random_products.degree:
                effects = self.effects[own.effects]
                jacobian += effects[..., None] * own.random_jacobian[:, None, None, :]
                pulls = self.nodes.project(weights * part.random_gradient)
                half += own.random_products.hessian(theta, (pulls * effects).sum(axis=(1, 2))) / 2
                half += own.random_jacobian.T @ np.einsum("rnc,rncp->rp", pulls, moved[own.effects])
            by_leaf = jacobian.transpose(1, 0, 2, 3).reshape(n, r * c, p)
            flat = by_leaf.reshape(-1, p)
            curved = part.random_curvature(weights).reshape(n, r * c, r * c) @ by_leaf
            half += flat.T @ curved.reshape(-1, p) / 2
            half += own.fixed_jacobian.T @ (mixed.reshape(len(mixed), n * r * c) @ flat)
        if motion is not None:
            pulls = self.nodes.project(weights * self._by_effect[:q]).reshape(q, n * c)
            products = pulls @ motion.reshape(q, n * c, p)  # (column of L, row of L, p)
            half[layout.parameters] += products[layout.columns, layout.rows]
        return half + half.T
