"""Checks of how a fit was computed."""

from typing import Any

from .._calls import checks_keywords
from .._spec.names import locate
from ._axes import axes
from ._inputs import options_of, unwrapped
from ._style import colour, key_line, legend_above, line_style, n_series, symbol


@checks_keywords(options_of("integration_convergence"))
def plot_integration_convergence(
    model: Any, X: Any, y: Any = None, *, ax: Any = None, **options: Any
) -> Any:
    """Plot how far the log-likelihood under each rule is from that under the finest.

    Parameters
    ----------
    model : fitted GeneralHazard, JointLongSurv or MultiOutcomeModel
    X, y
        As for `fit`.
    ax : Axes, optional
    **options
        Passed to `integration_convergence`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from mixedsurv import GeneralHazard, Surv
    >>> from mixedsurv.datasets import load_kidney
    >>> kidney = load_kidney()
    >>> y = Surv(kidney.time, kidney.status)
    >>> model = GeneralHazard("female + (1 | id)", baseline="weibull").fit(kidney, y)
    >>> ax = plot_integration_convergence(model, kidney, y)
    """
    model, X = unwrapped(model, X, "integration_convergence", "a model that integrates by a rule")
    values = model.integration_convergence(X, y, **options)
    ax = axes(ax)
    gaps = (values - values.iloc[-1]).abs().clip(lower=1e-12).iloc[:-1]
    k = n_series(ax)
    ax.loglog(gaps, marker=symbol(k), label=f'integration="{values.name}"', **line_style(k))
    ax.set_xticks(gaps.index, list(map(str, gaps.index)))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="Points of the rule (n_points)", ylabel="Error of the log-likelihood")
    legend_above(ax, ax.get_legend_handles_labels()[0])
    return ax


@checks_keywords()
def plot_trace(model: Any, term: Any, *, ax: Any = None) -> Any:
    """Plot each chain's draws of one parameter.

    Parameters
    ----------
    model : JointLongSurv fitted with ``method="mcmc"``
    term : str or (part, str)
        A column of `posterior_draws`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from mixedsurv import JointLongSurv
    >>> from mixedsurv.datasets import make_joint
    >>> X, y = make_joint(100, random_state=0)
    >>> model = JointLongSurv("marker ~ time + (1 | id)", time="time", method="mcmc")
    >>> model = model.set_params(n_draws=500, n_warmup=100).fit(X, y)
    >>> ax = plot_trace(model, "value(marker)")
    """
    model, _ = unwrapped(model, having="posterior_draws", what="a sampled model")
    draws = model.posterior_draws()
    ax = axes(ax)
    of_term = draws.iloc[:, locate(term, list(draws.columns), "term")]
    for k, (_, chain) in enumerate(of_term.unstack("chain").items()):
        ax.plot(chain, color=colour(k), linewidth=0.5, alpha=0.8)
    keys = [key_line(color=colour(j), label=f"Chain {j + 1}") for j in range(k + 1)]
    legend_above(ax, keys, 4)
    ax.set(xlabel="Draw", ylabel=of_term.name[1])
    return ax
