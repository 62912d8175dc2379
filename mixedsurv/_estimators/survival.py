"""What the estimators share that predict a survival curve for each row."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame, check_lengths
from .._data.target import SurvivalTarget
from .._predict.concordance import concordance
from .._predict.curves import present_curves
from .._typing import Array


class RowSurvivalMixin:
    """Scores and curves from `predict` and `_cumulative_hazard`."""

    predict: Callable[..., Array]

    def _cumulative_hazard(
        self, X: Any, effects: str
    ) -> tuple[Callable[[Array], Array], pd.Index, Array]:
        """Return a function from times to (n_rows, n_times) values, the rows' index and the event times."""
        raise NotImplementedError

    def score(self, X: Any, y: Any) -> float:
        """Return Harrell's concordance of `predict`, comparing only rows at risk together.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Covariates and cluster ids.
        y : structured array of shape (n_rows,)
            The target from `Surv`.

        Returns
        -------
        float
        """
        risk, target = self.predict(X), SurvivalTarget.of(y).single_cause(type(self).__name__)
        check_lengths(Frame.of(X), target, "y")
        keep = target.present & ~np.isnan(risk)
        return concordance(target.entry[keep], target.time[keep], target.event[keep], risk[keep])

    def predict_cumulative_hazard_function(
        self, X: Any, times: Any = None, *, effects: str = "auto"
    ) -> Any:
        """Predict the cumulative hazard, minus the log of `predict_survival_function`.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Covariates and cluster ids.
        times : array-like of shape (n_times,), optional
            Where to evaluate the curves.
        effects : {"auto", "fixed", "marginal"}, default="auto"
            As in `predict`.

        Returns
        -------
        DataFrame of shape (n_rows, n_times), or without `times` an array of callables
        """
        function, index, event_times = self._cumulative_hazard(X, effects)
        return present_curves(function, times, index, event_times)

    def predict_survival_function(self, X: Any, times: Any = None, *, effects: str = "auto") -> Any:
        """Predict the probability of surviving from time 0.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Covariates and cluster ids.
        times : array-like of shape (n_times,), optional
            Where to evaluate the curves.
        effects : {"auto", "fixed", "marginal"}, default="auto"
            As in `predict`.

        Returns
        -------
        DataFrame of shape (n_rows, n_times), or without `times` an array of callables
        """
        function, index, event_times = self._cumulative_hazard(X, effects)
        return present_curves(lambda at: np.exp(-function(at)), times, index, event_times)
