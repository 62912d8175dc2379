"""Fits whose random effects come to decide an outcome."""

import numpy as np
import pandas as pd
import pytest

from mixedsurv import (
    JointLongSurv,
    MultiOutcomeModel,
    Outcome,
    Surv,
)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_a_marker_that_separates_perfectly_stops_early(small_pbc, family):
    X = small_pbc
    noise = np.random.default_rng(0).normal(0, 0.1, len(X))
    countdown = X.year - X.years - 5 * (1 - X.died) + noise
    model = JointLongSurv("m ~ year + (1 | id)", survival="value(m)", time="year", family=family)
    with pytest.warns(UserWarning, match="separate"):
        model.fit(X.assign(m=countdown if family == "gaussian" else X.died), Surv(X.years, X.died))
    assert not model.converged_ and model.n_iter_ < 80


def test_a_loading_that_runs_away_is_not_converged():
    rng, rows = np.random.default_rng(0), []
    for i in range(150):
        frailty, start = rng.normal(0, 0.7), 0
        death = np.exp(rng.normal(0.5 - frailty, 0.7))
        end = min(death, 3)
        while (stop := start + rng.exponential(np.exp(-frailty))) < end:
            rows.append({"id": i, "start": start, "stop": stop, "event": 1, "x": i % 2})
            start = stop
        rows.append(
            {
                "id": i,
                "start": start,
                "stop": end,
                "event": 0,
                "end": end,
                "died": death < 3,
                "x": i % 2,
            }
        )
    outcomes = [
        Outcome("Surv(stop, event, entry=start) ~ x + U[id]", "weibull"),
        Outcome("Surv(end, died) ~ x + loading(U[id])", "weibull"),
    ]
    with pytest.warns(UserWarning, match=r"loading\(U\[id\]\) \(died\) runs off to infinity"):
        assert not MultiOutcomeModel(outcomes).fit(pd.DataFrame(rows)).converged_
