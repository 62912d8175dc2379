"""Cluster-robust covariances."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.frame import Frame
from .._data.hierarchy import Hierarchy
from .._data.messages import some
from .._typing import Array


def robust_columns(robust: Any) -> list[str]:
    """Check the argument, and return the column that it names, if any."""
    if not isinstance(robust, bool | np.bool_ | str):
        raise ValueError(f"robust must be True, False or the name of a column, not {robust!r}.")
    return [robust] if isinstance(robust, str) else []


@dataclass(frozen=True)
class Sandwich:
    """The independent group of each top-level cluster."""

    groups: Array
    label: str

    @classmethod
    def of(cls, robust: Any, frame: Frame, hierarchy: Hierarchy) -> "Sandwich | None":
        if not robust:
            return None
        groups, label = np.arange(hierarchy.tree.n_clusters), next(iter(hierarchy.labels), "row")
        for name in robust_columns(robust):
            codes, cluster = (
                frame.labels(name).codes[hierarchy.rows],
                hierarchy.tree.units[0][hierarchy.leaf],
            )
            groups[cluster] = codes
            if (bad := (groups[cluster] != codes) | (codes < 0)).any():
                raise ValueError(
                    f"robust={name!r} is missing or splits a {label} in rows {some(hierarchy.rows[bad])}. It "
                    "must group whole top-level clusters."
                )
            groups, label = np.unique(groups, return_inverse=True)[1], name
        if groups.max() == 0:
            raise ValueError(
                f"Robust errors need at least two groups of {label}. Use robust=False."
            )
        return cls(groups, label)

    @property
    def facts(self) -> dict[str, str]:
        return {"Standard errors": f"robust, over {self.groups.max() + 1} groups of {self.label}"}

    def covariance(self, influence: Array) -> Array:
        """Sum the (p, clusters) weighted influences within groups, with the usual small-sample factor."""
        n = int(self.groups.max()) + 1
        sums = np.array([np.bincount(self.groups, row) for row in influence]).reshape(-1, n)
        return sums @ sums.T * n / (n - 1)
