"""Fit small, awkward simulated data sets, and count how the fits end.

    python benchmarks/stress.py [--replicates 1000]

Each has few clusters, and any of: few events, a variance of 0, outliers, single visits, tied times.
Refusing data with a ValueError that names the cause is an ending too. Anything else is a fault.
"""

import signal
import sys
import traceback
import warnings

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from study import n_replicates, print_table, replicate

import mixedsurv
from mixedsurv import (
    LMEIOU,
    GeneralHazard,
    JointLongSurv,
    LogGammaBivariateLME,
    MultilevelFrailtyAR1,
    MultiOutcomeModel,
    Outcome,
    Surv,
)

SECONDS = 120


def awkward(rng):
    n = rng.choice([4, 8, 15, 40])
    subject = np.repeat(np.arange(n), rng.integers(1, rng.choice([3, 7]), n, endpoint=True))
    effects = rng.normal(0, rng.choice([0, 0.3, 2], 2), (n, 2))[subject]
    x, trt, size = rng.normal(size=n)[subject], rng.integers(2, size=n)[subject], len(subject)
    end, eta = rng.choice([0.15, 1, 5]), effects[:, 0] + 0.5 * x + rng.choice([0, 3]) * trt
    first = np.searchsorted(subject, subject)
    death, gap = rng.exponential(np.exp(-eta))[first], rng.exponential(np.exp(-eta))
    if rng.random() < 0.3:
        death, gap = np.ceil(10 * death) / 10, np.ceil(10 * gap) / 10
    time = np.minimum(death, end) * rng.uniform(size=size) * (first != np.arange(size))
    noise = rng.standard_t(rng.choice([1, 30]), (2, size))
    columns = {
        "id": subject,
        "center": subject % 2,
        "time": time,
        "x": x,
        "trt": trt,
        "marker": effects[:, 0] + (0.3 + effects[:, 1]) * time + 0.5 * noise[0],
        "other": effects[:, 0] + noise[1],
        "count": rng.poisson(np.exp(np.clip(eta, -5, 4))),
        "binary": rng.random(size) < 1 / (1 + np.exp(-eta)),
        "stop": np.minimum(death, end),
        "died": death < end,
        "gap": np.minimum(gap, end),
        "event": gap < end,
    }
    return pd.DataFrame(columns)


def choose(seed, rng, data):
    bar, gaps = str(rng.choice(["(1 | id)", "(1 + time | id)"])), Surv(data.gap, data.event)
    baseline = str(rng.choice(["weibull", "royston_parmar", "piecewise", "gompertz", "spline"]))
    response, family = [
        ("count", "poisson"),
        ("count", "negative_binomial"),
        ("binary", "bernoulli"),
    ][rng.integers(3)]
    frailty = {
        "correlation": rng.choice(["ar1", "shared", "independent"]),
        "method": rng.choice(["reml", "ml"]),
    }
    outcomes = [
        Outcome(f"{response} ~ x + U[id]", family),
        Outcome("Surv(gap, event) ~ trt + loading(U[id])", "weibull"),
    ]
    return [
        (
            GeneralHazard(
                f"x + trt + (1 | {rng.choice(['id', 'center/id'])})",
                baseline=str(rng.choice([baseline, "lognormal"])),
            ),
            gaps,
        ),
        (
            JointLongSurv(
                f"marker ~ time + {bar}",
                survival="trt + value(marker)",
                time="time",
                baseline=baseline,
            ),
            Surv(data.stop, data.died),
        ),
        (
            MultilevelFrailtyAR1(
                "x + trt",
                subject="id",
                cluster=rng.choice([None, "center"]),
                **{k: str(v) for k, v in frailty.items()},
            ),
            gaps,
        ),
        (
            LMEIOU(f"time + x + {bar}", time="time", process=rng.choice(["iou", "brownian", None])),
            data.marker,
        ),
        (LogGammaBivariateLME(f"time + {bar}"), data[["marker", "other"][: rng.integers(1, 3)]]),
        (MultiOutcomeModel(outcomes), None),
    ][seed % 6]


def hang(*arguments):
    raise TimeoutError


def ending(seed):
    rng = np.random.default_rng(seed)
    data = awkward(rng)
    model, y = choose(seed, rng, data)
    signal.signal(signal.SIGALRM, hang)
    signal.alarm(SECONDS)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit(data, y).report()
        if others := [w for w in caught if not issubclass(w.category, ConvergenceWarning)]:
            outcome, detail = (
                "FAULT",
                f"{others[0].message} at {others[0].filename}:{others[0].lineno}",
            )
        elif not model.converged_ or caught:
            outcome, detail = ("warned", str(caught[0].message)) if caught else ("FAULT", "silent")
        else:
            table = model.summary().loc[
                model.coef_.index
                if model.coef_.index.nlevels > 1
                else (slice(None), model.coef_.index),
                :,
            ]
            numbers = np.r_[
                table.estimate,
                table.std_error,
                model.log_likelihood_,
                np.ravel(model.predict(data)),
            ]
            sound = np.isfinite(numbers).all() and (
                model.boundary_ or model.summary().std_error.notna().all()
            )
            outcome, detail = (
                ("FAULT", "NaN")
                if not sound
                else ("boundary" if model.boundary_ else "converged", "")
            )
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        ours = (
            type(error) is ValueError
            and place.filename.startswith(mixedsurv.__path__[0])
            and "raise" in place.line
        )
        outcome, detail = (
            "refused" if ours else "FAULT",
            f"{error!r} at {place.filename}:{place.lineno}",
        )
    finally:
        signal.alarm(0)
    return seed, type(model).__name__, outcome, detail


if __name__ == "__main__":
    results = pd.DataFrame(
        replicate(ending, n_replicates(__doc__, 1000)),
        columns=["seed", "estimator", "ending", "detail"],
    )
    counts = pd.crosstab(results.estimator, results.ending, margins=True)
    print_table(
        counts.reindex(
            columns=["converged", "boundary", "warned", "refused", "FAULT"], fill_value=0
        )
    )
    causes = results.detail[results.ending.isin(["warned", "refused"])].str.replace(
        r"^\w+ did not converge: |^ValueError\(.", "", regex=True
    )
    print(causes.str.replace(r"[\d.]+|'\w+'", "_", regex=True).str[:25].value_counts().to_string())
    faults = results[results.ending == "FAULT"]
    for row in faults.itertuples():
        print(row.seed, row.estimator, row.detail)
    sys.exit(len(faults) > 0)
