"""Stored models, failed fits and global state."""

import io
import pickle
import pickletools
import subprocess
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from six_models import SIX
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from stored.make import answers
from threadpoolctl import threadpool_info, threadpool_limits

from mixedsurv._optimize import driver
from mixedsurv.metrics import auc_scorer, log_likelihood_scorer
from mixedsurv.model_selection import ClusterKFold

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("*/*.pkl")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_models_stored_by_every_release_open_and_predict_as_they_did(path):
    model, data = pickle.loads(path.read_bytes()), pd.read_csv(path.parent / "data.csv")
    expected = np.load(path.with_suffix(".npz"))
    found = answers(model, data)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-8)
    assert (
        type(model).__name__ in model.report()
        and clone(model).get_params().keys() == model.get_params().keys()
    )


def test_round_trips_into_a_new_process_are_identical(tmp_path, clean):
    models = [case.fit(clean) for case in SIX]
    (tmp_path / "pickled").write_bytes(pickle.dumps(models))
    joblib.dump((models, clean), tmp_path / "dumped", compress=3)
    code = """
import joblib, pickle
models, X = joblib.load("dumped")
joblib.dump([m.predict(X) for m in models + pickle.load(open("pickled", "rb"))], "predicted")
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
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


def test_fitting_changes_no_global_state_and_leaks_no_warning(case, clean):
    def state():
        generator = np.random.get_state()  # noqa: NPY002
        return (
            generator[1].tolist(),
            generator[2],
            list(warnings.filters),
            np.geterr(),
            threadpool_info(),
        )

    settings = (
        {"n_jobs": 2, "integration": "mc"} if case.name in ("hazard", "joint", "multi") else {}
    )
    with threadpool_limits(2), warnings.catch_warnings():
        warnings.simplefilter("error")
        before, model = state(), case.fit(clean, **settings)
        model.report(), model.score(clean, case.target(clean)), model.simulate(clean)
        assert state() == before


def test_the_splitter_and_scorers_of_a_stored_search_have_public_names():
    parts = [ClusterKFold("id"), log_likelihood_scorer, auc_scorer(5, landmark=2)]
    stored = pickle.dumps(parts)
    assert b"._" not in stored and repr(pickle.loads(stored)[2]) == "auc_scorer(5, landmark=2)"
