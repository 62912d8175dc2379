"""A frailty model's rows at risk, and their influence on its coefficients."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..._data.episodes import Episodes
from ..._data.records import Spells
from ..._optimize.errors import NoMode
from ..._typing import Array
from ..risk_rows import Influence, RiskRows, Risks, covariates_of
from .curvature import Curvature, Factorization, FrailtyData
from .design import frailty_data
from .estimate import FrailtyEstimate
from .mode import find_mode, null_curvature
from .partial import Partial


def _at_mode(fit: FrailtyEstimate, data: Episodes) -> tuple[FrailtyData, Partial]:
    """Predict the effects from these data, with the coefficients and variances of the fit."""
    arrays = frailty_data(data, fit.spec.model, fit.roles)
    arrays = replace(arrays, x=arrays.x[:, :0], offset=arrays.offset + arrays.x @ fit.beta)
    if not fit.spec.free.any():
        return arrays, Partial(arrays.sets, arrays.offset)
    try:
        with np.errstate(all="ignore"):
            mode = find_mode(null_curvature(arrays, np.zeros(0)), fit.spec.prior(fit.theta), 1e-9)
    except (NoMode, np.linalg.LinAlgError):
        raise ValueError(
            "The frailties cannot be predicted from these data. Check that the covariates have "
            "the units of the fit."
        ) from None
    return arrays, mode.factorization.curvature.partial


def _columns(fit: FrailtyEstimate, data: Episodes, outcome: str) -> Array:
    predictor = fit.spec.model.outcomes[outcome].predictor
    table = data.sample.table.take(data.sample.records[outcome].row)
    return predictor.design.matrix(table)[:, predictor.groups[0].columns]


def risk_rows(fit: FrailtyEstimate, data: Episodes, outcome: str) -> RiskRows:
    spells = data.sample.records[outcome]
    assert isinstance(spells, Spells)
    _, partial = _at_mode(fit, data)
    x = _columns(fit, data, outcome)
    return RiskRows(
        entry=spells.start,
        time=spells.stop,
        event=spells.event,
        stratum=data.stratum,
        weight=data.sample.weights_of(spells),
        row=spells.row,
        efron=fit.roles.efron,
        covariates=covariates_of(fit.spec.model, outcome),
        at_exit=x,
        risks=Risks(partial.eta, x),
    )


def influence(
    fit: FrailtyEstimate, data: Episodes, outcome: str, held: Collection[tuple[str, str]]
) -> Influence:
    """The effects follow the coefficients, and the variances stay where they are."""
    covariates = covariates_of(fit.spec.model, outcome)
    free = np.flatnonzero([(outcome, covariate.name) not in held for covariate in covariates])
    arrays, partial = _at_mode(fit, data)
    x = _columns(fit, data, outcome)[:, free]
    x = x - x.mean(axis=0)
    if fit.spec.free.any():
        curvature = Curvature(replace(arrays, x=x), partial)
        directions = Factorization(curvature, fit.spec.prior(fit.theta)).beta_directions()
        by_row = [partial.influence(x @ moved.beta, moved.random) for moved in directions]
    else:
        information = (x.T * arrays.sets.weights) @ partial.information_times(x)
        root = np.linalg.inv(np.linalg.cholesky(information))
        by_row = [partial.influence(x @ moved, 0.0) for moved in root.T @ root]

    tree = data.sample.tree
    cluster = tree.units[0][data.sample.records[outcome].leaf]
    changes = np.zeros((tree.n_clusters, len(covariates)))
    for column, values in zip(free, by_row, strict=True):
        changes[:, column] = np.bincount(cluster, values, tree.n_clusters)
    return Influence(covariates, changes)
