"""Whatever labels the data have, a pickle holds plain data and gives them back."""

import datetime
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from six_models import SIX

from mixedsurv._storage import from_plain, to_plain

LABELS = {
    "interval": pd.interval_range(0.0, 30.0, 60),
    "timestamp": pd.date_range("2020-03-01", periods=60),
    "zoned": pd.date_range("2020-03-01", periods=60, tz="Europe/Berlin"),
    "offset": pd.date_range(
        "2020-03-01", periods=60, tz=datetime.timezone(datetime.timedelta(hours=-3))
    ),
    "timedelta": pd.timedelta_range("1h", periods=60, freq="7min"),
    "period": pd.period_range("2020Q1", periods=60, freq="Q-MAR"),
    "dated_interval": pd.interval_range(pd.Timestamp("2020-03-01"), periods=60, closed="left"),
}


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert module in ("mixedsurv", "numpy") or module.startswith("numpy._core")
        return super().find_class(module, name)


def load_plain(item):
    return PlainUnpickler(io.BytesIO(pickle.dumps(item, protocol=5))).load()


def round_trip(item):
    return from_plain(load_plain(to_plain(item)))


@pytest.fixture(params=LABELS)
def labels(request):
    return LABELS[request.param]


def test_labels_come_back_equal_in_any_container(labels):
    first, second = labels[:2]
    nested = {first: [second, (first, 1)], (second, "a"): {first}, "__mixedsurv__": "index"}
    assert round_trip(nested) == nested and repr(round_trip(first)) == repr(first)
    objects = np.array([[first, "a"], [None, second]], object)
    np.testing.assert_array_equal(round_trip(objects), objects, strict=True)
    categorical = pd.Categorical.from_codes([2, -1, 0], labels[:3], ordered=True)
    for index in (
        pd.Index(list(labels[:3]), name=first),
        pd.CategoricalIndex(categorical),
        pd.MultiIndex.from_arrays([labels[:3], categorical, ["a", "b", "c"]]),
    ):
        frame = pd.DataFrame({first: categorical, second: labels[:3], "x": 1.5}, index)
        pd.testing.assert_frame_equal(round_trip(frame), frame, check_freq=False)
        pd.testing.assert_series_equal(round_trip(frame[first]), frame[first], check_freq=False)


def test_missing_values_come_back_as_they_were():
    missing = round_trip(np.array([pd.NA, pd.NaT, None], object))
    assert missing[0] is pd.NA and missing[1] is pd.NaT and missing[2] is None
    index = pd.Index([2**60 + 1, pd.NA], dtype="Int64")
    pd.testing.assert_index_equal(round_trip(index), index)


def test_a_model_with_such_ids_and_categories_is_plain(case, clean, labels):
    arm = pd.Categorical.from_codes(clean.id % 3, labels[:3])
    data = clean.assign(id=labels[clean.id], arm=arm)
    model = case.fit(data)
    restored = load_plain(model)
    np.testing.assert_array_equal(restored.predict(data), model.predict(data))
    pd.testing.assert_frame_equal(restored.random_effects_["id"], model.random_effects_["id"])
    assert restored.report() == model.report()


def test_a_model_with_such_strata_is_plain(clean, labels):
    data = clean.assign(ward=pd.Categorical.from_codes(clean.id % 2, labels[:2]))
    model = SIX[1].fit(data, strata="ward")
    np.testing.assert_array_equal(
        load_plain(model).predict_survival_function(data, [0.5, 1]),
        model.predict_survival_function(data, [0.5, 1]),
    )


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState])
def test_a_stored_generator_goes_on_where_it_was(make):
    model = SIX[0].model(random_state=make(3))
    model.random_state.normal()
    restored = load_plain(model)
    np.testing.assert_array_equal(
        restored.random_state.normal(size=3), model.random_state.normal(size=3)
    )


def test_arrays_are_stored_in_an_order_that_every_numpy_reads():
    array = np.arange(24.0).reshape(2, 3, 4).transpose(1, 0, 2)
    restored = round_trip(array)
    assert restored.flags.c_contiguous and np.array_equal(restored, array)


def test_a_model_sampled_by_the_first_release_is_plain_when_stored_again():
    model = pickle.loads((Path(__file__).parents[1] / "stored/format1/sampled.pkl").read_bytes())
    pd.testing.assert_frame_equal(load_plain(model).posterior_draws(), model.posterior_draws())


def test_an_unknown_tag_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="Upgrade mixedsurv"):
        from_plain({"__mixedsurv__": "hologram"})
