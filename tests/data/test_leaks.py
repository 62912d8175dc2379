"""Folds that share clusters with the fit, and covariates that repeat the target."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mixedsurv import (
    LMEIOU,
    GeneralHazard,
    JointLongSurv,
    MultilevelFrailtyAR1,
    MultiOutcomeModel,
    Outcome,
    Surv,
    metrics,
)
from mixedsurv.model_selection import LaterVisitsSplit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_fold_that_shares_clusters_warns(case, clean):
    train, test = clean[clean.visit != 2], clean[clean.visit == 2]
    model = pickle.loads(pickle.dumps(case.fit(train)))
    scorers = [type(model).score, metrics.log_likelihood_scorer]
    if case.name not in ("iou", "log_gamma"):
        scorers += [metrics.concordance_scorer(), metrics.brier_scorer(2)]
    for scorer in scorers:
        with pytest.warns(UserWarning, match=r"ClusterKFold\('id'\)") as caught:
            scorer(model, test.astype({"id": float}), case.target(test))
        assert [warning.filename for warning in caught] == [__file__]


def test_the_training_data_may_be_scored_in_any_order(case, fitted, clean):
    shuffled = clean.sample(frac=1, random_state=0)
    found = fitted.score(shuffled, case.target(shuffled))
    assert found == pytest.approx(fitted.score(clean, case.target(clean)))


@pytest.mark.parametrize("clock", ["time", "visit"])
def test_later_visits_may_be_scored(case, clean, clock):
    data = clean.sample(frac=1, random_state=0)
    train, test = (data.iloc[rows] for rows in next(LaterVisitsSplit("id", clock).split(data)))
    model = case.fit(train)
    found = model.score(test, case.target(test))
    del model._fingerprint  # as in a model that an earlier release stored
    assert model.score(test, case.target(test)) == found


def test_the_second_of_two_episodes_may_be_scored(kidney):
    X = kidney.assign(episode=kidney.groupby("id").cumcount())
    model = GeneralHazard("female + (1 | id)", baseline="weibull")
    y = Surv(X.time, X.status)
    assert cross_val_score(model, X, y, cv=LaterVisitsSplit("id", "episode")) > 0.5
    with pytest.warns(UserWarning, match="ClusterKFold"):
        model.fit(X[1::2], y[1::2]).score(X[::2], y[::2])


def test_new_subjects_of_known_centres_may_be_scored(cgd):
    y, train = Surv(cgd.gap, cgd.status), (cgd.id % 2 == 0).to_numpy()
    model = MultilevelFrailtyAR1("treated", subject="id", cluster="center", order="enum")
    model.fit(cgd[train], y[train])
    right = metrics.concordance_index(y[~train], model.predict(cgd[~train]))
    assert model.score(cgd[~train], y[~train]) == right


def test_clusters_without_weight_were_not_in_the_fit(pbc):
    held_out = pbc.id > 200
    model = LMEIOU("year + (1 | id)", process=None).fit(pbc, pbc.log_bili, 1.0 * ~held_out)
    found = model.score(pbc, pbc.log_bili, sample_weight=1.0 * held_out)
    assert found == pytest.approx(model.score(pbc[held_out], pbc.log_bili[held_out]))


def test_a_pipeline_and_plain_folds(pbc):
    X = pbc.sort_values("year", kind="stable")[["id", "year", "age", "log_bili"]]
    scale = make_column_transformer(
        (StandardScaler(), ["year", "age"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    model = LMEIOU("year + age + (1 + year | id)", process=None)
    pipeline = make_pipeline(scale.set_output(transform="pandas"), model)
    assert pipeline.fit(X, X.log_bili).score(X, X.log_bili) > 0.8
    assert cross_val_score(pipeline, X, X.log_bili, cv=LaterVisitsSplit("id", "year")) > 0.5
    with pytest.warns(UserWarning, match="ClusterKFold"):
        cross_val_score(pipeline, X, X.log_bili, cv=2)


def test_the_fingerprint_holds_no_measurement(fitted, clean):
    fingerprint = fitted._fingerprint
    assert len(fingerprint.clusters) == 50 and not np.isin(clean.id, fingerprint.clusters).any()
    assert set(fingerprint.last_seen) <= {"time", "visit"}


COPIES = {
    "days": lambda d: d.years * 365.25,
    "standardised": lambda d: (d.years - d.years.mean()) / d.years.std(),
    "left": lambda d: 2020 - d.years,
    "logged": lambda d: np.log(d.years).astype("float32"),
    "rounded": lambda d: d.years.round(),
    "binned": lambda d: pd.cut(d.years, 4),
    "coded": lambda d: 2 - d.died,
    "worded": lambda d: d.died.map({0: "alive", 1: "dead"}),
    "causes": lambda d: d.status,
}


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("kind", ["hazard", "frailty", "joint", "multi"])
def test_a_copy_of_the_target_is_refused(pbc, kind, copy):
    X = pbc if kind == "joint" else pbc.drop_duplicates("id")
    X = X.assign(leak=COPIES[copy])
    model = {
        "hazard": GeneralHazard("age + leak"),
        "frailty": MultilevelFrailtyAR1("age + leak"),
        "joint": JointLongSurv("log_bili ~ year + (1 | id)", survival="leak", time="year"),
        "multi": MultiOutcomeModel([Outcome("Surv(years, died) ~ age + leak", "weibull")]),
    }[kind]
    with pytest.raises(ValueError, match=r"'leak'.*survival target"):
        model.fit(X, Surv(X.years, X.died))


def test_a_strong_predictor_is_no_copy():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=200)})
    y = Surv(np.exp(X.x + 0.02 * rng.normal(size=200)), np.ones(200))
    assert GeneralHazard("x", baseline="lognormal").fit(X, y).coef_["x"] == pytest.approx(
        1, abs=0.01
    )


def test_what_is_known_at_entry_is_no_copy():
    """Rows split at whole years end in the order in which they start."""
    rng = np.random.default_rng(0)
    time = rng.exponential(2, 300)
    subject, start = np.nonzero(time[:, None] > np.arange(5))
    stop, event = np.minimum(time[subject], start + 1), time[subject] <= start + 1
    X = pd.DataFrame({"age": 50 + start})
    model = GeneralHazard("age", baseline="exponential").fit(X, Surv(stop, event, entry=start))
    assert model.coef_["age"] == pytest.approx(0, abs=0.1)


def test_a_few_rows_may_be_in_order_by_chance():
    X = pd.DataFrame({"x": [1.0, 2, 3, 4, 5, 6]})
    y = Surv([1, 3, 4, 7, 8, 12], [1, 0, 1, 1, 0, 1])
    assert GeneralHazard("x", baseline="exponential").fit(X, y).coef_["x"] < 0
