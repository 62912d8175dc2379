import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from mixedsurv import LMEIOU, GeneralHazard, MultilevelFrailtyAR1, Surv, metrics, plotting


def drawn(ax, k=0):
    return np.array(ax.lines[k].get_data(), float)


def test_curves_and_contrasts_show_the_predictions(gbsg):
    X, y = pd.DataFrame({"hormon": [0, 1]}), Surv(gbsg.years, gbsg.status)
    for model in (
        GeneralHazard("hormon").fit(gbsg, y),
        MultilevelFrailtyAR1("hormon").fit(gbsg, y),
    ):
        ax = plt.subplots()[1]
        assert plotting.plot_curves(model, X, labels=["no", "yes"], ax=ax, n_draws=20) is ax
        times, values = drawn(ax, 1)
        np.testing.assert_allclose(values, model.predict_survival_function(X, times).iloc[1])
        assert len(ax.collections) == 2 and ax.get_legend().texts[1].get_text() == "yes"
    ax = plotting.plot_curves(
        model, X[1:], [1, 2], "cumulative_hazard", reference=X[:1], contrast="ratio", n_draws=20
    )
    np.testing.assert_allclose(drawn(ax)[1], np.exp(model.coef_.item()))
    np.testing.assert_allclose(drawn(plotting.plot_forest(model))[0], np.exp(model.coef_))
    with pytest.raises(ValueError, match="average=True"):
        plotting.plot_curves(model, gbsg)


def test_a_patients_plot_uses_the_visits_up_to_the_landmark(pbc, pbc_joint):
    patient = pbc[pbc.id == 25]
    left, right = plotting.plot_dynamic_prediction(pbc_joint, patient, landmark=3, n_draws=20)
    times, values = drawn(right)
    np.testing.assert_allclose(
        values,
        pbc_joint.predict_survival_function(patient[patient.year <= 3], times, landmark=3).iloc[0],
    )
    assert drawn(left, 1)[0].max() <= 3 < drawn(left, 2)[0].min()
    with pytest.raises(ValueError, match="after the landmark"):
        plotting.plot_dynamic_prediction(pbc_joint, patient, landmark=3, horizon=2)


def test_checks_of_a_joint_model(pbc, pbc_joint):
    y = Surv(pbc.years, pbc.died)
    table = metrics.calibration_curve(
        *metrics.event_probabilities(pbc_joint, pbc, y, 5, landmark=1), 5, n_bins=5, landmark=1
    )
    np.testing.assert_allclose(
        drawn(plotting.plot_calibration(pbc_joint, pbc, y, 5, landmark=1)).T,
        table[["predicted", "observed"]],
    )
    points = plotting.plot_residuals(pbc_joint, pbc, y, against="age").collections[0].get_offsets()
    np.testing.assert_allclose(
        points.T, [pbc.drop_duplicates("id").age, pbc_joint.residuals(pbc, y)]
    )
    assert len(
        plotting.plot_residuals(pbc_joint, pbc, y, kind="pearson").collections[0].get_offsets()
    ) == len(pbc)
    residual, hazard = drawn(plotting.plot_residuals(pbc_joint, pbc, y, kind="cox_snell"))
    assert np.abs(residual - hazard)[residual < 1].max() < 0.2
    nodes, errors = drawn(plotting.plot_integration_convergence(pbc_joint, pbc, y))
    assert nodes[0] == 1 and errors[0] > 0.01 and errors[-1] < 1e-4


def test_smooths_and_longitudinal_residuals(gbsg, pbc):
    model = GeneralHazard("s(age, by=hormon, k=4) + s(nodes, size, k=3)", baseline="weibull").fit(
        gbsg, Surv(gbsg.years, gbsg.status)
    )
    ax = plotting.plot_smooth(model, "s(age, by=hormon)")
    np.testing.assert_allclose(
        np.r_[drawn(ax)[1], drawn(ax, 1)[1]], model.smooth_effect("s(age)").estimate
    )
    assert plotting.plot_smooth(model, "s(nodes, size)").get_ylabel() == "size"
    linear = LMEIOU("year + (1 | id)", time="year").fit(pbc, pbc.albumin)
    np.testing.assert_allclose(
        plotting.plot_residuals(linear, pbc, pbc.albumin).collections[0].get_offsets().sum(axis=1),
        pbc.albumin,
    )
