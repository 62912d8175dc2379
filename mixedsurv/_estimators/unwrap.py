"""From a pipeline or a search to the estimator inside it."""

from typing import Any

from sklearn.frozen import FrozenEstimator


def final_step(estimator: Any, X: Any) -> tuple[Any, Any]:
    """Unwrap frozen estimators, searches and pipelines, transforming X on the way."""
    from sklearn.pipeline import Pipeline

    while True:
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif isinstance(estimator, Pipeline):
            for _, step in estimator.steps[:-1]:
                is_idle = X is None or step is None or step == "passthrough"
                X = X if is_idle else step.transform(X)
            estimator = estimator[-1]
        else:
            return estimator, X
