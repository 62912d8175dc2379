"""Scores for held-out data."""

from typing import Any

from sklearn.pipeline import Pipeline

__all__ = ["log_likelihood_scorer"]


def _final_step(estimator: Any, X: Any) -> tuple[Any, Any]:
    """Unwrap searches and pipelines, transforming X on the way."""
    while True:
        if hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif isinstance(estimator, Pipeline):
            X = estimator[:-1].transform(X) if len(estimator) > 1 else X
            estimator = estimator[-1]
        else:
            return estimator, X


def log_likelihood_scorer(estimator: Any, X: Any, y: Any = None) -> float:
    """Score a model by the log-likelihood of held-out clusters; pass it as ``scoring=``.

    The integral is always refined until it settles, whatever rule the model was fitted with.
    Otherwise a search over integration settings would reward integration error.

    Parameters
    ----------
    estimator : estimator
        A fitted mixedsurv estimator, or a pipeline or search that ends in one.
    X : data frame or array of shape (n_rows, n_columns)
    y : array-like of shape (n_rows,)

    Returns
    -------
    float
        The sum over clusters, which is comparable between models of the same outcomes.
    """
    model, X = _final_step(estimator, X)
    return model.log_likelihood(X, y, accurate=True)
