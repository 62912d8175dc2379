"""Orthonormal design columns, so that units and origins do not matter to the optimiser."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from .._messages import some
from .._typing import Array

_COLLINEAR = 1e-9


def whitening(design: Array, names: Sequence[str], owner: str) -> Array:
    """Return the upper triangular T for which ``design @ T`` has orthogonal columns of rms 1."""
    n, p = design.shape
    if p == 0:
        return np.zeros((0, 0))
    if n < p:
        raise ValueError(f"{owner} has {p} columns but only {n} rows. Use fewer terms.")
    size = np.sqrt(np.einsum("ij,ij->j", design, design))
    size[size == 0] = 1.0
    triangle = np.asarray(np.linalg.qr(design / size, mode="r"))
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)
    if len(dependent):
        k = dependent[0]
        advice = ""
        if np.ptp(design[:, k]) <= _COLLINEAR * np.abs(design[0, k]):
            problem = f"is constant ({design[0, k]:.6g})"
        else:
            shares = np.abs(linalg.solve_triangular(triangle[:k, :k], triangle[:k, k]))
            partners = np.flatnonzero(shares > 1e-6 * shares.max())
            problem = f"is collinear with {some(np.array(names)[partners])}"
            if _is_one_hot(design[:, [*partners, k]]):
                advice = (
                    " These columns code every category of one variable: use "
                    'OneHotEncoder(drop="first") or pd.get_dummies(drop_first=True).'
                )
        raise ValueError(
            f"In {owner}, the column {names[k]!r} {problem}. Leave it out of the formula.{advice}"
        )
    triangle *= np.sign(np.diag(triangle))[:, None]
    return np.sqrt(n) * np.triu(np.linalg.inv(triangle)) / size[:, None]


def _is_one_hot(columns: Array) -> bool:
    """Whether, constants aside, each row has just one column at its high value; scaled ones too."""
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    is_high = columns == columns.max(axis=0)
    is_binary = (is_high | (columns == columns.min(axis=0))).all()
    return bool(is_binary and (is_high.sum(axis=1) == 1).all())


def spanning_weights(design: Array, transform: Array, columns: Array) -> Array | None:
    """Express `columns` by those of a whitened `design`, or return None if that is impossible."""
    weights = transform @ ((design @ transform).T @ columns) / len(design)
    exact = np.abs(design @ weights - columns).max(initial=0) <= 1e-7 * np.abs(columns).max()
    return weights if exact else None
