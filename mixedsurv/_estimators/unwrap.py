"""From a pipeline or a search to the estimator inside it, and from a user's table to that one's."""

from contextlib import ExitStack
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from .._wrappers import innermost, layers


def final_step(estimator: Any, X: Any) -> tuple[Any, Any]:
    """Unwrap frozen estimators, searches and pipelines, transforming X on the way."""
    model = innermost(estimator)
    if X is None:
        return model, X
    with ExitStack() as settings:
        for layer in layers(estimator):
            if not isinstance(layer, Pipeline):
                continue
            if hasattr(layer, "_handing_on_frames"):
                settings.enter_context(layer._handing_on_frames())
            for _, step in layer.steps[:-1]:
                if step is not None and step != "passthrough":
                    X = step.transform(X)
    return model, X


def like_input(X: Any, altered: pd.DataFrame) -> Any:
    """Give an altered `Frame` of X the labels that X has, since a pipeline selects by them."""
    if isinstance(X, pd.DataFrame):
        return altered.set_axis(X.columns, axis=1).set_axis(X.index)
    return altered if hasattr(X, "columns") else altered.to_numpy()
