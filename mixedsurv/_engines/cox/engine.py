"""Fitting a Cox model with frailties."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._data.episodes import Episodes, FrailtyRoles
from ..._messages import check_choice
from ..._optimize.errors import NoMode
from ..._spec.levels import effect_starts
from ..._spec.model import Model
from ..._typing import Array
from ..protocol import LevelEffects, Settings, Solution
from ..robust import Sandwich
from .baseline import StepBaseline
from .curvature import FrailtyData, Spread
from .design import frailty_data
from .fitted import FrailtyFit
from .history import FrailtyHistory
from .mode import Mode
from .parameters import FrailtyModel
from .robust_baseline import RobustBaseline
from .solve import FrailtySolution, solve_frailty


@dataclass(frozen=True)
class CoxEngine:
    method: str
    correlation: str

    def fit(
        self, model: Model, roles: FrailtyRoles, data: Episodes, settings: Settings
    ) -> Solution:
        check_choice("method", self.method, ("reml", "ml"))
        spec = self._parameters(model, roles, data)
        held = settings.held(spec.names, spec.scales)
        arrays = frailty_data(data, model, roles)
        is_reml = self.method == "reml" and bool(spec.free.any())
        try:
            with settings.driver() as driver, np.errstate(all="ignore"):
                found = solve_frailty(spec, arrays, driver, is_reml, _start(spec, settings), held)
                fit, effects = _fitted(spec, roles, data, arrays, found, settings.sandwich)
        except (NoMode, np.linalg.LinAlgError):
            raise ValueError(
                "The frailties grow without bound, as when they can order the events perfectly. Use "
                'more data, fewer levels, or correlation="shared".'
            ) from None
        return Solution(
            fit=fit,
            names=spec.names,
            scales=spec.scales,
            natural=spec.natural,
            theta=np.r_[found.beta, found.theta],
            covariance=fit.covariance,
            held=held,
            log_likelihood=found.value,
            n_parameters=spec.n_fixed + int(spec.free.sum()) - len(held),
            n_units=float(arrays.sets.mass.sum()),
            n_iter=driver.n_iter,
            failure=found.failure,
            boundary=spec.boundary(found.theta),
            effects=effects,
            facts=self._facts(spec, roles, data, arrays),
            likelihood_key=(roles.efron, data.stratum.max()),
            restricted_key=found.design_key if is_reml else None,
        )

    def _parameters(self, model: Model, roles: FrailtyRoles, data: Episodes) -> FrailtyModel:
        if not roles.serial:
            return FrailtyModel(model, None, None)
        subject = roles.groupings[-1].name
        if self.correlation == "ar1" and data.hierarchy.tree.n_leaves == len(data.order):
            raise ValueError(
                f"Every {subject} has a single episode, so there is no serial correlation to "
                'estimate. Use correlation="shared".'
            )
        return FrailtyModel(model, subject, self.correlation)

    def _facts(
        self, spec: FrailtyModel, roles: FrailtyRoles, data: Episodes, arrays: FrailtyData
    ) -> dict[str, str]:
        method = self.method.upper() if spec.free.any() else "partial likelihood"
        facts = {"Method": f"{method}, {'Efron' if roles.efron else 'Breslow'} ties"}
        if data.strata is not None:
            facts["Strata"] = str(len(data.strata))
        if spec.free.any():
            binned = f"approximate, with events in {arrays.bins[-1] + 1} bins"
            facts["Traces"] = "exact" if arrays.is_exact else binned
        facts["Stored data"] = (
            "each episode's frailty and each risk set's means, for forecasts and bands"
        )
        return facts


def _start(spec: FrailtyModel, settings: Settings) -> Array:
    warm = settings.warm_values(spec.names)
    if warm is not None:
        return spec.standardized(warm)
    given = settings.given_start(spec.names, spec.scales)
    return given.subset(given.places >= spec.n_fixed).reach(spec.variances, spec.start)


def _fitted(
    spec: FrailtyModel,
    roles: FrailtyRoles,
    data: Episodes,
    arrays: FrailtyData,
    found: FrailtySolution,
    sandwich: Sandwich | None,
) -> tuple[FrailtyFit, list[LevelEffects]]:
    covariance = found.covariance.copy()
    baseline = _baseline(data, arrays, found)
    if sandwich:
        cluster = data.hierarchy.tree.units[0][data.hierarchy.leaf]
        by_row = replace(sandwich, groups=sandwich.groups[cluster])
        influence = found.influence()
        covariance[: spec.n_fixed, : spec.n_fixed] = by_row.covariance(influence)
        if found.mode is None:
            robust = RobustBaseline.of(found.partial, by_row.groups, influence)
            baseline = replace(baseline, robust=robust)

    levels: list[LevelEffects] = []
    episodes: list[LevelEffects] = []
    history = None
    if found.mode is not None:
        spread = found.mode.factorization.spread()
        levels = _level_effects(spec, data, found.mode, spread, found.theta)
        if spec.subject is not None:
            history = FrailtyHistory(
                subjects=data.hierarchy.labels[spec.subject],
                subject=data.hierarchy.leaf,
                order=data.order,
                frailty=found.mode.effects.frailties,
                error=np.sqrt(spread.frailty_variances()),
            )
            episodes = [_episode_effects(spec, roles, history, found.theta)]
    fit = FrailtyFit(
        spec=spec,
        roles=roles,
        beta=found.beta,
        theta=found.theta,
        covariance=covariance,
        baseline=baseline,
        effects=[pd.DataFrame(level.means, level.units, level.names) for level in levels],
        errors=[pd.DataFrame(level.errors, level.units, level.names) for level in levels],
        history=history,
    )
    return fit, levels + episodes


def _baseline(data: Episodes, arrays: FrailtyData, found: FrailtySolution) -> StepBaseline:
    partial = found.partial
    sets = arrays.sets
    means = [partial.hazard / sets.mass * sets.over_rows(partial.risk * x) for x in arrays.x.T]
    return StepBaseline(
        strata=data.strata,
        stratum=sets.stratum,
        time=sets.time,
        hazard=partial.hazard,
        shift=partial.shift + arrays.x.mean(axis=0) @ found.beta,
        mass=sets.mass,
        means=np.reshape(means, (len(found.beta), len(sets.mass))).T,
    )


def _level_effects(
    spec: FrailtyModel, data: Episodes, mode: Mode, spread: Spread, theta: Array
) -> list[LevelEffects]:
    effects = []
    first_leaves = mode.factorization.data.tree.first_leaves
    for level, start, first in zip(
        spec.levels, effect_starts(spec.levels), first_leaves, strict=False
    ):
        block = slice(start, start + level.size)
        root = level.basis @ level.factor(theta)
        effects.append(
            LevelEffects(
                # The subject's own name is taken by its frailties.
                level=f"{level.name} slopes" if level.name == spec.subject else level.name,
                names=level.effects,
                units=data.hierarchy.labels[level.name],
                means=mode.effects.paths[first, block] @ root.T,
                errors=np.linalg.norm(root @ spread.paths[first, block], axis=2),
                covariance=root @ root.T,
            )
        )
    return effects


def _episode_effects(
    spec: FrailtyModel, roles: FrailtyRoles, history: FrailtyHistory, theta: Array
) -> LevelEffects:
    subjects = history.subjects[history.subject]
    labels = [subjects.get_level_values(k) for k in range(subjects.nlevels)]
    order = pd.Index(history.order.astype(int), name=roles.order or "order")
    return LevelEffects(
        level=str(spec.subject),
        names=["frailty"],
        units=pd.MultiIndex.from_arrays([*labels, order]),
        means=history.frailty[:, None],
        errors=history.error[:, None],
        covariance=np.full((1, 1), spec.prior(theta).variance),
    )
