"""Posterior sampling for an estimator of the general model."""

from dataclasses import replace
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._data.messages import check_positive
from .._inference.export import to_arviz
from .._inference.inferred import Inferred
from .._inference.posterior import summarize, tau_names
from .._inference.robust import Sandwich
from .._integrate.adaptation import NoMode
from .._integrate.choice import Plan
from .._model.chain import Target, first_states
from .._model.fitting import approach, first_smoothing
from .._model.priors import Prior, ScalePrior
from .._model.problem import Problem
from .._model.sampling import Chains, Pointwise, Schedule, run_chains
from .._optimize.constraint import Held
from .._optimize.driver import Driver
from .._typing import Array
from .._workers import one_blas_thread
from .marginal import MarginalEstimator


class SamplingEstimator(MarginalEstimator):
    """Samples where ``method`` is "mcmc", and else maximises."""

    _chains: Chains
    method: str
    n_draws: int
    n_warmup: int
    n_chains: int
    thin: int
    prior: Any
    coefficient_sd: float

    def _infer(
        self, problem: Problem, plan: Plan, start: Array, held: Held, sandwich: Sandwich | None
    ) -> Inferred:
        if self.method != "mcmc":
            return super()._infer(problem, plan, start, held, sandwich)
        if len(held) or sandwich or (problem.sample.weights != 1).any():
            raise ValueError(
                'fixed, robust and weights other than 0 and 1 have no posterior. Use method="mode", '
                "or repeat subjects under new ids in place of weights."
            )
        check_positive("coefficient_sd", self.coefficient_sd)
        schedule = Schedule(self.n_draws, self.n_warmup, self.n_chains, self.thin)
        prior = Prior(problem.model, ScalePrior.of(self.prior), self.coefficient_sd)
        smoothing, sample = first_smoothing(problem), problem.sample
        # The start values depend on every design and response, so they tell data sets apart.
        inputs = start, problem.model.parameters.transform, sample.key(), sample.tree.units
        key = joblib.hash(
            [inputs, problem.model.parameters.names, repr(prior.scales), self.coefficient_sd, plan]
        )
        last = getattr(self, "_chains", None) if self.warm_start else None
        try:
            with one_blas_thread, np.errstate(all="ignore"):
                if last and last.key == key and len(last.states) == self.n_chains:
                    plan, schedule = (
                        replace(plan, time_points=last.time_points),
                        replace(schedule, n_warmup=0),
                    )
                    target = Target(prior, sample, plan, smoothing.penalties)
                else:
                    with Driver(self.max_iter, self.tol, self.verbose) as driver:
                        theta, smoothing = approach(problem, plan, driver, start, None, smoothing)
                    plan = replace(plan, time_points=problem.settle(plan, theta)[0].time_points)
                    target = Target(prior, sample, plan, smoothing.penalties)
                    seeds = np.random.SeedSequence(self._seed()).spawn(self.n_chains)
                    states = first_states(target, theta, smoothing.strengths, seeds)
                    last = Chains(states, [], key, plan.time_points)
                return summarize(
                    target, problem, run_chains(target, last, schedule, self.n_jobs, self.verbose)
                )
        except (NoMode, np.linalg.LinAlgError):
            raise ValueError(
                "The chains ran off to where the likelihood is not finite, as when a covariate separates "
                'the events. Fit with method="mode" to see which, or lower coefficient_sd.'
            ) from None

    def posterior_draws(self) -> pd.DataFrame:
        """Return the draws of a fit with ``method="mcmc"``.

        Returns
        -------
        DataFrame
            Indexed by ``(chain, draw)``, with a column for each row of `summary` and for the
            ``tau`` of each smooth.
        """
        check_is_fitted(self)
        estimates = self._result.estimates
        if estimates.draws is None:
            raise ValueError('There are no draws. Fit with method="mcmc".')
        draws = np.concatenate([estimates.draws, self._chains.strengths**-0.5], axis=2)
        index = pd.MultiIndex.from_product(
            list(map(range, draws.shape[:2])), names=["chain", "draw"]
        )
        columns = pd.MultiIndex.from_tuples(
            estimates.names + tau_names(self._state.model), names=["part", "term"]
        )
        return pd.DataFrame(draws.reshape(len(index), -1), index, columns).sort_index(axis=1)

    def to_arviz(self, X: Any = None, y: Any = None) -> Any:
        """Export the draws to ArviZ, which the ``bayes`` extra installs.

        Parameters
        ----------
        X, y : optional
            The data, as for `fit`. With them the log-likelihood is evaluated at every draw, which
            the Pareto diagnostics of ``arviz.loo`` need. Without them it is given at the 100 or
            so draws that ``waic_`` uses, under their numbers in the posterior.

        Returns
        -------
        InferenceData, or DataTree under ArviZ 1
            The posterior has a variable per part, such as ``survival``, with the dimension
            ``survival_term``; a ``/`` in the name of a part becomes ``_``. The sample statistics
            hold the ``deviance`` given the effects. The log-likelihood holds ``marginal``, by
            top-level ``cluster`` with the effects integrated out.
        """
        draws = self.posterior_draws()
        if (X is None) != (y is None):
            raise ValueError("to_arviz takes both X and y, or neither.")
        deviance = np.array([record.deviance for record in self._chains.records])
        outermost = self._state.model.levels[0].name
        if X is None:
            clusters = self._state.modes[outermost].index
            return to_arviz(draws, deviance, self._chains.pointwise, clusters)
        _, problem, hierarchy = self._problem(X, y)
        theta = self._chains.theta
        with one_blas_thread:
            pointwise = Pointwise.of(problem, self._state.plan, theta, np.arange(theta.shape[1]))
        return to_arviz(draws, deviance, pointwise, hierarchy.labels[outermost])
