import lifelines
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_validate
from sksurv import metrics as peer
from sksurv.nonparametric import cumulative_incidence_competing_risks

from mixedsurv import GeneralHazard, MultilevelFrailtyAR1, MultiOutcomeModel, Outcome, Surv, metrics
from mixedsurv.model_selection import ClusterKFold

TIMES = [0.3, 0.8, 1.5]


@pytest.fixture(scope="module")
def cohort():
    """The true time and cause of each subject, with a risk score, a censoring time and an entry time."""
    rng, n = np.random.default_rng(0), 60_000
    risk = rng.normal(size=n).round(1)
    times = rng.exponential([np.exp(-risk), np.full(n, 3.0)])
    data = {"risk": risk, "time": times.min(axis=0), "cause": 1 + times.argmin(axis=0)}
    return pd.DataFrame(data).assign(
        end=rng.uniform(0, 4, n), entry=rng.uniform(-0.5, 1, n).clip(0)
    )


def observed(data, **options):
    return Surv(np.minimum(data.time, data.end), data.cause * (data.time < data.end), **options)


def test_against_scikit_survival(cohort):
    data = cohort[:500].assign(cause=1)
    y, probability = observed(data), 1 - np.exp(-np.outer(np.exp(data.risk), TIMES))
    assert metrics.concordance_index(y, data.risk) == pytest.approx(
        peer.concordance_index_censored(y["event"], y["time"], data.risk)[0]
    )
    assert metrics.concordance_index(y, data.risk, method="uno", horizon=2) == pytest.approx(
        peer.concordance_index_ipcw(y, y, data.risk, tau=2)[0]
    )
    np.testing.assert_allclose(
        metrics.time_dependent_auc(y, data.risk, TIMES),
        peer.cumulative_dynamic_auc(y, y, data.risk, TIMES)[0],
    )
    np.testing.assert_allclose(
        metrics.brier_score(y, probability, TIMES),
        peer.brier_score(y, y, 1 - probability, TIMES)[1],
    )
    assert metrics.integrated_brier_score(y, probability, TIMES) == pytest.approx(
        peer.integrated_brier_score(y, y, 1 - probability, TIMES)
    )


def test_against_lifelines_with_tied_times(gbsg):
    y = Surv(gbsg.years.round(1) + 0.1, gbsg.status)
    assert metrics.concordance_index(y, gbsg.nodes) == pytest.approx(
        lifelines.utils.concordance_index(y["time"], -gbsg.nodes, y["event"])
    )
    found = metrics.calibration_curve(y, 0.3 + 0.2 * gbsg.hormon, 3.0)
    expected = [
        1 - lifelines.KaplanMeierFitter().fit(y["time"][rows], y["event"][rows]).predict(3.0)
        for rows in gbsg.groupby("hormon").indices.values()
    ]
    np.testing.assert_allclose(found.observed, expected)
    assert metrics.calibration_error(y, 0.3 + 0.2 * gbsg.hormon, 3.0) == pytest.approx(
        np.average(np.abs(np.array([0.3, 0.5]) - expected), weights=found.n)
    )


def test_observed_incidence_and_its_interval_against_scikit_survival(cohort):
    y = observed(cohort[:400])
    times, incidence, limits = cumulative_incidence_competing_risks(
        y["event"], y["time"], conf_type="log-log", var_type="Dinse"
    )
    found, k = (
        metrics.calibration_curve(y, np.full(400, 0.5), 1.0, cause=2).iloc[0],
        np.searchsorted(times, 1.0) - 1,
    )
    assert found.observed == pytest.approx(incidence[2, k])
    np.testing.assert_allclose(found[["lower", "upper"]], limits[2, :, k], atol=0.004)


@pytest.mark.parametrize("landmark", [None, 0.4])
def test_weights_undo_censoring_and_delayed_entry_under_competing_risks(cohort, landmark):
    cohort = cohort.assign(end=cohort.entry + cohort.end, p=1 - np.exp(-0.8 * np.exp(cohort.risk)))
    whole, seen = cohort[cohort.time > (landmark or 0)], cohort[cohort.time > cohort.entry]
    y, case = observed(seen, entry=seen.entry), (whole.time <= 1.5) & (whole.cause == 1)
    auc = (whole.risk.rank()[case].mean() - (case.sum() + 1) / 2) / (~case).sum()
    options = {"landmark": landmark, "cause": 1}
    assert metrics.time_dependent_auc(y, seen.risk, 1.5, **options) == pytest.approx(auc, abs=0.006)
    assert metrics.brier_score(y, seen.p, 1.5, **options) == pytest.approx(
        ((case - whole.p) ** 2).mean(), abs=0.003
    )
    complete = metrics.concordance_index(
        Surv(whole.time, whole.cause, censored=0), whole.risk, horizon=1.5
    )
    assert metrics.concordance_index(
        y, seen.risk, method="uno", horizon=1.5, landmark=landmark
    ) == pytest.approx(complete, abs=0.004)


def test_scorers_of_a_joint_model_are_the_measures_on_subjects(pbc, pbc_joint):
    y, subjects = Surv(pbc.years, pbc.died), pbc.drop_duplicates("id")
    risk, own = (
        1 - pbc_joint.predict_survival_function(pbc, [5, 6], landmark=2).to_numpy(),
        Surv(subjects.years, subjects.died),
    )
    pairs = [
        (
            metrics.auc_scorer(5, landmark=2),
            metrics.time_dependent_auc(own, risk[:, 0], 5, landmark=2),
        ),
        (metrics.brier_scorer(5, landmark=2), -metrics.brier_score(own, risk[:, 0], 5, landmark=2)),
        (
            metrics.integrated_brier_scorer([5, 6], landmark=2),
            -metrics.integrated_brier_score(own, risk, [5, 6], landmark=2),
        ),
        (
            metrics.calibration_scorer(5, landmark=2),
            -metrics.calibration_error(own, risk[:, 0], 5, landmark=2),
        ),
        (
            metrics.concordance_scorer("uno", horizon=5, landmark=2),
            metrics.concordance_index(own, risk[:, 0], method="uno", horizon=5, landmark=2),
        ),
        (metrics.concordance_scorer(), pbc_joint.score(pbc, y)),
    ]
    order = np.random.default_rng(0).permutation(len(pbc))
    for scorer, expected in pairs:
        assert scorer(pbc_joint, pbc.iloc[order], y[order]) == pytest.approx(expected, abs=1e-7)


def test_scorers_on_the_other_estimators_in_parallel(gbsg):
    data, y = gbsg.assign(id=np.arange(len(gbsg))), Surv(gbsg.years, gbsg.status)
    scoring = {
        "auc": metrics.auc_scorer([2, 4]),
        "brier": metrics.brier_scorer(4, landmark=1),
        "uno": metrics.concordance_scorer("uno", horizon=5),
    }
    models = [
        GeneralHazard("nodes + hormon"),
        MultilevelFrailtyAR1("nodes + hormon"),
        MultiOutcomeModel([Outcome("Surv(years, status) ~ nodes + hormon", "royston_parmar")]),
    ]
    results = [
        cross_validate(
            m, data, y, cv=ClusterKFold("id", 2), scoring=scoring, n_jobs=2, error_score="raise"
        )
        for m in models
    ]
    scores = np.array([[own[f"test_{name}"].mean() for name in scoring] for own in results])
    np.testing.assert_allclose(scores[1:], scores[[0, 0]], atol=0.005)


@pytest.mark.filterwarnings("ignore:.*were also in the fit")
def test_what_cannot_be_measured_says_why(pbc, pbc_joint):
    y, survivors = Surv(pbc.years, pbc.died), (pbc.died == 0).to_numpy()
    for scorer, rows, message in [
        (metrics.auc_scorer(2, landmark=3), slice(None), "not after the landmark"),
        (metrics.brier_scorer(20), slice(None), "follow-up ends at 14.3"),
        (metrics.auc_scorer(5), survivors, "stratify=True"),
        (metrics.concordance_scorer(), survivors, "stratify=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            scorer(pbc_joint, pbc[rows], y[rows])
    assert -0.2 < metrics.brier_scorer(5)(pbc_joint, pbc[survivors], y[survivors]) < 0
    with pytest.raises(ValueError, match="between 0 and 1"):
        metrics.brier_score(y, pbc.age, 5)
    with pytest.raises(ValueError, match="not fitted"):
        metrics.auc_scorer(5)(clone(pbc_joint), pbc, y)
