"""Why a fit did not converge, in the user's terms."""

from collections.abc import Callable, Sequence

import numpy as np

from .._optimize.newton import Optimum, Status
from .._typing import Array
from .estimates import jacobian


def diagnose(
    optimum: Optimum, names: Sequence[tuple[str, str]], natural: Callable[[Array], Array]
) -> str | None:
    """Return what is wrong with an optimum, or None if it is a proper maximum."""
    if optimum.status is Status.BAD_START:
        return (
            "the likelihood is not finite at the start values. Look for extreme values in the data."
        )

    def involved(direction: Array) -> str:
        slopes = np.nan_to_num(jacobian(natural, optimum.theta))
        change = np.abs(slopes @ direction) / np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
        order = np.argsort(-change)[:4]
        return ", ".join(
            "{1} ({0})".format(*names[k]) for k in order if change[k] >= 0.3 * change.max()
        )

    if optimum.status is Status.MAX_ITER:
        return (
            f"max_iter={optimum.n_iter} was reached while {involved(optimum.direction)} still moved. "
            "Raise max_iter, or simplify the model."
        )
    if optimum.status is Status.NO_ASCENT:
        return (
            f"no step in {involved(optimum.direction)} raises the likelihood, although it is not at "
            "a maximum. Simplify the model, or integrate with more points."
        )
    direction = optimum.direction
    if optimum.status is Status.CONVERGED:
        curvature, axes = np.linalg.eigh(optimum.information[np.ix_(optimum.free, optimum.free)])
        if len(curvature) == 0 or (
            curvature[0] > 1e-13 * curvature[-1]
            and curvature[0] > 1e-7 * min(1.0, float(np.median(curvature)))
        ):
            return None
        direction = np.zeros(len(direction))
        direction[optimum.free] = axes[:, 0]
    return (
        f"the data do not determine {involved(direction)}: the estimate is infinite, as when a "
        "covariate separates the events, or the likelihood is flat. Remove or merge that term."
    )
