"""The fits that `compare.py` times: their data, mixedsurv's model, and the peers."""

import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from io import StringIO

import numpy as np
import pandas as pd

from mixedsurv import (
    LMEIOU,
    GeneralHazard,
    JointLongSurv,
    MultilevelFrailtyAR1,
    MultiOutcomeModel,
    Outcome,
    Surv,
)
from mixedsurv.datasets import load_gbsg, load_pbc, make_iou, make_recurrent


@dataclass(frozen=True)
class Case:
    """`fit` returns estimates and standard errors; each peer returns the same, or the first few.

    A peer is an R script in peers/ with its arguments, or a function that imports a Python
    package and returns the function to time. Peers agree if within `agreement` standard errors.
    """

    data: Callable
    fit: Callable
    peers: dict
    agreement: float = 0.25


def answer(model, part, terms):
    assert model.converged_
    table = model.summary().loc[part].loc[terms]
    return table.estimate.tolist(), table.std_error.tolist()


def pbc(n_markers, markers=("log_bili", "log_protime10", "albumin", "log_ast")):
    names = {"id": "id", "year": "time", "trt": "trt", "years": "stop", "died": "event"}
    names |= {marker: f"marker{k + 1}" for k, marker in enumerate(markers[:n_markers])}
    return load_pbc()[list(names)].rename(columns=names)


def gaussian_markers(n_markers, n_subjects=1000):
    """Correlated linear markers at yearly visits, each with its own effect on the hazard.

    There are about five visits per subject, and about half of the subjects have the event.
    """
    rng = np.random.default_rng(0)
    association = np.resize([0.35, -0.25, 0.0, 0.2, 0.0, -0.25, 0.25, 0.35, -0.25, -0.1], n_markers)
    trt = rng.binomial(1, 0.5, n_subjects)
    effects = rng.normal(0, 0.25**0.5, (n_subjects, 1))
    effects = effects + rng.normal(0, 0.75**0.5, (2, n_subjects, n_markers))
    intercept, slope = effects[0], 0.1 + 0.25 * effects[1]
    rate, growth = 0.11 * np.exp(0.3 * trt + intercept @ association), slope @ association
    needed = growth * rng.exponential(size=n_subjects) / rate
    with np.errstate(divide="ignore"):  # under a falling hazard the event may never come
        death = np.log1p(np.maximum(needed, -1)) / growth
    stop = np.minimum(death, rng.uniform(3, 10, n_subjects))
    subject, time = np.nonzero(np.arange(10) < stop[:, None])
    values = rng.normal(intercept[subject] + slope[subject] * time[:, None], 0.5)
    columns = {"id": subject + 1, "time": 1.0 * time, "trt": trt[subject]}
    columns |= {"stop": stop[subject], "event": 1 * (death == stop)[subject]}
    return pd.DataFrame(columns | {f"marker{k + 1}": own for k, own in enumerate(values.T)})


def from_r(code):
    """Read a data set that may not be bundled from the R package that has it."""
    script = f"write.csv({{{code}}}, row.names = FALSE)"
    text = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    return pd.read_csv(StringIO(text.stdout))


def aids():
    columns = 'id = patient, time = obstime, marker1 = CD4, trt = 1 * (drug == "ddI")'
    return from_r(f"with(JM::aids, data.frame({columns}, stop = Time, event = death))")


def joint_problem(data, **settings):
    """Return a model with a random line and a value link per marker, and its `X` and `y`."""
    markers = [name for name in data if name.startswith("marker")]
    formulas = [f"{name} ~ time + (1 + time | id)" for name in markers]
    model = JointLongSurv(formulas, time="time", **settings)
    return model, data[["id", "time", "trt", *markers]], Surv(data.stop, data.event)


def fit_joint(data, **settings):
    model, X, y = joint_problem(data, **settings)
    links = [f"value({name})" for name in X if name.startswith("marker")]
    return answer(model.fit(X, y), "survival", links)


def fit_shared_effects(data):
    """FastJM's model: the hazard loads on the random intercept and slope."""
    loadings = ["loading(U[id])", "loading(V[id])"]
    model = JointLongSurv(
        "marker1 ~ time + U[id] + time:V[id]",
        survival=" + ".join(["trt", *loadings]),
        time="time",
        baseline="cox",
        covariance="unstructured",
    )
    return answer(model.fit(data, Surv(data.stop, data.event)), "survival", ["trt", *loadings])


def fit_slopes_and_links(data, **settings):
    model, X, y = joint_problem(data, **settings)
    model.fit(X, y)
    markers = [name for name in X if name.startswith("marker")]
    slopes = [answer(model, name, ["time"]) for name in markers]
    return np.hstack([*slopes, answer(model, "survival", [f"value({name})" for name in markers])])


def jmstate_joint():
    import torch
    from jmstate import MultiStateJointModel
    from jmstate.functions.base_hazards import Weibull
    from jmstate.types import ModelData, ModelDesign, ModelParameters, PrecisionParameters

    def line(t, effects):
        return (effects[..., :1] + effects[..., 1:] * t).unsqueeze(-1)

    def fit(data):
        torch.manual_seed(0)
        wide, subjects = (
            data.set_index(["id", data.groupby("id").cumcount()]).unstack(),
            data.groupby("id").first(),
        )
        x, t, y, end = (
            torch.tensor(own.to_numpy(), dtype=torch.float32)
            for own in (subjects[["trt"]], wide.time, wide.marker1, subjects[["stop"]])
        )
        paths = [
            [(0.0, 0), (stop, 1)][: 1 + event]
            for stop, event in zip(end[:, 0].tolist(), subjects.event, strict=True)
        ]
        spreads = (
            PrecisionParameters.from_covariance(torch.eye(k), kind)
            for k, kind in ((2, "full"), (1, "spherical"))
        )
        start = ModelParameters(
            torch.zeros(2),
            *spreads,
            {(0, 1): Weibull(0.1, 1.0)},
            {(0, 1): torch.zeros(1)},
            {(0, 1): torch.zeros(1)},
        )
        design = ModelDesign(
            lambda fixed, x, b: fixed + b, regression_fn=line, link_fns={(0, 1): line}
        )
        model = MultiStateJointModel(
            design, start, torch.optim.Adam(start.parameters(), lr=0.1), verbose=False
        )
        model.fit(ModelData(x, t, y[..., None], paths, end)).compute_summary()
        return [value.item() for name, value in start.named_parameters() if "link" in name]

    return fit


GBSG_TERMS = ["hormon", "age", "size", "nodes"]


def fit_gbsg(data):
    model = GeneralHazard(" + ".join(GBSG_TERMS)).fit(data, Surv(data.years, data.status))
    return answer(model, "survival", GBSG_TERMS)


def lifelines_spline():
    from lifelines import CoxPHFitter

    def fit(data):
        knots = np.exp(np.quantile(np.log(data.years[data.status == 1]), np.linspace(0, 1, 4)))
        model = CoxPHFitter(baseline_estimation_method="spline", knots=knots)
        return model.fit(data[[*GBSG_TERMS, "years", "status"]], "years", "status").params_[
            "beta_"
        ][GBSG_TERMS]

    return fit


def cd4(**settings):
    X, y = make_iou(1000, random_state=0, **settings)
    return X.assign(y=y, log_time=np.log(X.time), root_time=np.sqrt(X.time))


CD4_MEAN = "log_time + root_time + female + low_cd4"


def fit_process(process, effects, data):
    model = LMEIOU(f"{CD4_MEAN} + ({effects} | id)", time="time", process=process)
    return answer(model.fit(data, data.y), "response", ["female", "low_cd4"])


def statsmodels_mixed():
    from statsmodels.formula.api import mixedlm

    def fit(data):
        result = mixedlm(f"y ~ {CD4_MEAN}", data, groups="id", re_formula="~time").fit()
        return result.params[["female", "low_cd4"]]

    return fit


def recurrent(cluster_variance):
    """2,500 subjects with four episodes each, in 50 centres."""
    settings = {"n_clusters": 50, "phi": 1.0, "variance": 0.5, "follow_up": np.inf}
    X, y = make_recurrent(2500, cluster_variance=cluster_variance, random_state=0, **settings)
    return X.assign(time=np.minimum(y["time"], 2.0), event=1 * (y["time"] < 2.0))


def fit_frailty(cluster, data):
    settings = {"correlation": "shared", "method": "ml", "ties": "efron"}
    model = MultilevelFrailtyAR1("x + z", subject="id", cluster=cluster, **settings)
    return answer(model.fit(data, Surv(data.time, data.event)), "survival", ["x", "z"])


def spiders():
    return load_pbc().dropna(subset="spiders").rename(columns={"spiders": "y", "year": "time"})


def counts():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(1000), 6)
    time, trt, b = (
        np.tile(np.arange(6) / 3, 1000),
        subject % 2,
        rng.normal(0, [0.7, 0.3], (1000, 2))[subject],
    )
    mean = np.exp(0.5 + b[:, 0] + (0.2 + b[:, 1]) * time - 0.4 * trt)
    return pd.DataFrame({"id": subject, "time": time, "trt": trt, "y": rng.poisson(mean)})


def glmm(data, family, effects):
    """Both sides use GLMMadaptive's default of 11 nodes per dimension."""

    def fit(data):
        outcome = Outcome(f"y ~ time + trt + ({effects} | id)", family)
        return answer(
            MultiOutcomeModel([outcome], integration="aghq", n_points=11).fit(data),
            "y",
            ["time", "trt"],
        )

    return Case(data, fit, {"GLMMadaptive": ["GLMMadaptive", family, effects]})


def lectures():
    columns = "s, d, dept, service = 1 * (service == 1), y"
    return from_r(f"with(lme4::InstEval, data.frame({columns}))")


def fit_lectures(data):
    model = LMEIOU("service + (1 | s) + (1 | d) + (1 | dept)", process=None)
    return answer(model.fit(data, data.y), "response", ["Intercept", "service"])


def aggression():
    columns = 'id, item, Anger, Gender, btype, situ, y = 1 * (r2 == "Y")'
    return from_r(f"with(lme4::VerbAgg, data.frame({columns}))")


def fit_aggression(data):
    outcome = Outcome("y ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", "bernoulli")
    return answer(MultiOutcomeModel([outcome]).fit(data), "y", ["Intercept", "Anger"])


# JMbayes2 reports posterior means under a spline baseline, and jmstate and joineRML stop a stochastic
# ascent, so they agree less closely.
CASES = {
    "pbc_joint": Case(partial(pbc, 1), fit_joint, {"JM": ["JM"], "jmstate": jmstate_joint}, 0.5),
    "aids_joint": Case(aids, fit_joint, {"JM": ["JM"]}),
    "pbc_two_markers": Case(partial(pbc, 2), fit_joint, {"JMbayes2": ["JMbayes2"]}, 1.0),
    "pbc_four_markers": Case(partial(pbc, 4), fit_joint, {"JMbayes2": ["JMbayes2"]}, 1.0),
    "pbc_three_mixed": Case(
        partial(pbc, 3, ["log_bili", "albumin", "hepato"]),
        partial(fit_joint, family={"marker3": "bernoulli"}),
        {"JMbayes2": ["JMbayes2", "marker3"]},
        1.0,
    ),
    # Both peers leave the baseline unspecified, and FastJM links the hazard to the random effects
    # rather than to the current values, so only its markers' slopes are checked.
    "five_gaussian": Case(
        partial(gaussian_markers, 5),
        fit_slopes_and_links,
        {"joineRML": ["joineRML"], "FastJM": ["FastJM"]},
        1.0,
    ),
    "pbc_two_cox": Case(
        partial(pbc, 2, ["log_bili", "albumin"]),
        partial(fit_slopes_and_links, baseline="cox"),
        {"joineRML": ["joineRML"]},
        1.0,
    ),
    "shared_effects_cox": Case(
        partial(gaussian_markers, 1, 20_000), fit_shared_effects, {"FastJM": ["jmcs"]}
    ),
    "gbsg_royston_parmar": Case(
        load_gbsg, fit_gbsg, {"flexsurv": ["flexsurv"], "lifelines": lifelines_spline}
    ),
    "brownian": Case(
        partial(cd4, process="brownian"),
        partial(fit_process, "brownian", "1"),
        {"covBM": ["covBM"]},
    ),
    # covBM has no IOU process, so it fits Brownian motion to the same data.
    "iou": Case(cd4, partial(fit_process, "iou", "1"), {"covBM": ["covBM"]}),
    "random_slope": Case(
        cd4,
        partial(fit_process, None, "1 + time"),
        {"lme4": ["lme4"], "statsmodels": statsmodels_mixed},
    ),
    "crossed_linear": Case(lectures, fit_lectures, {"lme4": ["InstEval"]}),
    "crossed_logistic": Case(aggression, fit_aggression, {"lme4": ["VerbAgg"]}),
    "shared_frailty": Case(
        partial(recurrent, 0.0), partial(fit_frailty, None), {"coxme": ["coxme", "id"]}
    ),
    "nested_frailty": Case(
        partial(recurrent, 0.3), partial(fit_frailty, "center"), {"coxme": ["coxme", "center/id"]}
    ),
    "logistic_intercept": glmm(spiders, "bernoulli", "1"),
    "logistic_slope": glmm(spiders, "bernoulli", "1 + time"),
    "poisson_slope": glmm(counts, "poisson", "1 + time"),
}
