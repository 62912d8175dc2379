"""Refusals that list everything, measurements after the event, and values given by id."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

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
from mixedsurv.datasets import load_kidney, load_pbc

PBC = load_pbc().query("id <= 60")
Y = Surv(PBC.years, PBC.died)
BY_ID = PBC.groupby("id").agg(time=("years", "first"), event=("died", "first"))


def joint(left="log_bili", **options):
    survival = f"trt + age + value({'log_bili' if left == 'log_bili' else left})"
    return JointLongSurv(f"{left} ~ year + (1 | id)", survival=survival, time="year", **options)


def refusal(model, *data):
    with pytest.raises(ValueError) as caught:
        model.fit(*data)
    return str(caught.value)


def test_a_joint_model_lists_all_problems_with_their_values():
    X = PBC.copy()
    X.loc[20, "age"] = np.nan
    X.loc[1, "year"] = 9.0
    X.loc[3, "trt"] = 7
    X.loc[12, "years"] = 2.5
    heading, *problems = refusal(joint(), X, Surv(X.years, X.died)).splitlines()
    assert heading == "The data have 4 problems."
    expected = ["'age' is missing", "id 2 has 1, 7", "2.5", "year = 9"]
    assert all(part in problem for part, problem in zip(expected, problems, strict=True))


def test_a_problem_is_not_listed_with_its_consequences():
    intervals = PBC.groupby("id").year.shift(-1).fillna(PBC.years)[::-1]
    message = refusal(joint(), PBC[::-1], Surv(intervals, PBC.died[::-1]))
    assert message.startswith("The survival target's time varies")
    assert refusal(joint(), PBC.assign(age=np.nan), Y).startswith("Column 'age' is missing")
    assert refusal(joint(), PBC.assign(age="1,5"), Y).startswith("Column 'age' looks like")


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (GeneralHazard("age + chol + dose"), Y),
        (MultilevelFrailtyAR1("age + chol + dose + (1 | id)"), Y),
        (LMEIOU("age + chol + dose + (1 | id)", time="year"), PBC.bili),
        (LogGammaBivariateLME("age + chol + dose + (1 | id)"), PBC[["bili", "albumin"]]),
        (MultiOutcomeModel([Outcome("bili ~ age + chol + dose + (1 | id)")]), None),
    ],
)
def test_every_estimator_lists_all_problems(model, y):
    message = refusal(model, PBC.assign(age="1,5"), y)
    assert all(part in message for part in ("3 problems", "'1,5'", "'chol'", "'dose'"))


def test_surv_lists_all_problems():
    with pytest.raises(ValueError, match=r"(?s)3 problems.*infinite.*missing.*negative"):
        Surv([np.inf, 1, -1], [0, None, 1])


def test_a_full_one_hot_block_is_named():
    X = pd.get_dummies(PBC.assign(band=PBC.id % 3, twice=2 * PBC.trt), columns=["band"])
    assert 'drop="first"' in refusal(GeneralHazard("band_0 + band_1 + band_2"), X, Y)
    assert 'drop="first"' not in refusal(GeneralHazard("trt + twice"), X, Y)


def test_measurements_after_the_event_can_be_dropped():
    late = PBC.drop_duplicates("id").head(5).assign(year=lambda rows: rows.years + 1, log_bili=9.0)
    X = pd.concat([PBC, late])
    y = Surv(X.years, X.died)
    assert 'after_event="drop"' in refusal(joint(), X, y)
    clean = joint().fit(PBC, Y)
    model = joint(after_event="drop").fit(X, y)
    assert_allclose(model.params_, clean.params_, rtol=1e-7)
    assert f"{len(PBC)} log_bili (5 left out: after the event" in model.report()
    assert model.log_likelihood(X, y) == pytest.approx(clean.log_likelihood(PBC, Y))
    assert model.score(X, y) == clean.score(PBC, Y)
    assert_allclose(model.residuals(X, y), clean.residuals(PBC, Y), atol=1e-6)
    assert np.isnan(model.residuals(X, y, kind="response")[-5:]).all()
    with pytest.warns(UserWarning, match="same unit"):
        model.log_likelihood(PBC.assign(year=365 * PBC.year), Y)


def test_limits_that_are_fitted_as_exact_warn():
    X = PBC.assign(bili_side=-1 * (PBC.bili < 0.6))
    with pytest.warns(UserWarning, match=r"Censored\(bili, bili_side\)"):
        joint("log(bili)").fit(X, Y)
    censored = "Censored(log(bili), bili_side) ~ year + (1 | id)"
    assert JointLongSurv(censored, survival="trt", time="year").fit(X, Y).converged_


def test_a_target_and_a_weight_per_subject():
    y = BY_ID.sample(frac=1, random_state=0)
    weights = pd.Series({k: 1.0 + k % 3 for k in range(60, 0, -1)})  # its index has no name
    by_row = 1.0 + PBC.id % 3
    clean = joint().fit(PBC, Y, by_row)
    model = joint().fit(PBC, y, weights)
    assert_allclose(model.params_, clean.params_)
    assert model.score(PBC, y, weights) == clean.score(PBC, Y, by_row)
    assert model.log_likelihood(PBC, y, weights) == clean.log_likelihood(PBC, Y, by_row)
    for kind in ("martingale", "response", "dfbeta"):
        expected = clean.residuals(PBC, Y, kind=kind, sample_weight=by_row)
        assert_allclose(model.residuals(PBC, y, kind=kind, sample_weight=weights), expected)


def test_a_linear_model_is_scored_with_a_weight_per_subject():
    model = LMEIOU("year + (1 | id)", time="year", process=None).fit(PBC, PBC.log_bili)
    by_row = model.score(PBC, PBC.log_bili, BY_ID.time[PBC.id].to_numpy())
    assert model.score(PBC, PBC.log_bili, BY_ID.time) == by_row


def test_positions_are_never_taken_for_ids():
    assert "X has" in refusal(joint(), PBC.assign(id=PBC.id - 1), BY_ID.reset_index(drop=True))
    assert "X has" in refusal(joint(), PBC, pd.DataFrame(Y[:-1]))
    assert "lacks 1;" in refusal(joint(), PBC, BY_ID[1:])
    assert "several rows" in refusal(GeneralHazard("age"), PBC, BY_ID)
    with pytest.warns(UserWarning, match=r"1 subject\(s\) without a row"):
        joint().fit(PBC[PBC.id > 1], BY_ID)


def test_as_many_subjects_as_rows():
    X = load_kidney().drop_duplicates("id", ignore_index=True)
    y = X.set_index("id")[["time", "status"]].rename(columns={"status": "event"})[::-1]
    clean = GeneralHazard("age").fit(X, Surv(X.time, X.status))
    assert_allclose(GeneralHazard("age").fit(X, y).params_, clean.params_)
    weights = 1.0 + X.id % 3
    by_id = weights.set_axis(X.id)[::-1]
    assert clean.score(X, y, by_id) == clean.score(X, Surv(X.time, X.status), weights)
    assert_allclose(clean.residuals(X, y), clean.residuals(X, Surv(X.time, X.status)))
    with pytest.warns(UserWarning, match="paired by position"):
        GeneralHazard("age + (1 | id)").fit(X, y.rename_axis(None))
