import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mixedsurv import MultilevelFrailtyAR1, Surv
from mixedsurv.plotting import plot_proportional_hazards, plot_residuals


@pytest.fixture(scope="module")
def cox(gbsg):
    return MultilevelFrailtyAR1("hormon + age + nodes").fit(gbsg, Surv(gbsg.years, gbsg.status))


def points(ax):
    found = np.asarray(ax.collections[0].get_offsets())
    return found[np.argsort(found[:, 0])].T


def test_the_points_are_those_of_r(cox):
    axes = plot_proportional_hazards(cox)
    assert_allclose([points(ax)[1][0] for ax in axes], [-2.08325495, 0.08024948, 0.00951751], 1e-6)
    assert_allclose(points(axes[0])[0][:2], [0, 0.00148809524])
    assert axes[1].get_title() == "age: p = 0.0017"
    assert axes[1].get_ylabel() == "Log hazard ratio of age"


def test_the_smooth_the_band_and_the_estimate(cox):
    ax = plt.subplots()[1]
    assert plot_proportional_hazards(cox, term="age", transform="log", df=1, ax=ax) is ax
    x, values = points(ax)
    grid, curve = ax.lines[0].get_data()
    assert_allclose(curve, np.polyval(np.polyfit(x, values, 1), grid))
    assert_allclose(ax.lines[1].get_ydata(), cox.coef_["age"])
    leverage = 1 / len(x) + (grid - x.mean()) ** 2 / (len(x) * x.var())
    error = cox.summary().std_error["survival", "age"] * np.sqrt(len(x) * leverage)
    top = ax.collections[1].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, (curve + 1.959964 * error).max(), 1e-6)
    assert_allclose(np.exp(ax.get_xticks()), [float(t.get_text()) for t in ax.get_xticklabels()])


def test_a_factor_has_a_panel_for_each_coefficient(gbsg):
    model = MultilevelFrailtyAR1("age + C(grade)").fit(gbsg, Surv(gbsg.years, gbsg.status))
    axes = plot_proportional_hazards(model, term="C(grade)")
    assert [ax.get_ylabel().split()[-1] for ax in axes] == ["C(grade)[T.2]", "C(grade)[T.3]"]
    with pytest.raises(ValueError, match=r"3 panel.*term="):
        plot_proportional_hazards(model, ax=axes[0])
    with pytest.raises(ValueError, match="term='grade' is not one of"):
        plot_proportional_hazards(model, term="grade")


def test_a_joint_model_is_labelled_with_its_own_names(pbc_joint):
    ax = plot_proportional_hazards(pbc_joint, term="value(log_bili)", transform="identity")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("year", "Log hazard ratio of value(log_bili)")


def test_a_pipeline_is_plotted_with_or_without_data(gbsg):
    X, y = gbsg[["age"]], Surv(gbsg.years, gbsg.status)
    pipeline = make_pipeline(StandardScaler(), MultilevelFrailtyAR1()).fit(X, y)
    given = plot_proportional_hazards(pipeline, X, y)
    assert_allclose(points(plot_proportional_hazards(pipeline)), points(given))


def test_the_plot_of_residuals_points_here(cox, gbsg):
    with pytest.raises(ValueError, match="plot_proportional_hazards"):
        plot_residuals(cox, gbsg, Surv(gbsg.years, gbsg.status), kind="schoenfeld")
