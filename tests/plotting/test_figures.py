"""What a reader sees: estimates under the curves, counts, labels, and models inside wrappers."""

import pickle
from itertools import combinations

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sksurv.nonparametric import cumulative_incidence_competing_risks

from mixedsurv import LMEIOU, GeneralHazard, MultilevelFrailtyAR1, Surv, plotting


@pytest.fixture(scope="module")
def relapse(gbsg):
    return Surv(gbsg.years, gbsg.status)


@pytest.fixture(scope="module")
def hazard(gbsg, relapse):
    formula = "hormon + size + C(grade) + s(age, k=4)"
    return GeneralHazard(formula, baseline="weibull").fit(gbsg, relapse)


def texts(artist):
    return [text.get_text() for text in artist.texts]


def assert_no_overlap(ax):
    ax.figure.draw_without_rendering()
    legend = [ax.get_legend()] if ax.get_legend() else []
    items = [*ax.texts, ax.title, ax.xaxis.label, ax.yaxis.label, *legend]
    boxes = [item.get_window_extent() for item in items]
    boxes = [box for box in boxes if box.width > 1]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(ax.figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in boxes)


def test_curves_lie_over_kaplan_meier_with_the_numbers_at_risk(gbsg, relapse, hazard):
    lifelines = pytest.importorskip("lifelines")
    settings = dict(matplotlib.rcParams)
    ax = plotting.plot_curves(hazard, gbsg, by="hormon", observed=relapse, n_draws=20)
    for k, (_, group) in enumerate(gbsg.groupby("hormon")):
        times, values = ax.lines[k].get_data()
        assert_allclose(values, hazard.predict_survival_function(group, times).mean())
        times, values = ax.lines[2 + k].get_data()
        assert_allclose(
            values, lifelines.KaplanMeierFitter().fit(group.years, group.status).predict(times)
        )
    # R's summary(survfit(Surv(rfstime / 365.25, status) ~ hormon, gbsg), times = 0:7)
    assert " ".join(texts(ax)[1:10]) == "hormon = 0 440 379 281 195 124 63 18 1"
    assert " ".join(texts(ax)[10:]) == "hormon = 1 246 223 177 136 104 58 18 2"
    assert texts(ax.get_legend())[2:] == ["95% confidence band", "Kaplan-Meier"]
    ax.set_title("A title that is set later")
    assert_no_overlap(ax)
    assert dict(matplotlib.rcParams) == settings


def test_an_incidence_lies_over_aalen_johansen_from_the_landmark(pbc):
    first = pbc.drop_duplicates("id")
    y = Surv(first.years, first.status)
    model = MultilevelFrailtyAR1("age").fit(first, y)
    options = {"observed": y, "cause": 2, "landmark": 2, "n_draws": 20}
    ax = plotting.plot_curves(model, first, None, "cumulative_incidence", **options)
    later = first[first.years > 2]
    at, peer = cumulative_incidence_competing_risks(later.status.to_numpy(), later.years.to_numpy())
    times, values = ax.lines[1].get_data()
    assert_allclose(values[1:], peer[2, np.searchsorted(at, times[1:], "right") - 1])
    assert texts(ax)[1] == str(len(later)) and "Aalen-Johansen" in texts(ax.get_legend())
    with pytest.raises(ValueError, match="observed= goes with"):
        plotting.plot_curves(model, first, None, "hazard", observed=y)


def test_a_joint_cohort_counts_subjects_in_any_order(small_pbc, pbc_joint):
    lifelines = pytest.importorskip("lifelines")
    data = small_pbc.sample(frac=1, random_state=0)
    y = Surv(data.years, data.died)
    ax = plotting.plot_curves(pbc_joint, data, [1, 5], by="trt", observed=y, landmark=1, n_draws=20)
    alive = data[(data.years > 1) & (data.trt == 1)]
    expected = pbc_joint.predict_survival_function(alive, [1, 5], landmark=1).mean()
    assert_allclose(ax.lines[1].get_ydata(), expected)
    first = alive.drop_duplicates("id")
    peer = lifelines.KaplanMeierFitter().fit(first.years, first.died)
    assert ax.lines[3].get_ydata()[-1] == pytest.approx(peer.predict(5))


def test_legends_say_what_differs(gbsg, hazard, pbc, pbc_joint):
    def legend(model, X):
        return texts(plotting.plot_curves(model, X, [15], n_draws=20).get_legend())[:-1]

    assert legend(hazard, gbsg.iloc[[0, 0]].assign(age=[40, 60])) == ["age = 40", "age = 60"]
    assert legend(hazard, gbsg.iloc[[2, 5]]) == ["Row 2", "Row 5"]
    assert legend(pbc_joint, pbc[pbc.id.isin([2, 5])]) == ["id = 2", "id = 5"]


def test_the_forest_prints_its_ratios(hazard, monkeypatch):
    ax = plotting.plot_forest(hazard, alpha=0.1)
    table = hazard.summary(0.1, ratios=True)[["estimate", "lower", "upper"]]
    heading, *lines = texts(ax)
    printed = [line.replace("(", "").strip(")").replace(" to", "").split() for line in lines]
    assert_allclose(np.array(printed, float), table, atol=0.005)
    assert heading == "Hazard ratio (90% CI)" and all(len(set(row)) == 3 for row in printed)
    assert [label.get_text() for label in ax.get_yticklabels()][2:] == ["grade = 2", "grade = 3"]
    assert_no_overlap(ax)

    points = hazard.summary().assign(std_error=np.nan, lower=np.nan, upper=np.nan)
    monkeypatch.setattr(hazard, "summary", lambda alpha: points)
    ax = plotting.plot_forest(hazard)
    assert texts(ax)[:2] == ["Hazard ratio", f"{table.estimate.iloc[0]:.2f}"]
    assert not any(len(bar) for bar in ax.collections[0].get_segments())


def test_a_patient_at_several_landmarks(pbc, pbc_joint):
    patient = pbc[pbc.id == 25]
    table = plotting.plot_dynamic_prediction(pbc_joint, patient, landmark=[1, 4], n_draws=20)
    assert [ax.get_title() for ax in table[0]] == ["Known at year 1", "Known at year 4"]
    assert "95% band for the subject" in texts(table[0, 0].figure.legends[0])
    _, mean = plotting.plot_dynamic_prediction(
        pbc_joint, patient, landmark=4, band="mean", n_draws=20
    )
    assert "95% confidence band" in texts(mean.get_legend())
    assert_no_overlap(mean)
    for ax, band in ((table[1, 1], "subject"), (mean, "mean")):
        times = ax.lines[0].get_xdata()
        found = pbc_joint.predict_with_bands(patient, times, landmark=4, band=band, n_draws=20)
        assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == found.lower.min()


def test_a_smooth_marks_the_data(gbsg, relapse, hazard):
    def rug(ax):
        return [segment[0, 0] for segment in ax.collections[1].get_segments()]

    assert rug(plotting.plot_smooth(hazard, "s(age)")) == sorted(gbsg.age)
    stored = pickle.loads(pickle.dumps(hazard))
    assert len(plotting.plot_smooth(stored, "s(age)").collections) == 1
    assert rug(plotting.plot_smooth(stored, "s(age)", X=gbsg, y=relapse)) == sorted(gbsg.age)


def test_calibration_counts_every_subject(gbsg, relapse, hazard):
    ax = plotting.plot_calibration(hazard, gbsg, relapse, 3, n_bins=10)
    assert sum(map(int, texts(ax)[:-1])) == len(gbsg)
    assert_no_overlap(ax)


def test_partial_dependence_joins_numbers_but_not_categories():
    values = [[0.6, 0.3], [0.9, 0.7], [0.8, 0.5]]
    table = pd.DataFrame(
        values, pd.Index([60, 40, 50], name="age"), pd.Index([2.0, 5.0], name="time")
    )
    ax = plotting.plot_partial_dependence(table, quantity="survival")
    assert ax.lines[1].get_xydata().tolist() == [[40, 0.7], [50, 0.5], [60, 0.3]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age", "Average survival")
    assert texts(ax.get_legend()) == ["time = 2", "time = 5"]
    ax = plotting.plot_partial_dependence(table.set_axis(list("abc")))
    assert ax.lines[0].get_linestyle() == "None"


@pytest.mark.slow
def test_a_search_over_a_pipeline_that_renames_columns(gbsg, relapse):
    columns = ColumnTransformer(
        [("z", StandardScaler(), ["age", "nodes"]), ("raw", "passthrough", ["hormon", "grade"])]
    ).set_output(transform="pandas")
    model = GeneralHazard(
        "z__nodes + raw__hormon + s(z__age, k=4) + (1 | raw__grade)", baseline="weibull"
    )
    split = [(gbsg.grade.to_numpy() < 3, gbsg.grade.to_numpy() == 3)]
    search = GridSearchCV(make_pipeline(columns, model), {}, cv=split).fit(gbsg, relapse)
    wrapped = FrozenEstimator(search)
    bare = search.best_estimator_[-1]
    seen = search.best_estimator_[0].transform(gbsg)
    few = {"n_simulations": 3, "alpha": 0.5}
    for draw in (
        lambda m, X, name: plotting.plot_forest(m),
        lambda m, X, name: plotting.plot_caterpillar(m),
        lambda m, X, name: plotting.plot_effect_distribution(m),
        lambda m, X, name: plotting.plot_smooth(m, "s(z__age)", X=X, y=relapse),
        lambda m, X, name: plotting.plot_qq(m, X, relapse),
        lambda m, X, name: plotting.plot_curves(m, X[:1], [1, 2], reference=X[1:2], n_draws=20),
        lambda m, X, name: plotting.plot_curves(m, X, [2], by=name, observed=relapse, n_draws=20),
        lambda m, X, name: plotting.plot_simulated_survival(m, X, relapse, by=name, **few)[1],
    ):
        found = draw(wrapped, gbsg, "hormon").lines[0].get_xydata()
        assert_allclose(found, draw(bare, seen, "raw__hormon").lines[0].get_xydata())
    for name, values in (("age", gbsg.age), ("z__age", seen.z__age)):
        ax = plotting.plot_residuals(wrapped, gbsg, relapse, against=name)
        assert_allclose(ax.collections[0].get_offsets()[:, 0], values)


def test_pipelines_of_longitudinal_models(clean, pbc, pbc_joint):
    def renaming(**names):
        return FunctionTransformer(lambda X: X.rename(columns=names))

    linear = make_pipeline(renaming(time="t"), LMEIOU("t + (1 | id)", time="t", process=None))
    linear.fit(clean, clean.marker)
    ax = plotting.plot_variance_over_time({"a": linear}, clean, clean.marker)
    assert ax.get_ylabel() == "Variance of marker"

    raw = pbc[pbc.id == 2].rename(columns={"trt": "arm"})
    pipeline = make_pipeline(renaming(arm="trt"), pbc_joint)
    options = {"landmark": 3, "reference": raw.assign(arm=0), "n_draws": 20}
    times, difference = (
        plotting.plot_dynamic_prediction(pipeline, raw, **options)[1].lines[0].get_data()
    )
    arms = [
        pbc_joint.predict_survival_function(raw.assign(trt=k), times, landmark=3) for k in (1, 0)
    ]
    assert_allclose(difference, (arms[0] - arms[1]).iloc[0], atol=1e-12)
    with pytest.raises(ValueError, match="needs a JointLongSurv"):
        plotting.plot_dynamic_prediction(linear, clean)
    with pytest.raises(TypeError, match="not a mixedsurv model"):
        plotting.plot_forest(StandardScaler())
