import numpy as np
import pandas as pd
import pytest
from six_models import SIX
from sklearn.frozen import FrozenEstimator

from mixedsurv import JointLongSurv
from mixedsurv.datasets import make_joint
from mixedsurv.metrics import auc_scorer, cluster_permutation_importance
from mixedsurv.pipeline import make_pipeline


@pytest.fixture(scope="module")
def study():
    X, y = make_joint(400, n_covariates=1, association=1.0, random_state=1)
    rng = np.random.default_rng(0)
    useless = rng.normal(size=401)[X.id] + 0.5 * X.time + rng.normal(0, 0.3, len(X))
    X = X.assign(useless=useless.mask((rng.random(len(X)) < 0.2) & (X.time > 0)))
    markers = [f"{name} ~ time + (1 | id)" for name in ("marker", "useless")]
    return JointLongSurv(markers, time="time").fit(X, y), X, y


def tables_seen(model, X, y, scoring=None, **settings):
    """Return the swapped tables that a scorer gets, at the landmark of `scoring`."""
    tables = []

    def record(model, X, y):
        tables.append(X)
        return 0.0

    record._score = getattr(scoring, "_score", None)
    cluster_permutation_importance(
        model, X, y, cluster="id", scoring=record, random_state=0, **settings
    )
    return tables[1:]


@pytest.mark.slow
@pytest.mark.parametrize("scoring", [None, auc_scorer(5, landmark=2)], ids=repr)
def test_a_useless_marker_has_no_importance(study, scoring):
    settings = {"cluster": "id", "scoring": scoring, "n_repeats": 3, "random_state": 0}
    found = cluster_permutation_importance(*study, **settings)
    assert list(found.importances.index) == ["trt", "x1", "marker", "useless"]
    assert abs(found.importances_mean["useless"]) < 0.01 and found.importances_mean["marker"] > 0.15
    # With everything swapped, nothing of a subject's survival may be left.
    everything = cluster_permutation_importance(
        *study, columns=[list(found.importances.index)], **settings
    )
    assert found.baseline_score - everything.importances_mean.item() == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("landmark", [None, 2])
def test_values_are_the_latest_of_a_donor_who_is_still_followed(study, landmark):
    model, X, y = study
    order = np.random.default_rng(0).permutation(len(X))
    X, y = X.iloc[order], y[order]
    scoring = auc_scorer(5, landmark=landmark)
    (table,) = tables_seen(model, X, y, scoring, columns=[["marker", "useless", "x1"]], n_repeats=1)
    assert table[["id", "time", "trt"]].equals(X[["id", "time", "trt"]])
    assert table.useless.isna().equals(X.useless.isna())
    assert (table.groupby("id").x1.nunique() == 1).all()

    visits = X.assign(exit=y["time"]).sort_values("time")
    visits["until"] = visits.groupby("id").time.shift(-1).fillna(np.inf)
    donor = visits.set_index("marker").loc[table.marker].set_axis(X.index)
    assert (donor.id != X.id).all()
    assert ((donor.time <= X.time) & (X.time < donor.until)).all()
    assert (donor.exit > np.maximum(X.time, landmark or 0)).all()
    both = donor.useless.notna() & table.useless.notna()
    assert donor.useless[both].equals(table.useless[both])
    # Those at risk exchange whole histories, one to one.
    early = (X.time <= (landmark or 0)) & (y["time"] > (landmark or 0))
    pairs = pd.DataFrame({"to": X.id, "of": donor.id})[early].drop_duplicates()
    assert pairs.to.is_unique and set(pairs.to) == set(pairs.of)
    assert donor.x1[early].equals(table.x1[early])


def test_gaps_leave_a_covariate_constant_and_a_single_measurement_in_its_time(study):
    model, X, y = study
    is_last = ~X.id.duplicated(keep="last")
    X = X.assign(gaps=X.x1.mask(X.index % 7 == 0), taken=X.time.where(is_last))
    gaps, taken = tables_seen(model, X, y, columns=["gaps", "taken"], n_repeats=1)
    assert gaps.groupby("id").gaps.nunique().max() == 1 and (gaps.gaps != X.gaps).all()
    assert (taken.taken <= X.time)[is_last].all() and (taken.taken < X.time).any()


def test_a_censored_marker_keeps_its_side(study):
    _, X, y = study
    X, y = X[X.id <= 40], y[X.id <= 40]
    X = X[["id", "time"]].assign(marker=X.marker.clip(lower=0.5), side=-1 * (X.marker < 0.5))
    model = JointLongSurv("Censored(marker, side) ~ time + (1 | id)", time="time").fit(X, y)
    (table,) = tables_seen(model, X, y, n_repeats=1)
    assert not table.side.equals(X.side) and (table.side == -1).equals(table.marker == 0.5)


def test_every_estimator_within_wrappers(case, fitted, clean):
    model = FrozenEstimator(make_pipeline("passthrough", fitted))
    columns = {"used": ["x", "arm", "flag"], "unused": "stop"}
    settings = {"cluster": "id", "columns": columns, "n_repeats": 2, "random_state": 0}
    found = cluster_permutation_importance(model, clean, case.target(clean), **settings)
    assert found.baseline_score == fitted.score(clean, case.target(clean))
    assert (found.importances.loc["unused"] == 0).all() and found.importances.loc["used"].any()


def test_rows_without_an_order_come_from_one_donor(fit_once, clean):
    X = clean.assign(row=np.arange(len(clean)))
    (table,) = tables_seen(fit_once(SIX[0]), X, SIX[0].target(X), columns=["row"], n_repeats=1)
    donor = pd.Series(X.id.to_numpy()[table.row], X.index)
    assert (donor != X.id).all() and (donor.groupby(X.id).nunique() == 1).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"columns": ["time"]}, "cannot be swapped"),
        ({"columns": ["markr"]}, "Did you mean 'marker'"),
        ({"columns": []}, "no column to swap"),
        ({"cluster": "trt"}, "must identify the joint model's subjects"),
    ],
)
def test_bad_requests(study, settings, message):
    with pytest.raises(ValueError, match=message):
        cluster_permutation_importance(*study, **{"cluster": "id", **settings})
