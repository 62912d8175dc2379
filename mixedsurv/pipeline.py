"""Pipelines that pass on curves, incidences and forecasts."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import wraps
from typing import Any

from sklearn import config_context, get_config
from sklearn import pipeline as _sklearn
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ._estimators.joint import JointLongSurv
from ._estimators.multi_outcome import MultiOutcomeModel
from ._estimators.unwrap import final_step
from ._wrappers import layers

__all__ = ["Pipeline", "make_pipeline"]


def _with_tables(arguments: dict[str, Any], transform: Callable[[Any], Any]) -> dict[str, Any]:
    """Transform the arguments that are laid out like X."""
    arguments = dict(arguments)
    if arguments.get("reference") is not None:
        arguments["reference"] = transform(arguments["reference"])
    if arguments.get("history") is not None:
        X, y = arguments["history"]
        arguments["history"] = transform(X), y
    return arguments


def _inherited(name: str) -> Any:
    """Make scikit-learn's method hand data frames from step to step."""

    def is_available(self: "Pipeline") -> bool:
        return bool(getattr(super(Pipeline, self), name))

    @wraps(getattr(_sklearn.Pipeline, name))
    def method(self: "Pipeline", *args: Any, **kwargs: Any) -> Any:
        with self._handing_on_frames():
            if name == "predict":
                kwargs = _with_tables(kwargs, lambda table: final_step(self, table)[1])
            return getattr(super(Pipeline, self), name)(*args, **kwargs)

    return available_if(is_available)(method)


def _passed_on(name: str) -> Any:
    """Make a method that transforms its tables, and calls the model's method of the same name."""

    def is_available(self: "Pipeline") -> bool:
        *_, model = layers(self)
        if name == "simulate" and isinstance(model, JointLongSurv | MultiOutcomeModel):
            raise AttributeError(
                f"{type(model).__name__} simulates a table of transformed columns, which the pipeline "
                "would transform again. Call pipeline[-1].simulate(pipeline[:-1].transform(X))."
            )
        return bool(getattr(model, name))

    def method(self: "Pipeline", X: Any, *args: Any, **kwargs: Any) -> Any:
        check_is_fitted(self)
        metadata = {key: kwargs.pop(key) for key in self._asked_by_transformers(kwargs)}
        model, features = self._for_model(X, metadata)
        kwargs = _with_tables(kwargs, lambda table: self._for_model(table, metadata)[1])
        if "sample_weight" in metadata and name in ("log_likelihood", "residuals"):
            kwargs["sample_weight"] = metadata["sample_weight"]
        return getattr(model, name)(features, *args, **kwargs)

    method.__name__ = name
    method.__qualname__ = f"Pipeline.{name}"
    method.__doc__ = f"Transform the data, and call the last step's ``{name}``."
    return available_if(is_available)(method)


class Pipeline(_sklearn.Pipeline):
    """scikit-learn's pipeline, with all the predictions of its last step.

    It has each ``predict_*`` method, ``forecast``, ``forecast_proba``, ``residuals`` and
    ``log_likelihood`` that the last step has, or the best model of a search there. It has
    ``simulate`` where that returns a target. The tables in ``reference=`` and ``history=`` are
    transformed like ``X``. A marker that a step transforms is forecast on its new scale.

    Steps hand on pandas frames, since formulas need names, unless ``set_output`` says otherwise.

    Parameters
    ----------
    steps : list of (str, estimator)
        Transformers, and last the model.
    transform_input : list of str, optional
        Under metadata routing, the arguments of `fit` that are transformed like ``X``.
    memory : str or joblib.Memory, optional
        Where to cache the fitted transformers.
    verbose : bool, default=False
        Print the time that each step takes.

    Examples
    --------
    >>> from sklearn.preprocessing import StandardScaler
    >>> from mixedsurv import GeneralHazard, Surv
    >>> from mixedsurv.datasets import load_pbc
    >>> from mixedsurv.pipeline import Pipeline
    >>> first = load_pbc().groupby("id").first()
    >>> X, y = first[["age", "log_bili"]], Surv(first.years, first.died)
    >>> model = Pipeline([("scale", StandardScaler()), ("hazard", GeneralHazard("age + log_bili"))])
    >>> model.fit(X, y).predict_survival_function(X, [2, 5]).shape
    (312, 2)
    """

    def _handing_on_frames(self) -> AbstractContextManager[None]:
        """A setting rather than ``set_output``, which would change the user's own steps."""
        output = get_config()["transform_output"]
        return config_context(transform_output="pandas" if output == "default" else output)

    def _asked_by_transformers(self, arguments: dict[str, Any]) -> set[str]:
        if len(self) == 1 or not get_config()["enable_metadata_routing"]:
            return set()
        return get_routing_for_object(self[:-1]).consumes("transform", list(arguments))

    def _for_model(self, X: Any, metadata: dict[str, Any]) -> tuple[Any, Any]:
        if not metadata:
            return final_step(self, X)
        return final_step(self[-1:], self[:-1].transform(X, **metadata))

    fit = _inherited("fit")
    fit_predict = _inherited("fit_predict")
    fit_transform = _inherited("fit_transform")
    transform = _inherited("transform")
    predict = _inherited("predict")
    predict_proba = _inherited("predict_proba")
    predict_log_proba = _inherited("predict_log_proba")
    decision_function = _inherited("decision_function")
    score = _inherited("score")
    score_samples = _inherited("score_samples")

    predict_survival_function = _passed_on("predict_survival_function")
    predict_cumulative_hazard_function = _passed_on("predict_cumulative_hazard_function")
    predict_hazard_function = _passed_on("predict_hazard_function")
    predict_cumulative_incidence = _passed_on("predict_cumulative_incidence")
    predict_restricted_mean = _passed_on("predict_restricted_mean")
    predict_quantile = _passed_on("predict_quantile")
    predict_state_occupation = _passed_on("predict_state_occupation")
    predict_with_bands = _passed_on("predict_with_bands")
    forecast = _passed_on("forecast")
    forecast_proba = _passed_on("forecast_proba")
    residuals = _passed_on("residuals")
    log_likelihood = _passed_on("log_likelihood")
    simulate = _passed_on("simulate")


def make_pipeline(
    *steps: Any, memory: Any = None, transform_input: list[str] | None = None, verbose: bool = False
) -> Pipeline:
    """Make a `Pipeline` whose steps are named after their classes, in lower case.

    Parameters
    ----------
    *steps : estimators
        Transformers, and last the model.
    memory, transform_input, verbose
        As in `Pipeline`.

    Returns
    -------
    Pipeline

    Examples
    --------
    >>> from sklearn.impute import SimpleImputer
    >>> from mixedsurv import GeneralHazard
    >>> from mixedsurv.pipeline import make_pipeline
    >>> list(make_pipeline(SimpleImputer(), GeneralHazard("age")).named_steps)
    ['simpleimputer', 'generalhazard']
    """
    named = _sklearn.make_pipeline(*steps).steps
    return Pipeline(named, memory=memory, transform_input=transform_input, verbose=verbose)
