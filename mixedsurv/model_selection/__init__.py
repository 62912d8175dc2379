"""Splitting and resampling data by cluster."""

from .._storage import publish as _publish
from ._bootstrap import cluster_bootstrap
from ._out_of_fold import cross_val_survival
from ._split import ClusterKFold, LaterVisitsSplit, RepeatedClusterKFold, cluster_train_test_split

__all__ = [
    "ClusterKFold",
    "LaterVisitsSplit",
    "RepeatedClusterKFold",
    "cluster_bootstrap",
    "cluster_train_test_split",
    "cross_val_survival",
]

_publish(globals())
