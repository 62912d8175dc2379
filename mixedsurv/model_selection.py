"""Splitting data so that no cluster is on both sides."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator, train_test_split
from sklearn.utils import _safe_indexing, check_random_state

from ._data.frame import Frame, check_lengths
from ._data.messages import check_count, some
from ._data.target import SurvivalTarget
from ._typing import Array

__all__ = ["ClusterKFold", "cluster_train_test_split"]


def _clusters(X: Any, y: Any, cluster: str | int, stratify: bool) -> tuple[Array, Array]:
    """Return each row's cluster, numbered in the order of the ids, and each cluster's stratum."""
    frame = Frame.of(X)
    codes = frame.labels(frame.names[cluster] if isinstance(cluster, int) else cluster).codes
    lost = (codes < 0) & frame.filled()
    if lost.any():
        raise ValueError(
            f"The cluster id {cluster!r} is missing in rows {some(np.flatnonzero(lost))}. Fill it "
            "in, or drop those rows."
        )
    codes = np.maximum(codes, 0)  # entirely empty rows may go anywhere
    strata = np.zeros(int(codes.max()) + 1, int)
    if stratify:
        target = SurvivalTarget.of(y)
        check_lengths(frame, target, "y")
        np.maximum.at(strata, codes, target.cause)
    return codes, strata


class ClusterKFold(BaseCrossValidator):
    """K-fold cross-validation that keeps clusters whole and reads their ids from X.

    Clusters are dealt to the folds in turn, in the order of their ids, so the folds do not
    depend on the order of the rows.

    Parameters
    ----------
    cluster : str or int
        The name or position of the id column. With nested levels, use the outermost.
    n_splits : int, default=5
    shuffle : bool, default=False
        Deal the clusters in random order.
    stratify : bool, default=False
        Spread the clusters with an event, and each cause, evenly. Needs a survival target.
    random_state : int or RandomState, optional
        Seeds the shuffle.

    Examples
    --------
    >>> import pandas as pd
    >>> X = pd.DataFrame({"id": ["a", "a", "b", "c"]})
    >>> [test.tolist() for _, test in ClusterKFold("id", n_splits=2).split(X)]
    [[0, 1, 3], [2]]
    """

    def __init__(
        self,
        cluster: str | int,
        n_splits: int = 5,
        *,
        shuffle: bool = False,
        stratify: bool = False,
        random_state: Any = None,
    ) -> None:
        check_count("n_splits", n_splits, 2)
        if random_state is not None and not shuffle:
            raise ValueError("random_state has no effect without shuffling; set shuffle=True.")
        self.cluster = cluster
        self.n_splits = n_splits
        self.shuffle = shuffle
        self.stratify = stratify
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds."""
        return self.n_splits

    def _iter_test_masks(self, X: Any = None, y: Any = None, groups: Any = None) -> Iterator[Array]:
        codes, strata = _clusters(X, y, self.cluster, self.stratify)
        n = len(strata)
        if n < self.n_splits:
            raise ValueError(
                f"n_splits={self.n_splits} exceeds the {n} clusters of {self.cluster!r}."
            )
        order = (
            check_random_state(self.random_state).permutation(n) if self.shuffle else np.arange(n)
        )
        fold = np.empty(n, int)
        fold[order[np.argsort(strata[order], kind="stable")]] = np.arange(n) % self.n_splits
        for k in range(self.n_splits):
            yield fold[codes] == k


def cluster_train_test_split(
    X: Any,
    y: Any = None,
    cluster: str | int = "id",
    *,
    test_size: float = 0.25,
    stratify: bool = False,
    random_state: Any = None,
) -> list[Any]:
    """Split rows into a training and a test set, keeping clusters whole.

    Parameters
    ----------
    X : data frame or array of shape (n_rows, n_columns)
    y : array-like of shape (n_rows,), optional
    cluster : str or int, default="id"
        The name or position of the id column.
    test_size : float or int, default=0.25
        The share or number of clusters to hold out.
    stratify : bool, default=False
        Keep the share of clusters with an event alike. Needs a survival target.
    random_state : int or RandomState, optional

    Returns
    -------
    list
        ``X_train, X_test, y_train, y_test``, or without `y` the first two. Rows keep their order.
    """
    codes, strata = _clusters(X, y, cluster, stratify)
    if y is not None:
        check_lengths(Frame.of(X), y, "y")
    _, held_out = train_test_split(
        np.arange(len(strata)),
        test_size=test_size,
        stratify=strata if stratify else None,
        random_state=random_state,
    )
    test = np.isin(codes, held_out)
    sides = np.flatnonzero(~test), np.flatnonzero(test)
    return [_safe_indexing(data, rows) for data in (X, y) if data is not None for rows in sides]
