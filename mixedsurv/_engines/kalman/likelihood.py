"""The (restricted) likelihood of a linear mixed model with a process, profiled.

The fixed effects and an overall scale are maximised out. What remains is the entries of the
effects' factor relative to that scale, then the process's angle and ``log alpha``.
"""

from dataclasses import dataclass

import numpy as np

from ..._algebra.cross_products import CrossProducts, Woodbury, compress, traces
from ..._algebra.factor import FactorLayout
from ..._algebra.leaf_design import LeafDesign, rows_of
from ..._algebra.tree import Tree
from ..._families.process import Process
from ..._optimize.newton import Evaluation
from ..._typing import Array
from .filter import Filter

_BLOCK_ROWS = 20_000


@dataclass(frozen=True)
class Profile:
    """An evaluation, and what was maximised out."""

    evaluation: Evaluation
    beta: Array
    beta_covariance: Array
    log_scale: float
    log_scale_slope: Array
    log_scale_bend: Array
    dof: float

    def with_scale(self, log_scale: float) -> Evaluation:
        """Evaluate in the log scale followed by theta, at a scale that need not be the best."""
        gap, slopes = log_scale - self.log_scale, np.r_[1.0, -self.log_scale_slope]
        ratio, own = np.exp(-2 * gap), self.evaluation
        pull = self.dof * (ratio - 1)
        information = np.pad(own.information + pull * self.log_scale_bend, (1, 0))
        information += 2 * self.dof * ratio * np.outer(slopes, slopes)
        return Evaluation(
            own.value - self.dof * gap - pull / 2,
            np.r_[0.0, own.score] + pull * slopes,
            information,
        )


class ProfiledLikelihood:
    """Rows are sorted by leaf and time; `n_free` counts the process parameters to differentiate."""

    def __init__(
        self,
        x: Array,
        z: Array,
        y: Array,
        time: Array,
        leaf: Array,
        weights: Array,
        layout: FactorLayout,
        reml: bool,
    ) -> None:
        n, p = len(weights), x.shape[1]
        self.basis, coordinates = compress(np.column_stack([x, y, z]), leaf, n)
        self.xy, self.z = coordinates[:, :, : p + 1].copy(), coordinates[:, :, p + 1 :].copy()
        self.time, self.leaf, self.weights, self.layout, self.reml = (
            time,
            leaf,
            weights,
            layout,
            reml,
        )
        counts = np.bincount(leaf, minlength=n)
        self.dof = float(weights @ counts) - reml * p
        self.blocks = [rows_of(leaf, *leaves) for leaves in Tree.flat(n).cut(counts, _BLOCK_ROWS)]
        plain = LeafDesign(self.basis, leaf, n).sums(self.basis).transpose(1, 0, 2)
        self._plain = CrossProducts.constant(plain.copy(), np.zeros(n))

    def _cross_products(self, process: Process, linear: bool) -> CrossProducts:
        if process.angle == 0 and process.n_free == 0:
            return self._plain
        blocks = []
        for rows in self.blocks:
            kalman = Filter(process, self.time[rows], self.leaf[rows] - self.leaf[rows.start])
            columns = self.basis[rows].T.copy()
            cross = kalman.cross_products(columns)
            blocks.append(kalman.linearized(columns, cross) if linear else cross)
        return CrossProducts.join(blocks)

    def woodbury(self, theta: Array, n_free: int = 0, linear: bool = False) -> Woodbury:
        cross = self._cross_products(Process(theta[-2], theta[-1], n_free), linear)
        return Woodbury(cross, self.z, self.layout, self.layout.factor(theta))

    def _total(self, s: Array) -> Array:
        """Sum ``[X y]' V^-1 [X y]`` over subjects, for (..., n, u, u) matrices S."""
        width = self.xy.shape[2]
        weighted = (self.weights[:, None, None] * self.xy).reshape(-1, width)
        return weighted.T @ (s @ self.xy).reshape(*s.shape[:-3], len(weighted), width)

    def __call__(self, theta: Array, n_free: int, algorithm: str = "nr") -> Evaluation:
        try:
            return self.profile(theta, n_free, algorithm).evaluation
        except np.linalg.LinAlgError:
            return Evaluation.impossible(len(theta))

    def profile(self, theta: Array, n_free: int, algorithm: str = "nr") -> Profile:
        """Evaluate with the observed ("nr"), expected ("fs") or average ("ai") information."""
        linear, dof, weights = algorithm != "nr", self.dof, self.weights
        parts = self.woodbury(theta, n_free, linear)
        parts.differentiate()
        total, slopes = self._total(parts.s), self._total(parts.s_first)
        root = np.linalg.cholesky(total[:-1, :-1])
        inverse = np.zeros_like(total)
        inverse[:-1, :-1] = np.linalg.inv(total[:-1, :-1])
        residual = np.eye(len(total))[-1] - inverse @ total[:, -1]
        rss, pulls = residual @ total @ residual, slopes @ residual
        rss_first = pulls @ residual / rss

        def second(outer: Array, log_det: float) -> Array:
            omega = weights[:, None, None] * (self.xy @ outer) @ self.xy.swapaxes(1, 2)
            return parts.second(omega, log_det * weights, linear)

        rss_second = (second(np.outer(residual, residual), 0) - 2 * pulls @ inverse @ pulls.T) / rss
        relative = self.reml * inverse @ slopes
        det = weights @ parts.log_det + 2 * self.reml * np.log(np.diag(root)).sum()
        det_first = parts.log_det_first @ weights + np.einsum("kpp->k", relative)
        det_second = second(self.reml * inverse, 1) - traces(relative, relative)
        if algorithm == "nr":
            information = det_second + dof * (rss_second - np.outer(rss_first, rss_first))
        elif algorithm == "fs":
            information = -det_second - np.outer(det_first, det_first) / dof
        else:
            information = dof * (rss_second / 2 - np.outer(rss_first, rss_first))
        held = (0, 2 - n_free)
        evaluation = Evaluation(
            -float(det + dof * (np.log(2 * np.pi * rss / dof) + 1)) / 2,
            np.pad(-(det_first + dof * rss_first) / 2, held),
            np.pad(information / 2, held),
        )
        covariance = rss / dof * inverse[:-1, :-1]
        log_scale = float(np.log(rss / dof) / 2)
        slope, bend = (
            np.pad(v / 2, held) for v in (rss_first, rss_second - np.outer(rss_first, rss_first))
        )
        return Profile(evaluation, -residual[:-1], covariance, log_scale, slope, bend, dof)

    def subject_scores(self, theta: Array, n_free: int, beta: Array, log_scale: float) -> Array:
        """Return each subject's weighted score in the fixed effects, the log scale and theta."""
        parts, precision = self.woodbury(theta, n_free), np.exp(-2 * log_scale)
        parts.differentiate()
        x, residual = self.xy[:, :, :-1], self.xy @ np.r_[-beta, 1.0]
        omega = precision * residual[:, :, None] * residual[:, None, :]
        if self.reml:
            omega += x @ np.linalg.inv(self._total(parts.s)[:-1, :-1]) @ x.swapaxes(1, 2)
        by_beta = precision * np.einsum("nup,nuv,nv->pn", x, parts.s, residual, optimize=True)
        by_scale = np.einsum("nuv,nuv->n", omega, parts.s) - np.bincount(self.leaf)
        by_theta = -(parts.log_det_first + np.einsum("nuv,knuv->kn", omega, parts.s_first)) / 2
        return self.weights * np.vstack(
            [by_beta, by_scale, by_theta, np.zeros((2 - n_free, len(x)))]
        )

    def at(self, theta: Array, beta: Array, log_scale: float) -> float:
        """Return the ordinary log-likelihood, with nothing maximised out."""
        parts, residual = self.woodbury(theta), np.r_[-beta, 1.0]
        rss = residual @ self._total(parts.s) @ residual * np.exp(-2 * log_scale)
        n_rows = self.dof + self.reml * len(beta)
        return (
            -float(
                self.weights @ parts.log_det + rss + n_rows * (np.log(2 * np.pi) + 2 * log_scale)
            )
            / 2
        )
