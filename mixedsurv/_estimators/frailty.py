"""The Cox model with cluster effects and autoregressive frailties."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._data.frame import Frame, check_lengths
from .._data.hierarchy import Grouping, outermost_first
from .._data.leaks import refuse_target_copies
from .._data.messages import check_choice
from .._data.seeds import read_random_state
from .._data.target import Surv, SurvivalTarget
from .._formula.parse import INTERCEPT, Bar, Formula, read_groupings
from .._inference.estimates import Estimates
from .._inference.names import read_values
from .._inference.robust import Sandwich, robust_columns
from .._inference.robust_baseline import RobustBaseline
from .._integrate.adaptation import NoMode
from .._likelihood.frailty import FrailtyData
from .._likelihood.partial import Partial
from .._likelihood.penalized import find_mode, null_curvature
from .._memory import reused_buffer
from .._model.audit import audit_duplicates
from .._model.episodes import CoxSpec, Episodes, FrailtyRoles
from .._model.frailty_fit import FrailtyModel
from .._model.frailty_solution import FrailtySolution, solve_frailty
from .._model.levels import Level, effect_starts
from .._model.model import Model
from .._optimize.driver import Driver
from .._predict.curves import read_per_row, row_index
from .._predict.follow_up import snap
from .._predict.frailty import FrailtyFit, FrailtyHistory, FrailtyRows, StepBaseline, StepFutures
from .._predict.groups import unit_numbers
from .._predict.quantities import reach
from .._predict.residuals import event_residuals
from .._predict.simulation import read_follow_up
from .._typing import Array
from .base import Estimator, Result, inference_facts
from .survival import Outlook, RowSurvivalMixin


class MultilevelFrailtyAR1(RowSurvivalMixin, Estimator):
    """Cox model with nested cluster effects and AR(1) frailties over a subject's episodes.

    Parameters
    ----------
    formula : str, default="."
        The covariates. Bar terms such as ``(1 + trt | center)`` add random slopes.
    subject : str, optional
        The id column; ``"center/id"`` if ids restart in each cluster. Without it there are no
        frailties, and without clusters either this is the plain Cox model.
    cluster : str or list of str, optional
        Nested cluster levels, outermost first. Each gets a random intercept.
    order : str, optional
        The column that numbers a subject's episodes; a hole counts as that many steps. By default
        the order of the rows.
    correlation : {"ar1", "shared", "independent"}, default="ar1"
        How a subject's frailties are related.
    method : {"reml", "ml"}, default="reml"
        Wang et al.'s REML equations, or the Laplace-integrated partial likelihood as in R's coxme.
    ties : {"breslow", "efron"}, default="breslow"
    strata : str or list of str, optional
        Columns whose combinations have baselines of their own.
    missing : {"raise", "drop"}, default="raise"
    robust : bool or str, default=False
    fixed : dict, optional
    start : dict, optional
    max_iter : int, default=200
    tol : float, default=1e-7
    warm_start : bool, default=False
    verbose : int, default=0
        As in `GeneralHazard`.

    Attributes
    ----------
    random_effects_, random_effects_se_ : dict of DataFrame
        Best linear unbiased predictions and their errors by level. Frailties of single episodes
        are indexed by subject and order. The other attributes are those of `GeneralHazard`.

    Examples
    --------
    >>> from mixedsurv import MultilevelFrailtyAR1, Surv
    >>> from mixedsurv.datasets import load_cgd
    >>> cgd = load_cgd()
    >>> model = MultilevelFrailtyAR1("treated + age", subject="id", order="enum")
    >>> model.fit(cgd, Surv(cgd.gap, cgd.status)).boundary_
    ['id: phi = 1, so the frailty is shared']
    """

    __module__ = "mixedsurv"
    _state: FrailtyFit

    def __init__(
        self,
        formula: str = ".",
        *,
        subject: str | None = None,
        cluster: str | Sequence[str] | None = None,
        order: str | None = None,
        correlation: str = "ar1",
        method: str = "reml",
        ties: str = "breslow",
        strata: str | Sequence[str] | None = None,
        robust: bool | str = False,
        fixed: Mapping[Any, float] | None = None,
        start: Mapping[Any, float] | None = None,
        missing: str = "raise",
        max_iter: int = 200,
        tol: float = 1e-7,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.formula = formula
        self.subject = subject
        self.cluster = cluster
        self.order = order
        self.correlation = correlation
        self.method = method
        self.ties = ties
        self.strata = strata
        self.robust = robust
        self.fixed = fixed
        self.start = start
        self.missing = missing
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.verbose = verbose

    @reused_buffer()
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "MultilevelFrailtyAR1":
        """Fit the coefficients, the effects and their variances.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            One row per episode: ids, order, strata and covariates.
        y : structured array of shape (n_rows,)
            Gap times, or with ``entry`` intervals on one time scale, from `Surv`.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row's top-level cluster.

        Returns
        -------
        self
        """
        check_choice("correlation", self.correlation, ("ar1", "shared", "independent"))
        check_choice("method", self.method, ("reml", "ml"))
        check_choice("ties", self.ties, ("breslow", "efron"))
        check_choice("missing", self.missing, ("raise", "drop"))
        frame = Frame.to_fit(X)
        formula, roles = self._formula(frame)
        episodes = Episodes.read(frame, y, sample_weight, roles, self.missing)
        refuse_target_copies(episodes.sample.table, roles.covariates, SurvivalTarget.of(y))
        if (
            roles.serial
            and self.correlation == "ar1"
            and episodes.hierarchy.tree.n_leaves == len(episodes.order)
        ):
            raise ValueError(
                f"Every {self.subject} has a single episode, so there is no serial correlation to "
                'estimate. Use correlation="shared".'
            )
        audit_duplicates(frame, episodes.sample, bool(roles.groupings))
        with_effects = [
            g for g in roles.groupings if g.name in {own.name for own in formula.groupings}
        ]
        model = Model.build(
            [CoxSpec("survival", formula)],
            episodes.sample,
            with_effects,
            "auto",
            name_outcomes=False,
        )
        spec = FrailtyModel(
            model, *((roles.groupings[-1].name, self.correlation) if roles.serial else (None, None))
        )
        try:
            with Driver(self.max_iter, self.tol, self.verbose) as driver, np.errstate(all="ignore"):
                state, result = self._solve(
                    spec,
                    roles,
                    episodes,
                    driver,
                    Sandwich.of(self.robust, frame, episodes.hierarchy),
                )
        except (NoMode, np.linalg.LinAlgError):
            raise ValueError(
                "The frailties grow without bound, as when they can order the events perfectly. Use "
                'more data, fewer levels, or correlation="shared".'
            ) from None
        self._publish(X, frame, state, result)
        self._remember_clusters(frame, y, sample_weight)
        return self

    def _formula(self, frame: Frame) -> tuple[Formula, FrailtyRoles]:
        formula = Formula.parse(self.formula)
        formula.require_linear()
        if formula.response is not None:
            raise ValueError(
                f"The target is y, so leave '{formula.response} ~' out of the formula."
            )
        clusters, strata = (
            [v] if isinstance(v, str) else list(v or ()) for v in (self.cluster, self.strata)
        )
        strata = list(dict.fromkeys([*strata, *formula.strata]))
        levels = [Grouping(name, tuple(clusters[: k + 1])) for k, name in enumerate(clusters)]
        if self.subject is not None:
            plain = self.subject in frame.names or "/" not in self.subject
            levels.append(
                Grouping(self.subject, (self.subject,))
                if plain
                else read_groupings(self.subject, self.subject)[-1]
            )
        if len({level.name for level in levels}) < len(levels):
            raise ValueError(
                f"cluster and subject must name different columns, not {self.cluster!r} and {self.subject!r}."
            )
        serial = self.subject is not None and self.correlation != "shared"
        given = {bar.grouping.name for bar in formula.bars if INTERCEPT in bar.terms}
        if serial and levels[-1].name in given:
            raise ValueError(
                f"The frailties already hold an intercept of {levels[-1].name}; "
                'write (0 + x | ...) or use correlation="shared".'
            )
        implied = [
            Bar((INTERCEPT,), g, False)
            for g in levels[: len(levels) - serial]
            if g.name not in given
        ]
        formula = replace(formula, bars=(*implied, *formula.bars))
        keys = [key for grouping in (*levels, *formula.groupings) for key in grouping.keys]
        ordered = outermost_first(
            [*formula.groupings, *levels], {k: frame.labels(k) for k in keys}, np.arange(len(frame))
        )
        if self.subject is not None:
            ordered = (
                *(g for g in ordered if g.name != levels[-1].name),
                *(g for g in ordered if g.name == levels[-1].name),
            )
        formula = formula.expand(
            [
                name
                for name in frame.names
                if name not in (*keys, *strata, self.order, *robust_columns(self.robust))
            ]
        )
        formula = replace(formula, strata=())
        by_strata = Grouping(":".join(strata), tuple(strata)) if strata else None
        order = self.order if serial else None
        return formula, FrailtyRoles(
            tuple(formula.variables), ordered, serial, order, by_strata, self.ties == "efron"
        )

    def _solve(
        self,
        spec: FrailtyModel,
        roles: FrailtyRoles,
        episodes: Episodes,
        driver: Driver,
        sandwich: Sandwich | None,
    ) -> tuple[FrailtyFit, Result]:
        held, p = read_values(self.fixed, spec.names, spec.scales, "fixed"), spec.n_fixed
        data, reml = (
            episodes.data(spec.model, roles),
            self.method == "reml" and bool(spec.free.any()),
        )
        solution = solve_frailty(spec, data, driver, reml, self._start(spec), held)
        covariance = solution.covariance.copy()
        robust_baseline = None
        if sandwich:
            cluster = episodes.hierarchy.tree.units[0][episodes.hierarchy.leaf]
            by_row = replace(sandwich, groups=sandwich.groups[cluster])
            influence = solution.influence()
            covariance[:p, :p] = by_row.covariance(influence)
            if solution.mode is None:
                robust_baseline = RobustBaseline.of(solution.partial, by_row.groups, influence)
        beta, theta, sets = solution.beta, solution.theta, data.sets
        estimates = Estimates.by_delta_method(
            spec.names, spec.scales, spec.natural, np.r_[beta, theta], covariance, held
        )
        extra, history = _effects(spec, roles, episodes, solution)
        result = Result(
            estimates=estimates,
            log_likelihood=solution.value,
            n_parameters=p + int(spec.free.sum()) - len(held),
            n_units=float(sets.mass.sum()),
            n_iter=driver.n_iter,
            failure=solution.failure,
            boundary=spec.boundary(theta),
            facts=self._facts(spec, episodes, data)
            | spec.model.facts
            | inference_facts(spec.names, held, sandwich),
            coef=estimates.part("survival"),
            data_key=(*episodes.sample.key(), roles.efron, episodes.stratum.max()),
            restricted_key=solution.design_key
            if self.method == "reml" and spec.free.any()
            else None,
            ratios={"survival": "hazard ratio"},
            **extra,
        )
        partial, shift = solution.partial, solution.partial.shift + data.x.mean(axis=0) @ beta
        means = [partial.hazard / sets.mass * sets.over_rows(partial.risk * x) for x in data.x.T]
        baseline = StepBaseline(
            episodes.strata,
            sets.stratum,
            sets.time,
            partial.hazard,
            shift,
            sets.mass,
            np.reshape(means, (p, len(sets.mass))).T,
            robust_baseline,
        )
        effects, errors = (
            [tables[_key(spec, level)] for level in spec.levels]
            for tables in (result.random_effects, result.random_effects_se)
        )
        return FrailtyFit(
            spec, roles, beta, theta, covariance, baseline, effects, errors, history
        ), result

    def _start(self, spec: FrailtyModel) -> Array:
        if not (
            self.warm_start
            and self.__sklearn_is_fitted__()
            and self._state.spec.names == spec.names
        ):
            given = read_values(self.start, spec.names, spec.scales, "start")
            return given.subset(given.places >= spec.n_fixed).reach(spec.variances, spec.start)
        last = self._state.theta
        return np.where((last == 0) | (np.abs(last) == np.pi / 2), spec.start, last)

    def _facts(self, spec: FrailtyModel, episodes: Episodes, data: FrailtyData) -> dict[str, str]:
        facts = {"Formula": self.formula, "Frailty": self.correlation if self.subject else "none"}
        facts |= episodes.hierarchy.size_facts() | {"Events": str(data.sets.event.sum())}
        method = self.method.upper() if spec.free.any() else "partial likelihood"
        facts["Method"] = f"{method}, {self.ties.capitalize()} ties"
        if episodes.strata is not None:
            facts["Strata"] = str(len(episodes.strata))
        if spec.free.any():
            facts["Traces"] = (
                "exact"
                if data.is_exact
                else f"approximate, with events in {data.bins[-1] + 1} bins"
            )
        facts["Stored data"] = (
            "each episode's frailty and each risk set's means, for forecasts and bands"
        )
        return facts

    def log_likelihood(
        self, X: Any, y: Any, sample_weight: Any = None, *, accurate: bool = False
    ) -> float:
        """Evaluate the integrated partial likelihood of any data at the fitted parameters.

        Risk sets are formed within these data, and all their effects are integrated out by
        Laplace's method, whether or not `fit` saw the groups. The baseline plays no part.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.
        accurate : bool, default=False
            Has no effect, since there is one method.

        Returns
        -------
        float
        """
        frame, fit = self._frame(X), self._state
        data = Episodes.read(frame, y, sample_weight, fit.roles, self.missing).data(
            fit.spec.model, fit.roles
        )
        data = replace(data, x=data.x[:, :0], offset=data.offset + data.x @ fit.beta)
        if not fit.spec.free.any():
            return Partial(data.sets, data.offset).value
        with np.errstate(all="ignore"):
            return find_mode(
                null_curvature(data, np.zeros(0)), fit.spec.prior(fit.theta), 1e-9
            ).integrated

    def predict(self, X: Any, *, effects: str = "auto") -> Array:
        """Predict risk scores: the log hazard ratio, with the effects of known groups.

        A known subject gets the frailty of the episode that the `order` column names: its own
        prediction if `fit` saw it, else the AR(1) forecast. Without that column every row is the
        subject's next episode.

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
        effects : {"auto", "fixed", "marginal"}, default="auto"
            As in `GeneralHazard.predict`.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        frame = self._frame(X)
        own, risk = (
            FrailtyRows.read(self._state, frame, effects, self.missing),
            np.full(len(frame), np.nan),
        )
        risk[own.rows] = own.predictor(self._state)[0]
        return risk

    def _outlook(
        self, X: Any, cause: Any, *, effects: str = "auto", landmark: Any = 0.0
    ) -> Outlook:
        frame, fit = self._frame(X), self._state
        own, start = (
            FrailtyRows.read(fit, frame, effects, self.missing),
            read_per_row(landmark, len(frame), "landmark"),
        )
        start = snap(start, fit.baseline.time)
        return Outlook(
            StepFutures.of(fit, frame, own, start), row_index(X, len(frame)), {1: "survival"}
        )

    def residuals(self, X: Any, y: Any, *, kind: str = "martingale") -> Array:
        """Compare each episode's event with its cumulative hazard under the fitted effects.

        Parameters
        ----------
        X, y
            As for `fit`. Without an `order` column, a subject's rows are its episodes from the first on.
        kind : {"martingale", "cox_snell", "deviance"}, default="martingale"
            As in `GeneralHazard.residuals`. Tied events follow `ties`, on the fit's baseline.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        frame, fit, target = (
            self._frame(X),
            self._state,
            SurvivalTarget.of(y).single_cause("MultilevelFrailtyAR1"),
        )
        check_lengths(frame, target, "y")
        order = None
        if fit.history is not None:
            subject = unit_numbers(frame, fit.roles.groupings[-1], np.arange(len(frame)))
            order = pd.Series(target.present).groupby(subject).cumsum().to_numpy(float)
        own = FrailtyRows.read(fit, frame, "auto", self.missing, order)
        futures = StepFutures.of(fit, frame, own, np.nan_to_num(target.entry))
        exposure = futures.exposure(np.nan_to_num(target.time), target.event)
        return np.where(target.present, event_residuals(kind, target.event, exposure), np.nan)

    def simulate(
        self, X: Any, *, follow_up: Any = None, effects: str = "marginal", random_state: Any = None
    ) -> Array:
        """Draw a gap time for each episode from the fitted model; events fall on the fit's event times.

        Parameters
        ----------
        X, follow_up, effects, random_state
            As in `GeneralHazard.simulate`.

        Returns
        -------
        structured array of shape (n_rows,)
            A target as from `Surv`.
        """
        frame, fit, rng = self._frame(X), self._state, read_random_state(random_state)
        own = FrailtyRows.read(fit, frame, effects, self.missing)
        futures = replace(
            StepFutures.of(fit, frame, own, np.zeros(len(frame))), drawn=own.draw(fit, frame, rng)
        )
        time = reach(futures, rng.exponential(size=len(frame)))
        limit = read_follow_up(follow_up, len(frame), futures.event_times)
        return Surv(np.minimum(time, limit), time <= limit)

    def baseline_cumulative_hazard(self) -> pd.DataFrame:
        """Return Breslow's cumulative hazard for covariates and effects of zero.

        Returns
        -------
        DataFrame
            Indexed by event time, with a column per stratum.
        """
        check_is_fitted(self)
        return self._state.baseline.table()


def _key(spec: FrailtyModel, level: Level) -> str:
    """Name a level's table of effects; the subject's own name is taken by its frailties."""
    return f"{level.name} slopes" if level.name == spec.subject else level.name


def _effects(
    spec: FrailtyModel,
    roles: FrailtyRoles,
    episodes: Episodes,
    solution: FrailtySolution,
) -> tuple[dict[str, Any], FrailtyHistory | None]:
    mode, theta = solution.mode, solution.theta
    if mode is None:
        return {}, None
    data, spread = mode.factorization.data, mode.factorization.spread()
    means, errors, covariances, labels = {}, {}, {}, episodes.hierarchy.labels
    for level, start, first in zip(
        spec.levels, effect_starts(spec.levels), data.tree.first_leaves, strict=False
    ):
        own, root = slice(start, start + level.size), level.basis @ level.factor(theta)
        name, axes = _key(spec, level), (labels[level.name], level.effects)
        means[name] = pd.DataFrame(mode.effects.paths[first, own] @ root.T, *axes)
        errors[name] = pd.DataFrame(np.linalg.norm(root @ spread.paths[first, own], axis=2), *axes)
        covariances[name] = pd.DataFrame(root @ root.T, level.effects, level.effects)
    history = None
    if spec.subject is not None:
        leaf, subjects = episodes.hierarchy.leaf, labels[spec.subject]
        history = FrailtyHistory(
            subjects,
            leaf,
            episodes.order,
            mode.effects.frailties,
            np.sqrt(spread.frailty_variances()),
        )
        order = pd.Index(episodes.order.astype(int), name=roles.order or "order")
        table = pd.DataFrame({"frailty": history.frailty}, subjects[leaf]).set_index(
            order, append=True
        )
        means[spec.subject], errors[spec.subject] = (
            table,
            table.assign(frailty=history.error),
        )
        covariances[spec.subject] = pd.DataFrame(
            {"frailty": {"frailty": spec.prior(theta).variance}}
        )
    return {
        "random_effects": means,
        "random_effects_se": errors,
        "random_covariance": covariances,
    }, history
