"""From chains to estimates, information criteria and diagnostics."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._data.messages import some
from .._model.chain import Target
from .._model.model import Model
from .._model.problem import Problem
from .._model.sampling import Chains, Pointwise
from .._optimize.smoothing import precision
from .._typing import Array
from .draws import effective_size, r_hat
from .estimates import Estimates
from .inferred import Inferred
from .smooths import smoothing_table

WORST_R_HAT, FEWEST_DRAWS, LOWEST_ACCEPTANCE = 1.05, 100, 0.2


def tau_names(model: Model) -> list[tuple[str, str]]:
    return [
        (smooth.name[0], f"{kind}({smooth.name[1]})")
        for smooth in model.smooths
        for kind in ("tau", "tau2")[: len(smooth.penalties)]
    ]


def _failure(diagnostics: pd.DataFrame, acceptance: pd.Series) -> str | None:
    problems = []
    if (bad := diagnostics.r_hat[diagnostics.r_hat > WORST_R_HAT]).size:
        problems.append(f"R-hat is up to {bad.max():.2f} for {some(bad.nlargest(9).index)}")
    if (bad := diagnostics.ess[diagnostics.ess < FEWEST_DRAWS]).size:
        problems.append(
            f"the effective sample size is down to {bad.min():.0f} for {some(bad.nsmallest(9).index)}"
        )
    if (bad := acceptance[acceptance < LOWEST_ACCEPTANCE]).size:
        problems.append(f"the acceptance rate is down to {bad.min():.2f} for {some(bad.index)}")
    remedy = ". Raise n_draws, thin or n_warmup, or fit again with warm_start=True to add draws."
    return "; ".join(problems) + remedy if problems else None


def summarize(target: Target, problem: Problem, chains: Chains) -> Inferred:
    model, parameters = problem.model, problem.model.parameters
    draws: Array = np.vstack(list(chains.theta))
    theta, covariance = draws.mean(axis=0), np.cov(draws.T)
    natural = np.array([model.natural(own) for own in draws]).reshape(chains.theta.shape)
    estimates = Estimates.of_draws(parameters.names, parameters.scales, natural)
    plan, check = problem.settle(target.plan, theta)

    strengths = np.exp(np.log(chains.strengths).mean(axis=(0, 1)))
    penalty = precision(target.penalties, strengths, len(theta))
    information = problem.likelihood(plan.rough())(theta).information
    lost = np.diag(np.linalg.pinv(information + penalty, hermitian=True) @ penalty)

    everything = np.concatenate([natural, chains.strengths**-0.5], axis=2)
    index = pd.MultiIndex.from_tuples(parameters.names + tau_names(model), names=["part", "term"])
    diagnostics = pd.DataFrame(
        {"r_hat": r_hat(everything), "ess": effective_size(everything)}, index
    )
    diagnostics = diagnostics.sort_index()
    steps = [f"effects of {level.name}" for level in model.levels] + list(target.blocks)
    rates = np.mean([record.accepted / record.n_iter for record in chains.records], axis=0)
    acceptance = pd.Series(rates, steps, name="acceptance")
    dic, p_dic = chains.dic(target)
    pointwise = Pointwise.of(problem, plan, chains.theta, chains.spread_draws())
    waic, p_waic = pointwise.waic()
    mean, errors = chains.effect_moments(model.effect_basis)
    attributes = {
        "dic_": dic,
        "waic_": waic,
        "diagnostics_": diagnostics,
        "acceptance_": acceptance,
    }
    if model.smooths:
        attributes["smoothing_"] = smoothing_table(model, lost, strengths)
    prior = target.prior
    facts = {
        "Method": "posterior sampling, {} chains of {} draws".format(*natural.shape),
        "Priors": f"{prior.scales.kind}{list(prior.scales.values)}; coefficients' sd {prior.coefficient_sd:g}",
        "Acceptance": ", ".join(f"{name} {rate:.2f}" for name, rate in acceptance.items()),
        "R-hat": f"at most {diagnostics.r_hat.max():.3f}",
        "Effective sample size": f"at least {diagnostics.ess.min():.0f}, median {diagnostics.ess.median():.0f}",
        "DIC": f"{dic:.1f} ({p_dic:.1f} effective parameters, given the effects)",
        "WAIC": f"{waic:.1f} ({p_waic:.1f} effective parameters, effects integrated out)",
    }
    return Inferred(
        model,
        theta,
        covariance,
        estimates,
        check.value,
        len(theta) - float(lost.sum()),
        plan,
        check.error,
        check.accurate,
        chains.records[0].n_iter,
        _failure(diagnostics, acceptance),
        (
            np.linalg.solve(model.layout.factor(theta), mean).T,
            problem.effect_moments(plan, theta)[1],
            errors.T,
        ),
        facts,
        attributes | {"_chains": replace(chains, pointwise=pointwise.compact())},
        draws,
    )
