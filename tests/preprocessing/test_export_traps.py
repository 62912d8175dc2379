"""Habits of hospital exports that would turn an outcome round, or mix a test's scales."""

import pandas as pd
import pytest

from mixedsurv.preprocessing import make_visits

LAB = pd.DataFrame({"id": [1, 2, 3], "date": "2020-01-05", "test": "crp", "value": [1.5, 2, 0.4]})


def events(name, codes, lab=LAB, end="2021-01-01", origin="2020-01-01", **options):
    subjects = pd.DataFrame({"id": [1, 2, 3], "from": origin, "to": end, name: codes})
    columns = {"id": "id", "origin": "from", "end": "to", "time": "date", "test": "test"}
    _, y = make_visits(subjects, lab, event=name, value="value", **columns, **options)
    return y["event"].astype(bool).tolist()


@pytest.mark.parametrize(
    ("name", "codes", "censored"),
    [
        ("status", ["dead", "alive", "lost"], "lost"),
        ("status", [1, 0, 9], 9),
        ("alive", ["no", "yes", "yes"], "yes"),
        ("CNSR", [0, 1, 1], 1),
        ("censored", [1, 0, 0], 0),
        ("alive", ["dead", "alive", "alive"], None),
    ],
)
def test_codes_for_no_event(name, codes, censored):
    assert events(name, codes, censored=censored) == [True, False, False]


@pytest.mark.parametrize("name", ["alive", "is_censored", "CNSR", "Event-free"])
def test_an_indicator_of_survival_is_not_taken_for_one_of_events(name):
    with pytest.raises(ValueError, match="suggests that yes or 1 means no event"):
        events(name, [0, 1, 1])


@pytest.mark.parametrize("name", ["UOM", "valueuom", "result_unit", "Unit of measure"])
def test_mixed_units_under_other_names(name):
    with pytest.raises(ValueError, match="several units"):
        events("died", [1, 0, 0], LAB.assign(**{name: ["mg/L", "mg/L", "mg/dL"]}))
    assert any(events("died", [1, 0, 0], LAB.assign(care_unit=["A", "B", "C"])))


def test_a_sign_in_its_own_column_is_not_lost():
    with pytest.raises(ValueError, match="column of its own"):
        events("died", [1, 0, 0], LAB.assign(operator=["=", "", "<"]))


def test_follow_up_does_not_end_in_the_future_unless_all_dates_are_shifted():
    with pytest.raises(ValueError, match="ends in the future"):
        events("died", [1, 0, 0], end=["2021-01-01", "2021-01-01", "2099-12-31"])
    shifted = LAB.assign(date="2150-01-05")
    assert any(events("died", [1, 0, 0], shifted, origin="2150-01-01", end="2151-01-01"))
