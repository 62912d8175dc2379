"""Stored models, failed fits and global state."""

import inspect
import io
import itertools
import pickle
import pickletools
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from six_models import NAMES, SIX
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from stored.make import RECIPES, answers
from threadpoolctl import threadpool_info, threadpool_limits

from mixedsurv import GeneralHazard
from mixedsurv._optimize import driver
from mixedsurv.datasets import make_joint
from mixedsurv.metrics import auc_scorer, log_likelihood_scorer
from mixedsurv.model_selection import ClusterKFold, cluster_bootstrap

STORED = Path(__file__).parent / "stored"
FIXTURES = sorted(STORED.glob("*/*.pkl"))


def fixture_name(path):
    return f"{path.parent.name}-{path.stem}"


@pytest.mark.parametrize("path", FIXTURES, ids=fixture_name)
@pytest.mark.filterwarnings("ignore:.*before the landmark")
def test_models_stored_by_every_release_open_and_predict_as_they_did(path):
    model, data = pickle.loads(path.read_bytes()), pd.read_csv(path.parent / "data.csv")
    expected = np.load(path.with_suffix(".npz"))
    found = answers(model, data)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-8)
    assert type(model).__name__ in model.report()


@pytest.mark.parametrize("path", FIXTURES, ids=fixture_name)
@pytest.mark.filterwarnings("ignore:.*did not converge. (R-hat|the effective)")  # short chains
def test_a_stored_model_has_todays_arguments_and_can_be_refitted(path):
    model = pickle.loads(path.read_bytes())
    data = pd.read_csv(path.parent / "data.csv")
    case, settings = RECIPES[path.stem]
    made = case.model(**settings)
    arguments = inspect.signature(type(made)).parameters
    assert {name: vars(model)[name] for name in arguments} == made.get_params(deep=False)

    stored = model.summary()
    refitted = clone(model).fit(data, case.target(data)).summary()
    assert refitted.index.equals(stored.index)
    if settings.get("method") == "mcmc":  # a chain magnifies rounding, so its draws may differ
        assert np.isfinite(refitted.estimate).all()
    else:
        np.testing.assert_allclose(refitted.estimate, stored.estimate, rtol=1e-4, atol=1e-5)


def test_an_argument_that_is_newer_than_a_stored_model_takes_its_default(fitted):
    state = fitted.__getstate__()
    del state["attributes"]["max_iter"]
    older = type(fitted).__new__(type(fitted))
    older.__setstate__(state)
    assert older.get_params() == fitted.get_params()


def test_round_trips_into_a_new_process_are_identical(tmp_path, clean):
    models = [case.fit(clean) for case in SIX]
    (tmp_path / "pickled").write_bytes(pickle.dumps(models))
    joblib.dump((models, clean), tmp_path / "dumped", compress=3)
    code = """
import joblib, pickle
models, X = joblib.load("dumped")
joblib.dump([m.predict(X) for m in models + pickle.load(open("pickled", "rb"))], "predicted")
"""
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", code], cwd=tmp_path, check=True
    )
    for model, predicted in zip(2 * models, joblib.load(tmp_path / "predicted"), strict=True):
        np.testing.assert_array_equal(predicted, model.predict(clean))


def test_the_stored_state_is_plain(fitted):
    class Plain(pickle.Unpickler):
        def find_class(self, module, name):
            assert module == "mixedsurv" or module.startswith("numpy")
            return super().find_class(module, name)

    assert Plain(io.BytesIO(pickle.dumps(fitted))).load().report() == fitted.report()
    assert "format_version" in [
        argument for _, argument, _ in pickletools.genops(pickle.dumps(fitted))
    ]
    with pytest.raises(ValueError, match="Upgrade mixedsurv"):
        clone(fitted).__setstate__(fitted.__getstate__() | {"format_version": 99})


def test_only_models_that_say_so_keep_their_rows(case, clean):
    data = clean.assign(marker=clean.marker + np.linspace(1e-4, 1e-3, len(clean)) * np.pi)
    stored = pickle.dumps(case.fit(data))
    keeps = any(value.tobytes() in stored for value in data.marker.to_numpy())
    assert keeps == (case.name == "iou") == ("training rows" in case.fit(data).report())


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_interrupted_fit_leaves_the_estimator_as_it_was(case, fitted, clean, monkeypatch, error):
    def interrupt(*arguments):
        raise error

    fresh, used = case.model(), pickle.loads(pickle.dumps(fitted))
    monkeypatch.setattr(driver.Driver, "show", interrupt)
    for model in (fresh, used):
        with pytest.raises(error):
            model.fit(clean[9:], case.target(clean[9:]))
    assert vars(fresh).keys() == vars(case.model()).keys()
    with pytest.raises(NotFittedError):
        fresh.predict(clean)
    np.testing.assert_array_equal(used.predict(clean), fitted.predict(clean))


def global_state():
    generator = np.random.get_state(legacy=False)  # noqa: NPY002
    return {
        "generator": (generator["state"]["key"].tolist(), generator["state"]["pos"]),
        "filters": list(warnings.filters),
        "errors": np.geterr(),
        "threads": threadpool_info(),
    }


@contextmanager
def no_warning_and_no_change_of_global_state():
    # Warnings are recorded, as an "error" filter of the test's would hide one that is left behind.
    with threadpool_limits(2), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = global_state()
        yield
        assert global_state() == before
    assert [str(warning.message) for warning in caught] == []


@pytest.fixture
def eager_threads():
    """Switch between threads often, so that a race shows."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(interval)


# These differ only in signs that no identifier can hold.
BACKTICKED = {role: f"dose {sign}" for role, sign in zip(NAMES, "#%<>+-", strict=True)}


@pytest.mark.parametrize("names", [NAMES, BACKTICKED], ids=["plain", "backticked"])
def test_fitting_changes_no_global_state_and_leaks_no_warning(case, clean, names):
    data = clean.rename(columns=names)
    y = case.target(data, names)
    model = case.model(names)
    if "n_jobs" in model.get_params():
        model.set_params(n_jobs=2, integration="mc")
    with no_warning_and_no_change_of_global_state():
        model.fit(data, y)
        model.report()
        model.score(data, y)
        model.simulate(data)


@pytest.mark.parametrize("formula", ["scale(`dose <`)", "I(`dose <` * `dose +`) + `dose >`"])
def test_backticked_names_in_calls_change_no_global_state(clean, formula):
    case = SIX[0]
    data = clean.rename(columns=BACKTICKED)
    with no_warning_and_no_change_of_global_state():
        case.fit(data, formula=formula).predict(data)


@pytest.mark.usefixtures("eager_threads")
def test_fits_in_several_threads_change_no_global_state_nor_each_other(case, fitted, clean):
    with no_warning_and_no_change_of_global_state(), ThreadPoolExecutor(4) as pool:
        models = list(pool.map(case.fit, 4 * [clean]))
    for model in models:
        np.testing.assert_allclose(model.params_, fitted.params_, rtol=1e-9)


def test_a_bootstrap_in_threads_changes_no_global_state(clean, monkeypatch):
    fit = GeneralHazard.fit
    tickets = itertools.count()

    def first_in_first_out(*arguments):
        # In this order, the last thread would restore the filters that an earlier one had set.
        time.sleep(0.2 * next(tickets))
        return fit(*arguments)

    monkeypatch.setattr(GeneralHazard, "fit", first_in_first_out)
    case = SIX[0]
    model = case.model(formula="x + (1 | id)")
    with no_warning_and_no_change_of_global_state(), joblib.parallel_config(backend="threading"):
        cluster_bootstrap(model, clean, case.target(clean), n_resamples=4, n_jobs=4, random_state=0)


def test_simulated_data_sets_leave_the_global_generator_alone():
    with no_warning_and_no_change_of_global_state():
        make_joint(5)


def test_the_splitter_and_scorers_of_a_stored_search_have_public_names():
    parts = [ClusterKFold("id"), log_likelihood_scorer, auc_scorer(5, landmark=2)]
    stored = pickle.dumps(parts)
    assert b"._" not in stored and repr(pickle.loads(stored)[2]) == "auc_scorer(5, landmark=2)"
