"""Any number of linked outcomes on nested levels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.frame import Frame, complete_rows
from .._data.hierarchy import Grouping, outermost_first
from .._data.messages import check_choice
from .._formula.parse import Formula
from .._model.baselines import ACCELERATED, PROPORTIONAL
from .._model.distributions import MEASURED
from .._model.measured import MeasuredSpec
from .._model.model import in_link_order
from .._model.outcome import Outcome
from .._model.records import Spells
from .._model.responses import Response, ordered_labels, read_sample
from .._model.survival import SurvivalOutcome, SurvivalSpec
from .._predict.curves import present_curves, row_index
from .._predict.groups import RowPredictor
from .._storage import stored
from .._typing import Array
from ..families import UserFamily, UserHazard
from .marginal import MarginalEstimator, Prepared


@stored("multi_roles")
@dataclass(frozen=True)
class _Roles:
    responses: tuple[Response, ...]
    groupings: tuple[Grouping, ...]


class MultiOutcomeModel(MarginalEstimator):
    """Multilevel model of several outcomes, tied by shared effects and by links.

    Responses are columns of ``X``, missing where an outcome has no record.

    Parameters
    ----------
    outcomes : list of Outcome
    integration, n_points, n_time_points, random_distribution, random_df, covariance
    robust, fixed, start, missing, max_iter, tol, warm_start, n_jobs, backend, random_state, verbose
        As in `GeneralHazard`.

    Attributes
    ----------
    coef_ : Series
        The regression coefficients of all outcomes by ``(part, term)``. The other attributes are
        those of `GeneralHazard`.

    Examples
    --------
    >>> from mixedsurv import MultiOutcomeModel, Outcome
    >>> from mixedsurv.datasets import load_pbc
    >>> model = MultiOutcomeModel([Outcome("spiders ~ year + (1 | id)", "bernoulli")])
    >>> float(model.fit(load_pbc()).coef_["spiders", "year"].round(2))
    0.15
    """

    __module__ = "mixedsurv"

    def __init__(
        self,
        outcomes: Sequence[Outcome] | None = None,
        *,
        integration: str | Mapping[str, str] = "auto",
        n_points: int | Mapping[str, int] | None = None,
        n_time_points: int | None = None,
        random_distribution: str | Mapping[str, str] = "normal",
        random_df: float | Mapping[str, float] = 3,
        covariance: str = "auto",
        robust: bool | str = False,
        fixed: Mapping[Any, float] | None = None,
        start: Mapping[Any, float] | None = None,
        missing: str = "raise",
        max_iter: int = 200,
        tol: float = 1e-7,
        warm_start: bool = False,
        n_jobs: int | None = None,
        backend: str = "threads",
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.outcomes = outcomes
        self.integration = integration
        self.n_points = n_points
        self.n_time_points = n_time_points
        self.random_distribution = random_distribution
        self.random_df = random_df
        self.covariance = covariance
        self.robust = robust
        self.fixed = fixed
        self.start = start
        self.missing = missing
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "MultiOutcomeModel":
        """Fit all outcomes together by maximum likelihood.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Responses, ids, times and covariates.
        y : ignored
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row's top-level cluster.

        Returns
        -------
        self
        """
        self._check_shared()
        outcomes = [self.outcomes] if isinstance(self.outcomes, Outcome) else self.outcomes
        if not outcomes or not all(isinstance(outcome, Outcome) for outcome in outcomes):
            raise ValueError(
                f'outcomes must be a list like [Outcome("y ~ x + (1 | id)")], not {outcomes!r}.'
            )
        frame = Frame.of(X)
        specs, roles = _interpret(frame, outcomes, self._reserved())
        data = self._prepare(frame, y, sample_weight, roles)
        times = [
            np.mean(own.stop)
            for own in data.sample.records.values()
            if isinstance(own, Spells) and len(own.row)
        ]
        model = self._build(
            specs,
            data,
            roles.groupings,
            name_outcomes=True,
            time_unit=float(max(times, default=1.0)),
        )
        facts, parts = {}, {}
        for spec, outcome in zip(specs, outcomes, strict=True):
            family = outcome.family if isinstance(outcome.family, str) else "user-defined"
            facts[f"Outcome {spec.name}"] = (
                f"{outcome.formula} ({family}; {len(data.sample.records[spec.name].row)} records)"
            )
            parts[spec.name] = (
                "hazard ratio"
                if family in PROPORTIONAL
                else "time ratio"
                if family in ACCELERATED
                else None
            )
        self._fit(
            X, frame, model, replace(data, facts=facts | data.facts), roles, parts, list(parts)
        )
        return self

    def _prepare(self, frame: Frame, y: Any, sample_weight: Any, roles: _Roles) -> Prepared:
        sample, hierarchy, n_wanted = read_sample(
            frame, roles.responses, roles.groupings, self.missing, sample_weight
        )
        return Prepared(sample, hierarchy, hierarchy.size_facts(n_wanted))

    def _rows(
        self, X: Any, outcome: str | None, effects: str, survival: bool = False
    ) -> tuple[RowPredictor, Any]:
        frame, fit = self._frame(X), self._state
        choices = [
            name
            for name, own in fit.model.outcomes.items()
            if isinstance(own, SurvivalOutcome) or not survival
        ]
        if not choices:
            raise ValueError("The model has no survival outcome.")
        outcome = choices[0] if outcome is None else outcome
        check_choice("outcome", outcome, choices)
        (response,) = (own for own in fit.roles.responses if own.name == outcome)
        table = frame.table(response.covariates)
        # With several outcomes, a row may rightly lack the covariates of one.
        missing = self.missing if len(fit.roles.responses) == 1 else "drop"
        rows = np.flatnonzero(complete_rows(table.columns, frame.filled(), missing))
        return RowPredictor(fit, frame, table, rows, effects), fit.model.outcomes[outcome]

    def predict(self, X: Any, *, outcome: str | None = None, effects: str = "auto") -> Array:
        """Predict an outcome's mean, or for a survival outcome its risk score.

        A binomial's mean is its probability, and an ordinal outcome's is the expected value of
        its codes. Rows that lack this outcome's covariates are NaN.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Ids, times and covariates; responses are not read.
        outcome : str, optional
            By default the first.
        effects : {"auto", "fixed", "marginal"}, default="auto"
            As in `GeneralHazard.predict`.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        predictor, own = self._rows(X, outcome, effects)
        return (
            predictor.risk(own) if isinstance(own, SurvivalOutcome) else predictor.mean(own, None)
        )

    def score(self, X: Any, y: Any = None) -> float:
        """Return the accurately integrated log-likelihood per top-level cluster.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Laid out as for `fit`.
        y : ignored

        Returns
        -------
        float
        """
        n_clusters = self._prepare(
            self._frame(X), y, None, self._state.roles
        ).sample.tree.n_clusters
        return self.log_likelihood(X, accurate=True) / n_clusters

    def _curves(
        self,
        X: Any,
        times: Any,
        outcome: str | None,
        effects: str,
        transform: Callable[[Array], Array],
    ) -> Any:
        predictor, own = self._rows(X, outcome, effects, survival=True)
        index = row_index(X, len(predictor.frame))
        return present_curves(
            lambda at: transform(predictor.cumulative_hazard([own], at)),
            times,
            index,
            own.event_times,
        )

    def predict_cumulative_hazard_function(
        self, X: Any, times: Any = None, *, outcome: str | None = None, effects: str = "auto"
    ) -> Any:
        """Predict one survival outcome's cumulative hazard.

        Parameters
        ----------
        X, times, outcome, effects
            As in `predict_survival_function`.

        Returns
        -------
        DataFrame of shape (n_rows, n_times), or without `times` an array of callables
        """
        return self._curves(X, times, outcome, effects, lambda cumulative: cumulative)

    def predict_survival_function(
        self, X: Any, times: Any = None, *, outcome: str | None = None, effects: str = "auto"
    ) -> Any:
        """Predict survival from time 0 under one outcome's hazard alone.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            Ids and covariates, which are held at each row's values.
        times : array-like of shape (n_times,), optional
            Where to evaluate the curves.
        outcome : str, optional
            By default the first survival outcome.
        effects : {"auto", "fixed", "marginal"}, default="auto"
            As in `GeneralHazard.predict`.

        Returns
        -------
        DataFrame of shape (n_rows, n_times), or without `times` an array of callables
        """
        return self._curves(X, times, outcome, effects, lambda cumulative: np.exp(-cumulative))


def _response(frame: Frame, outcome: Outcome, formula: Formula) -> Response:
    """Read an outcome's left side, and check that its family and options suit it."""
    response, family = Response.parse(formula.response, outcome.name), outcome.family
    argument = f"For the outcome {response.name!r}, family"
    if not isinstance(family, UserHazard if response.is_survival else UserFamily):
        check_choice(
            argument, family, PROPORTIONAL + ACCELERATED if response.is_survival else MEASURED
        )
    check_choice("truncation", outcome.truncation, ("conditional", "marginal"))
    if (family == "binomial") != ("trials" in response.columns) or (family == "null") == bool(
        response.columns
    ):
        raise ValueError(
            f'{argument}={family!r} does not suit the response {formula.response!r}. "binomial" goes with '
            'Binomial(successes, trials), and only "null" has no response.'
        )
    if outcome.expected_hazard and not response.is_survival:
        raise ValueError(
            f"expected_hazard needs a survival outcome, which {response.name!r} is not."
        )
    extra = {"weight": outcome.weights, "expected": outcome.expected_hazard}
    labels = (
        ordered_labels(frame, response.columns["response"], family)
        if "response" in response.columns
        else None
    )
    columns = response.columns | {role: name for role, name in extra.items() if name}
    return replace(
        response, columns=columns, labels=labels, marginal_entry=outcome.truncation == "marginal"
    )


def _interpret(
    frame: Frame, outcomes: Sequence[Outcome], reserved: list[str]
) -> tuple[list[Any], _Roles]:
    formulas = [
        [Formula.parse(text) for text in (o.formula, o.dispersion) if text is not None]
        for o in outcomes
    ]
    responses = [
        _response(frame, outcome, own[0]) for outcome, own in zip(outcomes, formulas, strict=True)
    ]
    groupings = [grouping for own in formulas for formula in own for grouping in formula.groupings]
    keys = [key for grouping in groupings for key in grouping.keys]
    levels = outermost_first(
        groupings, {key: frame.labels(key) for key in keys}, np.arange(len(frame))
    )
    taken = {
        *reserved,
        *keys,
        *(o.time for o in outcomes),
        *(c for r in responses for c in r.columns.values()),
    }
    formulas = [
        [f.expand([name for name in frame.names if name not in taken]) for f in own]
        for own in formulas
    ]
    specs: list[Any] = []
    for outcome, response, (formula, *rest) in zip(outcomes, responses, formulas, strict=True):
        name, dispersion = response.name, rest[0] if rest else None
        specs.append(
            SurvivalSpec(
                name,
                name,
                formula,
                outcome.time,
                outcome.family,
                outcome.df,
                outcome.knots,
                dispersion,
            )
            if response.is_survival
            else MeasuredSpec(name, formula, outcome.time, outcome.family, dispersion)
        )
    reached: dict[str, list[Any]] = {}
    for spec in in_link_order(specs):
        reached[spec.name] = [
            spec,
            *(other for link in spec.links for other in reached[link.outcome]),
        ]
    return specs, _Roles(tuple(_with_needs(r, reached, levels) for r in responses), levels)


def _with_needs(
    response: Response, reached: Mapping[str, list[Any]], levels: Sequence[Grouping]
) -> Response:
    """Add the columns that an outcome's records need, its own and those of what it links to."""
    specs = reached[response.name]
    own, clock = specs[0], response.is_survival or specs[0].time is not None

    def formulas(spec: Any) -> list[Formula]:
        return [spec.formula, *filter(None, [spec.dispersion])]

    def variables(spec: Any) -> list[str]:
        # An outcome with a time of its own lends it to those that it links to.
        return [
            name for f in formulas(spec) for name in f.variables if name != spec.time or not clock
        ]

    direct = variables(own) + ([own.time] if own.time and not response.is_survival else [])
    borrowed = [name for spec in specs[1:] for name in variables(spec) if name not in direct]
    for spec in specs:
        for link in spec.links:
            linked = reached[link.outcome][0]
            if link.kind not in ("value", "predictor") and (linked.time is None or not clock):
                raise ValueError(
                    f"{link.kind}({link.outcome}) needs time= on both {link.outcome!r} and {own.name!r}."
                )
    used = {g.name for spec in specs for f in formulas(spec) for g in f.groupings}
    depth = max(
        (k + 1 for k, level in enumerate(levels) if level.name in used), default=len(levels[:1])
    )
    return replace(
        response,
        covariates=tuple(dict.fromkeys(direct + borrowed)),
        borrowed=tuple(dict.fromkeys(borrowed)),
        keys=tuple(key for level in levels[:depth] for key in level.keys),
        users=()
        if response.columns
        else tuple(name for name, chain in reached.items() if any(s is own for s in chain[1:])),
    )
