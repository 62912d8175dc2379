"""What all estimators share: results, their presentation, and their storage."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from .._data.frame import Frame
from .._data.hierarchy import Grouping
from .._data.overlap import Fingerprint, Observations
from .._data.rows import read_weights
from .._inference.estimates import Estimates
from .._inference.report import Report, make_report
from .._inference.robust import Sandwich, robust_columns
from .._inference.tests import TestResult, wald
from .._optimize.constraint import Held
from .._storage import FORMAT_VERSION, from_plain, stored, to_plain
from .._typing import Array

_ROUTED_METHODS = ("fit", "predict", "score")

_IS_QUIET = ContextVar("is_quiet", default=False)


@contextmanager
def without_convergence_warnings() -> Iterator[None]:
    """Silence failed fits in this thread alone, for a caller that reads ``converged_``."""
    token = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(token)


@stored("result")
@dataclass(frozen=True)
class Result:
    """The outcome of a fit, as far as it is the same for every estimator."""

    estimates: Estimates
    log_likelihood: float
    n_parameters: float  # an int, unless penalties make it an effective number
    n_units: float  # the sample size of the BIC
    n_iter: int
    failure: str | None
    boundary: list[str]
    facts: dict[str, str]
    coef: pd.Series | pd.DataFrame
    data_key: tuple[float, ...]  # sums of the responses, to tell whether two fits saw the same
    restricted_key: tuple[float, ...] | None = None  # under REML, the same for the fixed design
    ratios: dict[str, str] = field(default_factory=dict)
    integration_error: float = 0.0
    random_effects: dict[str, pd.DataFrame] = field(default_factory=dict)
    random_effects_se: dict[str, pd.DataFrame] = field(default_factory=dict)
    random_covariance: dict[str, pd.DataFrame] = field(default_factory=dict)
    unreported: list[tuple[str, str]] = field(default_factory=list)  # the coefficients of smooths


class Estimator(BaseEstimator):
    """Base of the estimators: `fit` computes everything first and then calls `_publish`."""

    _result: Result
    _state: Any
    _fingerprint: Fingerprint | None = None  # models that were stored earlier have none
    robust: Any

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_result")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _publish(self, X: Any, frame: Frame, state: Any, result: Result, **extra: Any) -> None:
        """Replace the fitted attributes in one step, then warn if the fit failed."""
        estimates, k = result.estimates, result.n_parameters
        index = estimates.index
        fitted = {
            "_state": state,
            "_result": result,
            "n_features_in_": len(frame.names),
            "params_": pd.Series(estimates.values, index, name="estimate", copy=True),
            "cov_params_": pd.DataFrame(estimates.covariance, index, index, copy=True),
            "coef_": result.coef,
            "random_effects_": result.random_effects,
            "random_effects_se_": result.random_effects_se,
            "random_covariance_": result.random_covariance,
            "log_likelihood_": result.log_likelihood,
            "aic_": 2 * k - 2 * result.log_likelihood,
            "bic_": float(k * np.log(result.n_units) - 2 * result.log_likelihood),
            "converged_": result.failure is None,
            "boundary_": list(result.boundary),
            "n_iter_": result.n_iter,
            "integration_error_": result.integration_error,
            **extra,
        }
        if hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns):
            fitted["feature_names_in_"] = np.array(list(X.columns), dtype=object)
        stale = ("_chains", "_fingerprint")
        kept = {k: v for k, v in vars(self).items() if not k.endswith("_") and k not in stale}
        self.__dict__ = kept | fitted
        if result.failure is not None and not _IS_QUIET.get():
            message = f"{type(self).__name__} did not converge: {result.failure}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    @property
    def _groupings(self) -> tuple[Grouping, ...]:
        return self._state.roles.groupings

    def _observations(self, frame: Frame, y: Any) -> Observations:
        raise NotImplementedError

    def _remember_clusters(self, frame: Frame, y: Any, sample_weight: Any) -> None:
        """Keep what `_check_held_out` needs; `fit` ends with this."""
        keys = self._groupings[-1].keys if self._groupings else tuple(robust_columns(self.robust))
        if keys:
            weights = row_weights(sample_weight, len(frame))
            self._fingerprint = Fingerprint.of(frame, keys, self._observations(frame, y), weights)

    def _check_held_out(self, X: Any, y: Any, sample_weight: Any) -> None:
        """Warn if data that are scored share clusters with the fit."""
        frame = self._frame(X)
        if self._fingerprint is not None and set(self._fingerprint.keys) <= set(frame.names):
            weights = row_weights(sample_weight, len(frame))
            self._fingerprint.warn_if_shared(frame, self._observations(frame, y), weights)

    def _frame(self, X: Any) -> Frame:
        """Read data for a fitted estimator; columns without names must come as they did at fit."""
        check_is_fitted(self)
        frame = Frame.of(X)
        if frame.names != [f"x{k}" for k in range(len(frame.names))]:
            return frame
        if not hasattr(self, "feature_names_in_") and len(frame.names) != self.n_features_in_:
            raise ValueError(
                f"X has {len(frame.names)} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return frame

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates on their natural scale.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Indexed by ``(part, term)``, with columns ``estimate``, ``std_error``, ``statistic``,
            ``p_value``, ``lower`` and ``upper``. Intervals of positive parameters are formed on
            the log scale and those of correlations on Fisher's. Positive parameters have no Wald
            test, and a parameter on the boundary has no standard error.
        """
        check_is_fitted(self)
        return self._result.estimates.table(alpha)

    def report(self, alpha: float = 0.05) -> Report:
        """Describe the data, the method, the fit and the estimates.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level.

        Returns
        -------
        str
            The page, which shows as HTML in a notebook.
        """
        summary, result = self.summary(alpha), self._result
        ending = f"converged in {result.n_iter} iterations"
        facts = result.facts | {
            "Optimiser" if result.estimates.draws is None else "Sampler": ending
            if result.failure is None
            else f"NOT CONVERGED: {result.failure}",
            **({"On the boundary": "; ".join(result.boundary)} if result.boundary else {}),
            "Log-likelihood": f"{result.log_likelihood:.3f}",
            "AIC, BIC": f"{self.aic_:.2f}, {self.bic_:.2f} ({result.n_parameters:.4g} parameters)",
            "Intervals": f"{100 * (1 - alpha):g}%",
        }
        summary = summary[~summary.index.isin(result.unreported)]
        return make_report(type(self).__name__, facts, summary, result.ratios)

    def wald_test(self, hypotheses: Any, values: Any = 0.0) -> TestResult:
        """Test linear hypotheses about the parameters of `summary`, jointly.

        Parameters
        ----------
        hypotheses : key, dict, or list of them
            A key is ``(part, term)``, or a term that only one part has. A dict gives the weights
            of a linear combination, as in ``{"a": 1, "b": -1}``.
        values : float or array-like, default=0
            What each hypothesis says that its parameter or combination equals.

        Returns
        -------
        TestResult
            With ``statistic``, ``df``, ``p_value`` and ``null_distribution``.
        """
        check_is_fitted(self)
        return wald(self._result.estimates, hypotheses, values)

    def __getstate__(self) -> dict[str, Any]:
        attributes = dict(vars(self))
        state: dict[str, Any] = {"format_version": FORMAT_VERSION}
        # scikit-learn holds what set_fit_request and its like were told in classes of its own.
        if attributes.pop("_metadata_request", None) is not None:
            routing = self.get_metadata_routing()
            state["requests"] = {
                method: dict(getattr(routing, method).requests) for method in _ROUTED_METHODS
            }
        return state | {"attributes": to_plain(attributes)}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        if state["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"This model was stored in format {state['format_version']}, but this release of "
                f"mixedsurv reads formats up to {FORMAT_VERSION}. Upgrade mixedsurv."
            )
        # Arguments that were added since the model was stored take their defaults.
        defaults = type(self).__init__.__kwdefaults__ or {}
        self.__dict__ = defaults | from_plain(state["attributes"])
        for method, requests in state.get("requests", {}).items():
            if requests:
                with config_context(enable_metadata_routing=True):
                    getattr(self, f"set_{method}_request")(**requests)


def inference_facts(
    names: Sequence[tuple[str, str]], held: Held, sandwich: Sandwich | None
) -> dict[str, str]:
    values = [
        f"{names[k][1]} ({names[k][0]}) = {v:g}"
        for k, v in zip(held.places, held.values, strict=True)
    ]
    return ({"Fixed": ", ".join(values)} if values else {}) | (sandwich.facts if sandwich else {})


def row_weights(sample_weight: Any, n_rows: int) -> Array:
    return np.ones(n_rows) if sample_weight is None else read_weights(sample_weight, n_rows)


def mean_r2(observed: Array, predicted: Array, sample_weight: Any) -> float:
    """Average the R² of (n_rows, n_outcomes) predictions over the outcomes, skipping gaps."""
    weights = row_weights(sample_weight, len(observed))
    scores = []
    for y, fitted in zip(observed.T, predicted.T, strict=True):
        keep = ~np.isnan(y + fitted)
        if keep.sum() < 2:
            raise ValueError(
                "R² needs at least two measurements of each outcome. Use larger folds."
            )
        scores.append(r2_score(y[keep], fitted[keep], sample_weight=weights[keep]))
    return float(np.mean(scores))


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
                X = X if step is None or step == "passthrough" else step.transform(X)
            estimator = estimator[-1]
        else:
            return estimator, X
