"""Columns that nearly repeat the survival time, and codes that only look like a clock."""

import numpy as np
import pytest

from mixedsurv import GeneralHazard, JointLongSurv, MultiOutcomeModel, Outcome, Surv

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NEAR_COPIES = {
    "but_for_one_row": lambda d, noise: d.years.where(d.years < d.years.max(), 0),
    "mostly": lambda d, noise: 12 * d.years.where(noise < 0.8, d.years * noise / 2),
    "calendar_months": lambda d, noise: np.floor(12 * d.years + 3 * noise),
}


@pytest.mark.parametrize("copy", NEAR_COPIES)
def test_a_near_copy_of_the_time_warns(pbc, copy):
    X = pbc.drop_duplicates("id")
    X = X.assign(leak=NEAR_COPIES[copy](X, np.random.default_rng(0).random(len(X))))
    with pytest.warns(UserWarning, match="'leak' is nearly a copy"):
        GeneralHazard("age + leak", baseline="exponential").fit(X, Surv(X.years, X.died))


def test_age_at_entry_is_no_copy_of_age_at_exit(pbc):
    X = pbc.drop_duplicates("id").assign(whole_age=lambda d: d.age.round())
    y = Surv(X.age + X.years / 20, X.died, entry=X.age)
    assert GeneralHazard("whole_age", baseline="exponential").fit(X, y).converged_


def test_the_time_in_a_markers_formula_is_refused(pbc):
    marker = "log_bili ~ year + years + (1 | id)"
    with pytest.raises(ValueError, match=r"'years'.*survival target's time"):
        JointLongSurv(marker, survival="value(log_bili)", time="year").fit(
            pbc, Surv(pbc.years, pbc.died)
        )
    outcomes = [
        Outcome(marker, time="year"),
        Outcome("Surv(years, died) ~ value(log_bili)", "weibull"),
    ]
    with pytest.raises(ValueError, match=r"'years'.*survival target's time"):
        MultiOutcomeModel(outcomes).fit(pbc.assign(died=pbc.died.mask(pbc.id.duplicated())))


@pytest.mark.parametrize("first", [0, 1])
def test_two_codes_are_no_clock(kidney, first):
    X = kidney[["id", "female"]].assign(etype=first + kidney.groupby("id").cumcount())
    y = Surv(kidney.time, kidney.status)
    train = (X.etype == first).to_numpy()
    model = GeneralHazard("female", baseline="weibull", robust="id").fit(X[train], y[train])
    with pytest.warns(UserWarning, match="ClusterKFold"):
        model.score(X[~train], y[~train])
