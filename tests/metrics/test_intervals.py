import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mixedsurv import GeneralHazard, JointLongSurv, Surv
from mixedsurv.metrics import (
    auc_scorer,
    brier_score,
    brier_scorer,
    calibration_scorer,
    concordance_index,
    concordance_scorer,
    event_probabilities,
    integrated_brier_score,
    integrated_brier_scorer,
    log_likelihood_scorer,
    measure_interval,
    score_interval,
    time_dependent_auc,
)


def jackknife(score, cluster, weights=1.0):
    """The infinitesimal jackknife by differences, through the measure's own weights."""
    ids = np.unique(cluster)
    slopes = [
        (
            score(weights * (1 + 1e-5 * (cluster == k)))
            - score(weights * (1 - 1e-5 * (cluster == k)))
        )
        / 2e-5
        for k in ids
    ]
    return np.sqrt(np.sum(np.square(slopes), axis=0) * len(ids) / (len(ids) - 1))


@pytest.fixture(scope="module")
def messy():
    """Ties in times and risks, delayed entry, two causes, clusters, and weights of which some are 0."""
    rng = np.random.default_rng(0)
    n = 90
    entry = rng.integers(0, 3, n) * (rng.random(n) < 0.4)
    y = Surv(entry + rng.integers(1, 9, n), rng.integers(0, 3, n), entry=entry)
    return y, rng.random((2, n)).round(1), rng.integers(0, 12, n), rng.integers(0, 5, n) / 2


@pytest.mark.parametrize(
    ("measure", "times", "options"),
    [
        (concordance_index, (), {}),
        (concordance_index, (), {"method": "uno", "horizon": 6, "cause": 2}),
        (concordance_index, (), {"method": "uno", "strata": np.arange(90) % 3, "landmark": 1}),
        (time_dependent_auc, ([3, 5.5],), {}),
        (time_dependent_auc, (6,), {"cause": 1, "landmark": 2}),
        (brier_score, ([3, 5.5],), {"cause": 2}),
        (brier_score, (6,), {"landmark": 2}),
        (integrated_brier_score, ([2, 3, 7],), {}),
    ],
)
def test_errors_are_the_jackknife_by_brute_force(messy, measure, times, options):
    y, (p, q), cluster, weights = messy
    settings = {"cluster": cluster, "sample_weight": weights, **options}

    def of(predicted, weights):
        return measure(y, predicted, *times, sample_weight=weights, **options)

    alone = measure_interval(measure, y, p, *times, **settings)
    np.testing.assert_allclose(alone.estimate, of(p, weights))
    np.testing.assert_allclose(
        alone.std_error, jackknife(lambda w: of(p, w), cluster, weights), 1e-6
    )
    paired = measure_interval(measure, y, p, *times, reference=q, **settings)
    error = jackknife(lambda w: of(p, w) - of(q, w), cluster, weights)
    np.testing.assert_allclose(paired.estimate, of(p, weights) - of(q, weights))
    np.testing.assert_allclose(paired.upper - paired.estimate, stats.t.ppf(0.975, 11) * error, 1e-6)


def test_concordance_has_the_error_of_r(cgd, gbsg):
    """From survival::concordance(reverse=TRUE), which has no factor G / (G - 1)."""
    relapse = Surv(gbsg.years, gbsg.status)
    infections = Surv(cgd.tstop, cgd.status, entry=cgd.tstart)
    for y, risk, options, n, estimate, error in [
        (relapse, gbsg.nodes, {}, 686, 0.64524467957, 0.01637738127),
        (relapse, gbsg.nodes, {"strata": gbsg.grade}, 686, 0.6260685690, 0.0176954504),
        (relapse, gbsg.nodes, {"reference": gbsg["size"]}, 686, 0.07342265841, 0.02162511891),
        (infections, cgd.age, {"cluster": cgd.id}, 128, 0.42668950072, 0.04738305404),
    ]:
        found = measure_interval(concordance_index, y, risk, **options)
        assert found.estimate == pytest.approx(estimate, rel=1e-8)
        assert found.std_error == pytest.approx(error * np.sqrt(n / (n - 1)), rel=1e-8)


def test_scores_of_every_survival_model(case, fitted, clean):
    y = case.target(clean)
    if case.name in ("iou", "log_gamma"):
        with pytest.raises(ValueError, match=r"not a mixedsurv model of a time to event"):
            score_interval(fitted, clean, y)
        return
    scorers = [concordance_scorer("uno"), brier_scorer([2, 2.5], landmark=1)]
    for scorer in scorers:
        found = score_interval(fitted, clean, y, scoring=scorer)
        assert found.estimate == pytest.approx(scorer(fitted, clean, y))
        assert found.lower < found.estimate < found.upper
        assert found.equals(score_interval(fitted, clean, y, scoring=scorer, cluster="id"))


@pytest.fixture(scope="module")
def visits(small_pbc):
    data = small_pbc.sample(frac=1, random_state=0).assign(ward=lambda d: d.id % 10)
    X, y = data[["id", "ward", "year", "age", "log_bili"]], Surv(data.years, data.died)
    model = JointLongSurv("log_bili ~ year + (1 | id)", survival="value(log_bili)", time="year")
    return model.fit(X, y), X, y


def test_a_joint_models_intervals_between_visits_stay_with_their_subject(visits):
    model, X, y = visits
    weights = 1.0 + X.id.to_numpy() % 3
    found = score_interval(model, X, y, cluster="ward", sample_weight=weights)
    error = jackknife(lambda w: model.score(X, y, w), X.ward.to_numpy(), weights)
    assert (found.estimate, found.std_error) == pytest.approx((model.score(X, y, weights), error))


def test_a_model_and_its_predictions_give_one_interval(visits):
    model, X, y = visits
    target, risk = event_probabilities(model, X, y, [4, 6], landmark=2)
    settings = {"landmark": 2, "cluster": risk.index % 10}
    arrays = measure_interval(time_dependent_auc, target, risk, [4, 6], **settings)
    scored = score_interval(model, X, y, scoring=auc_scorer(6, landmark=2), cluster="ward")
    np.testing.assert_allclose(scored, arrays.loc[6])
    arrays = measure_interval(integrated_brier_score, target, risk, [4, 6], **settings)
    scorer = integrated_brier_scorer([4, 6], landmark=2)
    scored = score_interval(model, X, y, scoring=scorer, cluster="ward")
    np.testing.assert_allclose(
        scored, [-arrays.estimate, arrays.std_error, -arrays.upper, -arrays.lower]
    )
    assert (score_interval(model, X, y, scoring=scorer, reference=model) == 0).all()


def test_what_has_no_interval_is_refused(visits):
    model, X, y = visits
    for scoring in (log_likelihood_scorer, calibration_scorer(5, n_bins=2), "roc_auc"):
        with pytest.raises(ValueError, match="no interval for"):
            score_interval(model, X, y, scoring=scoring)
    with pytest.raises(ValueError, match="not paired"):
        score_interval(model, X, y, scoring=auc_scorer(5), reference=GeneralHazard("age").fit(X, y))
    with pytest.raises(ValueError, match="varies within a subject"):
        score_interval(model, X, y, cluster="year")
    with pytest.raises(ValueError, match="cluster is missing"):
        score_interval(model, X, y, cluster=X.ward.where(X.ward > 0))
    with pytest.warns(UserWarning, match="3 clusters only"):
        score_interval(model, X, y, cluster=X.id % 3)


def test_a_perfect_score_has_no_interval():
    time = np.arange(1.0, 21)
    with pytest.warns(UserWarning, match="end of its range"):
        found = measure_interval(concordance_index, Surv(time, time > 0), pd.Series(-time))
    assert found.estimate == 1 and np.isnan(found.lower)
